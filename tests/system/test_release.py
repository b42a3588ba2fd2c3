"""Runs that the releases made, from git's history, under today's code."""

import json
import shutil
import sys

import pytest

import kvc_eval
from kvc_eval.report.cached import load_runs

import tiny
from support import ROOT, check_out, edit_json, made_up_record, predictions, run_process, stored_lines, write_lines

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
    budget = [] if any("rates" in override for override in overrides) else ["cache_sizes=[48]"]
    return [*job, *budget, "max_new_tokens=4", f"results_dir={name}", *overrides]


def run_release(commit, jobs, work, code):
    """Runs each command in the folder `work`, on that commit's code, which is put in the folder `code`."""
    script = "import json, sys, kvc_eval.cli as c; print(c.__file__); [c.main(job) for job in json.load(sys.stdin)]"
    done = run_process(sys.executable, "-c", script, input=json.dumps(jobs), cwd=work, env=check_out(commit, code))
    assert done.stdout.startswith(str(code))


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """A working folder, after ce00cfc has made each of RUNS in it."""
    work = tmp_path_factory.mktemp("work")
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
    run_release("ce00cfc", [*map(command, RUNS)], work, tmp_path_factory.mktemp("code"))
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


NARROW = "methods=[keydiff,keydiff(key_bits=8,value_bits=4)]"
# By name: the overrides of a run of 0e65076 on one record, and how many of its cells a correction touches.
CORRECTED = {
    "narrow": ([NARROW], 1),
    "half": ([NARROW, "model.dtype=bfloat16"], 0),
    "rewriting": (["methods=[outside_methods.OneBit]", "cache_sizes=[48,900]", "evicted_shares=[0]"], 2),
    "variants": (["methods=[snapkv,outside_methods.Signed,outside_methods.Signed(sign=-1)]"], 2),
    "lone": (["methods=[snapkv,outside_methods.Signed]", "cache_sizes=[48,64]"], 0),
    "budgets": (["methods=[outside_methods.Recent]", "cache_sizes=[48,64]"], 2),
    "file": (["methods=[outside_methods.Keeping(count=n.txt)]"], 0),
}


def corrected_command(name, results_dir=None):
    job = ["run", "model.path=model", "data.path=data", "data.prompts=builtin", "subsets=[hotpotqa]", "limit=1"]
    return [*job, "cache_sizes=[48]", "max_new_tokens=4", f"results_dir={results_dir or name}", *CORRECTED[name][0]]


def marks(folder):
    [results] = load_runs(folder)
    return [text for text in (*results.labels.values(), *results.notes) if "uncorrected" in text or "Unchecked" in text]


def test_cells_that_a_correction_touches_are_marked_and_computed_anew(kvc_terminal, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_lines(tmp_path / "data/hotpotqa.jsonl", [made_up_record("hotpotqa", index) for index in range(2)])
    (tmp_path / "n.txt").write_text("16")
    tiny.save(tmp_path / "model")
    jobs = [
        *map(corrected_command, CORRECTED),
        [*corrected_command("narrow", "cached"), "limit=2"],
        ["cache", "cached"],
    ]
    run_release("0e65076", jobs, tmp_path, tmp_path / "code")
    assert kvc_eval.load("narrow")["uncorrected"].sum() == 1
    for name, (_, touched) in CORRECTED.items():
        assert bool(marks(tmp_path / name)) == (name != "half"), name
        assert f"Computed {touched or 'nothing'}" in kvc_terminal(*corrected_command(name)), name
        assert "Computed nothing" in kvc_terminal(*corrected_command(name)) and not marks(tmp_path / name), name
        kvc_terminal(*corrected_command(name, f"again-{name}"))
        assert predictions(name) == predictions(f"again-{name}"), name

    (tmp_path / "n.txt").write_text("32")
    assert "Computed 1" in kvc_terminal(*corrected_command("file"))
    for folder in (tmp_path / "cached").glob("*-*"):
        shutil.rmtree(folder)
    assert marks(tmp_path / "cached")
    kvc_terminal(*corrected_command("narrow", "cached"))
    assert len(kvc_eval.load("cached")) == 3 and not marks(tmp_path / "cached")


OPENING = "{{ messages[0].content }}{% if enable_thinking %}<think>{% endif %}"
LATER_METHODS = "full,snapkv,kvc-w8-l2,tova,keydiff,expected-attention,critical-kv,defensive-kv,kvzip"
THINKS = ["model.path=opening-model", "chat.thinking=true"]
# By name: the overrides of a run of 0e65076, and why it must start afresh, if it must.
LATER_RUNS = {
    "methods": ([f"methods=[{LATER_METHODS}]", "fidelity=true"], None),
    "shares": (["cache_sizes=[]", "evicted_shares=[0.5]", "question=visible"], None),
    "sampled": (["sampling.temperature=1", "sampling.samples=2", "data.metric=rouge"], None),
    "maths": (["data=math500", "data.path=sums.jsonl", "methods=[full]"], None),
    "needle": (["data=needle", "data.path=null", "data.lengths=[300]", "data.depths=[50]", "limit=1"], None),
    "thinking": (THINKS, None),
    "prefix": (["model.path=opening-model", "data.path=prefixed.jsonl"], None),
    "prefix-in-thoughts": ([*THINKS, "data.path=prefixed.jsonl"], "answer prefix is now left out"),
}
RESCORED = ["data.path=letters.jsonl", "data.metric=choice", "model.path=echo-model", "methods=[full]"]


def later_command(name, overrides):
    job = ["run", "model.path=plain-model", "data=custom", "data.path=own.jsonl", "cache_sizes=[48]", "new_tokens=4"]
    chosen = {override.partition("=")[0]: override for override in [*job, *overrides, f"results_dir={name}"]}
    return list(chosen.values())


def save_echo_model(folder, reply):
    """Each of its tokens is the whole reply, whatever it is asked."""
    tokenizer = tiny.tokenizer()
    tokenizer.add_tokens([reply])
    model = tiny.model(vocab_size=len(tokenizer), tie_word_embeddings=False)
    for name, weight in model.named_parameters():
        weight.data.fill_(1 if "embed" in name or "norm" in name else 0)
    model.lm_head.weight.data[-1] = 1
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


@pytest.fixture(scope="module")
def released_later(tmp_path_factory):
    """A working folder, after 0e65076 has made each of LATER_RUNS in it, and one whose scores are wrong."""
    work = tmp_path_factory.mktemp("work")
    records = [made_up_record("hotpotqa", index) for index in range(2)]
    write_lines(work / "own.jsonl", records)
    write_lines(work / "prefixed.jsonl", [record | {"answer_prefix": "It is"} for record in records])
    write_lines(work / "letters.jsonl", [r | {"answers": [letter]} for r, letter in zip(records, "AB", strict=True)])
    write_lines(work / "sums.jsonl", [{"problem": "1 + 1?", "answer": 2}])
    tiny.save(work / "plain-model")
    (tiny.save(work / "opening-model") / "chat_template.jinja").write_text(OPENING)
    save_echo_model(work / "echo-model", "The answer is A because it rains. ")
    jobs = [later_command(name, overrides) for name, (overrides, _) in LATER_RUNS.items()]
    jobs += [later_command("wrong", RESCORED), ["cache", "wrong", "--out", "wrong-cached"]]
    run_release("0e65076", jobs, work, tmp_path_factory.mktemp("code"))
    return work


@pytest.mark.parametrize("name", LATER_RUNS)
def test_runs_of_0e65076_stay_finished_unless_their_prompts_change(released_later, kvc_terminal, monkeypatch, name):
    monkeypatch.chdir(released_later)
    overrides, reason = LATER_RUNS[name]
    [old] = (released_later / name).iterdir()
    before = predictions(old)
    said = kvc_terminal(*later_command(name, overrides))
    assert predictions(old) == before
    if reason:
        assert "Computed 4" in said and reason in said and old.name in said
        return
    assert "Computed nothing" in said
    kvc_terminal(*later_command(f"again-{name}", overrides))
    assert predictions(released_later / f"again-{name}") == before


def test_wrong_scores_of_0e65076_are_corrected_or_marked(released_later, kvc_terminal, monkeypatch):
    monkeypatch.chdir(released_later)
    said = kvc_terminal(*later_command("wrong", RESCORED))
    assert "Computed nothing" in said and "50.00" in said and "1 scores of an earlier release were corrected" in said
    assert [row["score"] for row in stored_lines("wrong")] == [0, 0]
    assert dict(kvc_eval.load("wrong")[["_id", "score"]].values) == {"hotpotqa-0": 1, "hotpotqa-1": 0}
    kvc_terminal("report", "wrong-cached", "--out", "plots", "--no-published")
    assert "2 scores by outdated rules" in next((released_later / "plots").glob("*/scores.md")).read_text()
