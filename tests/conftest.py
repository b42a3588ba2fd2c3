import functools
import os
import shutil
from pathlib import Path

import pytest

from support import ROOT, write_records


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("KVC_SHARED", ROOT.parent / "shared")).resolve()
    if not folder.is_dir():
        pytest.skip(f"needs the reference data in {folder} (KVC_SHARED)")
    return folder


@pytest.fixture(scope="session")
def smollm2():
    folder = ROOT / ".cache/smollm2-135m"
    if not folder.is_dir():
        pytest.skip("needs the SmolLM2 copy: make test-model")
    return folder


@pytest.fixture(scope="session")
def tiny_model(tmp_path_factory):
    """Makes a small random model's folder, once for each set of arguments."""
    import tiny

    return functools.cache(lambda family="llama", **sizes: tiny.save(tmp_path_factory.mktemp(family), family, **sizes))


@pytest.fixture(scope="session")
def weightless_model(tmp_path_factory):
    """Makes a folder with a shipped model's sizes and no weights, so that any attempt to load them fails."""
    import cards

    return functools.cache(lambda name: cards.save_without_weights(tmp_path_factory.mktemp("sizes"), name))


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    return write_records(tmp_path_factory.mktemp("data"))


@pytest.fixture
def kvc_command(capsys):
    """Runs `kvc` in this process, and returns what it printed. With fails=True, its message instead."""
    from kvc_eval.cli import main

    def run(*arguments, fails=False):
        capsys.readouterr()
        if not fails:
            main([str(argument) for argument in arguments])
            return capsys.readouterr().out
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        assert stop.value.code
        return stop.value.code if isinstance(stop.value.code, str) else capsys.readouterr().out

    return run


@pytest.fixture
def kvc_terminal(capsys):
    """Runs `kvc` in this process, and returns all that a terminal would show, with each run of blanks as one."""
    from kvc_eval.cli import main

    def run(*arguments, fails=False):
        capsys.readouterr()
        code = None
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        shown = " ".join(f"{printed.out} {printed.err} {code or ''}".split())
        assert bool(code) == fails, shown
        return shown

    return run


@pytest.fixture
def one_run(kvc_terminal, tiny_model, data, tmp_path):
    """The full cache on two hotpotqa records, with its results in tmp_path/results."""
    job = [f"model.path={tiny_model()}", f"data.path={data}", "data.prompts=builtin", "subsets=[hotpotqa]"]
    job += ["methods=[full]", "limit=2", "max_new_tokens=4", f"results_dir={tmp_path}/results"]
    return lambda *overrides, **options: kvc_terminal("run", *job, *overrides, **options)


@pytest.fixture
def own_model(tiny_model, tmp_path):
    """A copy of the small model, to be edited."""
    return Path(shutil.copytree(tiny_model(), tmp_path / "model"))


@pytest.fixture(scope="session")
def small_job(tiny_model, data):
    """The overrides of a run that takes a moment: 8 records by 3 cells."""
    return [
        f"model.path={tiny_model()}",
        f"data.path={data}",
        "data.prompts=builtin",
        "subsets=[hotpotqa,lcc]",
        "methods=[full,snapkv,kvc-w8-l2]",
        "cache_sizes=[48]",
        "max_new_tokens=6",
    ]
