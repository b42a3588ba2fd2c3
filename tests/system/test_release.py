"""Runs that the last release made, from git's history, under today's code."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile

import pytest

import tiny
from support import ROOT, edit_json, made_up_record, predictions, run_process, write_lines

RELEASE = "ce00cfc"
THINKING = "{{ messages[0].content }}{% if enable_thinking is false %}<think></think>{% endif %}"
YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 1024}
ALL_METHODS = (
    "full,random,streaming-llm,h2o,snapkv,pyramidkv,ada-snapkv,ada-pyramidkv,kvc-w8-l2,kvc-full-l2,kvc-lookahead"
)
MINE = ["methods=[mine]", "+method.mine._target_=key_norm.KeyNorm"]
# By name: a model, the overrides, and why the run must start afresh, if it must.
RUNS = {
    "plain": ("plain", [f"methods=[{ALL_METHODS}]", "subsets=[hotpotqa,lcc]", "max_new_tokens=12"], None),
    "hidden": ("plain", ["question=hidden", "fidelity=true", "protocol=paper", "max_prompt_tokens=200"], None),
    "rates": ("plain", ["compression_rates=[2]", "method.kvc-w8-l2.compress_every=1"], None),
    "own": ("plain", MINE, None),
    "unwrapped": ("thinking", ["subsets=[lcc]"], None),
    "short": ("scaled", ["max_prompt_tokens=100"], None),
    "official": ("sentencepiece", [], None),
    "thinking": ("thinking", [], "told not to think"),
    "long": ("scaled", [], "RoPE scaling"),
    "base": ("base", [], "RoPE base of 500,000"),
    "paper": ("sentencepiece", ["protocol=paper"], "SentencePiece"),
    "2026_12_21": ("plain", [], "results_dir is now taken as typed"),
    "named": ("plain", ["data.name=1_0"], "data.name is now taken as typed"),
}


def command(name):
    model, overrides, _ = RUNS[name]
    job = ["run", f"model.path={model}-model", "data.path=data", "data.prompts=builtin", "subsets=[hotpotqa]"]
    budget = ["cache_sizes=[48]"] * (not any("rates" in override for override in overrides))
    return [*job, *budget, "max_new_tokens=4", f"results_dir={name}", *overrides]


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """A working folder, after the release has made each run in it."""
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", RELEASE, "kvc", "baselines", "eval", "configs"], capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"needs the commit {RELEASE} in git's history")
    code, work = tmp_path_factory.mktemp("code"), tmp_path_factory.mktemp("work")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(code, filter="data")
    (code / "configs").rename(code / "kvc_configs")
    shutil.copy(ROOT / "examples/key_norm.py", work)
    for subset in ("hotpotqa", "lcc"):
        write_lines(work / f"data/{subset}.jsonl", [made_up_record(subset, index) for index in range(3)])
    tiny.save(work / "plain-model")
    (tiny.save(work / "thinking-model") / "chat_template.jinja").write_text(THINKING)
    edit_json(tiny.save(work / "base-model") / "config.json", rope_scaling=YARN)
    linear = {"rope_type": "linear", "factor": 4.0, "rope_theta": 1e4}
    tiny.save(work / "scaled-model", max_position_embeddings=128, rope_parameters=linear)
    tiny.model(vocab_size=310).save_pretrained(work / "sentencepiece-model")
    tiny.sentencepiece_tokenizer()[0].save_pretrained(work / "sentencepiece-model")
    script = "import json, sys, kvc_eval.cli as c; print(c.__file__); [c.main(job) for job in json.load(sys.stdin)]"
    environment = os.environ | {"PYTHONPATH": f"{code}:{code}/eval:{code}/baselines"}
    done = run_process(sys.executable, "-c", script, input=json.dumps([*map(command, RUNS)]), cwd=work, env=environment)
    assert done.stdout.startswith(str(code))
    return work


def test_finished_runs_stay_finished_unless_a_correction_changes_them(released, kvc_terminal, monkeypatch):
    monkeypatch.chdir(released)
    monkeypatch.syspath_prepend(released)
    for name, (_, _, reason) in RUNS.items():
        [old] = (released / name.replace("_", "")).iterdir()
        before = predictions(old)
        said = kvc_terminal(*command(name))
        assert predictions(old) == before
        if reason:
            assert "Computed 6" in said and reason in said and f"{old.parent.name}/{old.name}" in said, name
            continue
        assert "Computed nothing" in said and said.count("adopt today's") == 1 + (name == "own"), name
        assert "adopt" not in kvc_terminal(*command(name))
        kvc_terminal(*command(name), f"results_dir=again-{name}")
        assert predictions(released / f"again-{name}") == before, name

    source = released / "key_norm.py"
    source.write_text(source.read_text().replace("return -", "return "))
    assert "Computed 3" in kvc_terminal(*command("own"))
