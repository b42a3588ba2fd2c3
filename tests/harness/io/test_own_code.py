"""A user's own method, as she edits it and as it fails."""

import shutil

import pytest

from support import stored_lines

METHOD = """
from dataclasses import dataclass
import torch
import kvc
from .helper import SIGN


@dataclass(frozen=True, kw_only=True)
class Mine(kvc.Method):
    def score(self, prompt):
        places = torch.arange(prompt.length).expand(prompt.shape.layers, prompt.shape.kv_heads, -1)
        return SIGN * places
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    folder = tmp_path / f"hers_{tmp_path.name}"
    folder.mkdir()
    for name, text in (("__init__", ""), ("mine", METHOD), ("helper", "SIGN = +1")):
        (folder / f"{name}.py").write_text(text)
    return folder


@pytest.fixture
def run(one_run, package):
    job = "methods=[full,mine]", f"+method.mine._target_={package.name}.mine.Mine", "cache_sizes=[16]"
    return lambda *overrides, **options: one_run(*job, *overrides, **options)


def counted(folder):
    from kvc_eval.report.cached import load_runs

    [results] = load_runs(folder)
    return [text for (cell, _), read in results.texts.items() if "mine" in cell for text in read().values()], results


@pytest.mark.parametrize(("file", "old", "new"), [("mine.py", "SIGN *", "-SIGN *"), ("helper.py", "+1", "-1")])
def test_edited_code_is_computed_afresh_and_the_older_rows_stay(run, kvc_command, package, tmp_path, file, old, new):
    run()
    kvc_command("cache", tmp_path / "results")
    assert "Computed nothing" in run()
    first, original = counted(tmp_path / "results")[0], (package / file).read_text()
    (package / file).write_text(original.replace(old, new))
    said = run("limit=1")
    assert "Computed 1 predictions" in said and said.count("code of mine has changed") == 1
    second, results = counted(tmp_path / "results")
    assert len(second) == 1 and second[0] not in first and "2 rows of mine came from other code" in results.notes[0]
    assert sorted(map(len, results.measures.values())) == [1, 2]
    assert len({row["source_hash"] for row in stored_lines(tmp_path / "results") if row["method"] == "mine"}) == 2

    (package / file).write_text(original)
    assert "Computed nothing" in run() and counted(tmp_path / "results")[0] == first


@pytest.mark.parametrize("cached_only", [False, True])
def test_a_table_never_mixes_two_versions_of_a_method(run, kvc_command, package, tmp_path, cached_only):
    def budgets():
        results = counted(tmp_path / "results")[1]
        return {results.cells[key].cache_size for key, _ in results.measures} - {None}

    run("cache_sizes=[16,32]")
    kvc_command("cache", tmp_path / "results")
    for folder in (tmp_path / "results").glob("*-*") if cached_only else ():
        shutil.rmtree(folder)
    (package / "helper.py").write_text("SIGN = -1")
    assert ("code of mine has changed" in run("cache_sizes=[48]")) != cached_only
    assert budgets() == {48}
    (package / "helper.py").write_text("SIGN = +1")
    run("cache_sizes=[16]")
    assert budgets() == {16, 32}


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("SIGN * places", "places.view(7, 13)", 12, "RuntimeError"),
        ("SIGN * places", "places\n    def protected(self):\n        return 1 / 0", 14, "ZeroDivisionError"),
        ("SIGN * places", "places\n    def draft_lengths(self):\n        return {}[1]", 14, "KeyError"),
        ("import torch", "import torhc", 3, "ModuleNotFoundError"),
        ("SIGN * places", "SIGN *", 12, "SyntaxError"),
    ],
)
def test_her_exception_shows_her_file_and_line(run, package, old, new, line, cause):
    (package / "mine.py").write_text(METHOD.replace(old, new))
    said = run(fails=True)
    assert f"{package / 'mine.py'}, line {line}" in said and cause in said and "Traceback" not in said


def test_a_misspelt_hook_is_said_and_stored_until_it_is_mended(run, package, tmp_path):
    (package / "mine.py").write_text(METHOD + "\n    def protect(self):\n        return 4\n")
    assert run().count("Mine.protect is no hook") == 1
    assert any("Did you mean protected?" in note for note in counted(tmp_path / "results")[1].notes)
    (package / "mine.py").write_text(METHOD + "\n    def protected(self):\n        return 4\n")
    assert "no hook" not in run() + " ".join(counted(tmp_path / "results")[1].notes)
