"""The command line means what it says, or is refused at once."""

import ast
import re
import sys

import pytest

from support import ROOT, manifests, run_process, stored_notices


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+cache_size=64", "Did you mean cache_sizes?"),
        ("++engine.cache_token=64", "Did you mean engine.cache_tokens?"),
        ("+thinking=true", "Did you mean chat.thinking?"),
        ("method.snapkv.windw=3", "Did you mean method.snapkv.window?"),
        ("method=snapkv", "methods=[snapkv]"),
        ("+method.full.window=3", "has no settings"),
    ],
)
def test_a_key_that_nothing_reads_is_refused(one_run, override, message):
    said = one_run(override, fails=True)
    assert message in said and "Error executing job" not in said


def test_added_keys_that_are_read_stay_open(one_run):
    said = one_run(
        "+size=48", "cache_sizes=[${size}]", "methods=[kvc-w8-l2]", "+method.kvc-w8-l2.layout=grouped",
        "+model.config.rms_norm_eps=0.001", "+hydra.job.env_set.KVC_TEST=1",
    )  # fmt: skip
    assert "KVC-w8-L2 C=48" in said and "no effect" not in said


def test_text_is_taken_as_typed(one_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    one_run("results_dir=2026_12_21", "data.name=1e3", "model.label=TRUE")
    [manifest] = manifests(tmp_path / "2026_12_21")
    assert (manifest["run"]["settings"]["data"], manifest["run"]["label"]) == ("1e3", "TRUE")


def test_a_key_that_has_no_effect_is_said(one_run, tmp_path):
    keys = [
        "method.snapkv.window",
        "model.revision",
        "data.seed",
        "engine.max_round_entries",
        "model.paper.max_prompt_tokens",
    ]
    said = one_run(*(f"{key}=99" for key in keys))
    for key in keys:
        assert said.count(f"{key} has no effect") == 1 and key in stored_notices(tmp_path)


@pytest.mark.parametrize(
    ("overrides", "nearest"),
    [
        (["limt=3"], "limit"),
        (["compression_ratio=0.5"], "evicted_shares"),
        (["methods=[snapkvv]"], "snapkv"),
        (["subsets=[hotpot]"], "hotpotqa"),
        (["+method.snapkv.windw=3"], "window"),
        (["-m", "methods=[full],[h20]", "shards=4"], "h2o"),
    ],
)
def test_a_mistyped_name_is_refused_before_torch_loads(overrides, nearest, tmp_path):
    code = "import atexit, sys, kvc_eval.cli as c; atexit.register(lambda: print('torch' in sys.modules)); c.main()"
    done = run_process(sys.executable, "-c", code, "run", "experiment=table2", *overrides, check=False, cwd=tmp_path)
    assert done.stdout.split() == ["False"] and done.returncode == 1
    assert re.fullmatch(rf"kvc: [^\n]*Did you mean {nearest}\?[^\n]*\n", done.stderr)


def test_every_key_in_a_message_exists():
    from kvc_eval.config import BenchConfig, RunConfig
    from kvc_eval.running.overrides import schema_keys

    known = schema_keys(RunConfig) | schema_keys(BenchConfig)
    groups = "|".join({key.partition(".")[0] for key in known if "." in key})
    files = [path for folder in ("kvc", "baselines", "eval") for path in (ROOT / folder).rglob("[a-z]*.py")]
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_text()))]
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    texts += [path.read_text() for path in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md"))]
    named = {key for text in texts for key in re.findall(rf"(?<![\w./-])(?:{groups})(?:\.[a-z_0-9]+)+", text)}
    named = {key for key in named if not re.search(r"\.(zip|json|jsonl|safetensors|md|py|weight|bin)$", key)}
    named -= {"chat.completion", "chat.completion.chunk"}  # OpenAI's names for replies
    open_ended = tuple(f"{key}." for key, kind in known.items() if str(kind).startswith("dict"))
    assert len(named) > 15 and {key for key in named if key not in known and not key.startswith(open_ended)} == set()
