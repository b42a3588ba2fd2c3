"""The benchmarks beyond LongBench. Those on the hub are tested on files of the same form."""

import csv
import json
import random
import re
from collections import Counter

import pandas as pd
import pytest

import kvc
from kvc_eval.report.cached import load_runs
from kvc_eval.report.choosing import only
from kvc_eval.tasks.ruler_generators import GENERATORS

import tiny
from support import predictions, stored_lines, write_lines

PROBLEMS = [{"problem": f"What is {n} + 1?", "answer": n + 1, "level": n % 2, "unique_id": f"p{n}"} for n in range(3)]


@pytest.fixture
def run(kvc_terminal, tiny_model, tmp_path):
    model = f"model.path={tiny_model()}"
    return lambda *job, into="r", **options: kvc_terminal(
        "run", model, f"results_dir={tmp_path / into}", *job, **options
    )


@pytest.fixture
def maths(run, tmp_path):
    job = "experiment=math500", f"data.path={write_lines(tmp_path / 'made-up.jsonl', PROBLEMS)}", "new_tokens=70"
    job += "cache_sizes=[32]", "method.kvc-w8-l2.compress_every=16"
    return lambda *overrides, **options: run(*job, *overrides, **options)


@pytest.mark.parametrize("name", GENERATORS)
@pytest.mark.parametrize("length", [1024, 8192])
def test_a_generated_answer_follows_from_its_context(name, length):
    row = GENERATORS[name][0](random.Random(1), length // 20, length)
    text = row["context"].rpartition("\n\n")[2]  # without the solved example
    if name.startswith("niah"):
        expected = re.findall(rf"{re.escape(row['answer_prefix'])} ([\w-]+)\.", text)
    elif name == "vt":
        follows, expected = (
            {b: a for a, b in re.findall(r"LET (\w+) = (\w+)", text)},
            re.findall(r"\d+", row["question"]),
        )
        while expected[-1] in follows:
            expected.append(follows[expected[-1]])
        expected = expected[1:]
    else:
        words = Counter(re.findall(r"[a-z-]+", text.partition("\n")[2])).most_common(len(row["answer"]) + 1)
        assert words[-1][1] < words[-2][1]
        expected = [word for word, _ in words[:-1]]
    assert sorted(row["answer"]) == sorted(expected)


def test_generated_ruler_fills_its_lengths_and_is_marked(run, tmp_path):
    shown = run("data=ruler", "data.lengths=[700,1000]", "subsets=[niah_single_1,fwe]", "limit=1", "max_new_tokens=2")
    assert "generated" in shown and "not comparable" in shown and "length 700" in shown
    for row in stored_lines(tmp_path / "r"):
        assert 0 <= int(row["groups"]["length"]) - row["prompt_tokens"] - GENERATORS[row["dataset"]][1] < 100
    assert "needs outside text" in run("data=ruler", "data.lengths=[700]", "subsets=[qa_1]", fails=True)


def test_ruler_reads_the_form_of_the_hub_set(run, tmp_path):
    row = {"context": "abc", "question": "q", "answer_prefix": "a", "answer": ["x", "y"], "max_new_tokens": 2}
    (tmp_path / "set/4096").mkdir(parents=True)
    pd.DataFrame([row | {"task": task} for task in ("qa_1", "vt")]).to_parquet(
        tmp_path / "set/4096/test-00000-of-00001.parquet"
    )
    assert "vt qa_1 Average" in run("experiment=ruler", f"data.path={tmp_path}/set", "methods=[full]")
    assert all(row["question"] == "hidden" and row["answers"] == ["x", "y"] for row in stored_lines(tmp_path / "r"))


@pytest.fixture
def asked(monkeypatch):
    """The two parts of each prompt. The model is not run."""
    seen = []

    def stream(llm, requests):
        seen.extend((llm.tokenizer.decode(r.token_ids), llm.tokenizer.decode(r.question_ids)) for r in requests)
        return [kvc.Output(r, 0, tiny.tokenizer()("27 x", add_special_tokens=False).input_ids, 1) for r in requests]

    monkeypatch.setattr(kvc.LLM, "stream", stream)
    return seen


@pytest.mark.parametrize("named", ["", "4096/data", "4096/data/vt", "4096/data/vt/validation.jsonl"])
def test_ruler_reads_the_files_of_its_own_scripts(run, asked, tmp_path, named):
    row = {"index": 7, "input": "Question: a? Answer: b\nhay\nQuestion: Who? Answer: It is", "outputs": ["X", "y"]}
    write_lines(tmp_path / "set/4096/data/vt/validation.jsonl", [row | {"length": 4001}] * 2)
    shown = run("data=ruler", f"data.path={tmp_path}/set/{named}", "methods=[full]")
    assert asked == [("<s>user: Question: a? Answer: b\nhay\n", "Question: Who? <turn>model:Answer: It is")] * 2
    assert [(row["dataset"], row["score"]) for row in stored_lines(tmp_path / "r")] == [("vt", 0.5)] * 2
    assert "local, 4096" in shown


@pytest.mark.parametrize(
    ("row", "parts"),
    [
        ({"input": "hay\nWhat key? The key is"}, ("<s>user: hay\n", "What key?<turn>model: The key is")),
        ({"input": "hay\nWhat key?", "answer_prefix": " It"}, ("<s>user: hay\n", "What key?<turn>model: It")),
        ({"input": "<s>[INST] hay\nWhat key? [/INST] It"}, ("<s>[INST] hay\n", "What key? [/INST] It")),
    ],
)
def test_a_prompt_of_rulers_own_gets_one_chat_wrapper(run, asked, tmp_path, row, parts):
    write_lines(tmp_path / "set/niah_single_1.jsonl", [row | {"outputs": ["27"]}])
    run("data=ruler", f"data.path={tmp_path}/set", "methods=[full]")
    assert asked == [parts]


@pytest.mark.parametrize(
    ("name", "text", "columns"),
    [
        ("a.jsonl", '{"question": "Cube 3.", "answer": 27.0}', []),
        ("a.jsonl", '{"prompt": "Cube 3.", "final_answer": ["2.7e1"]}', []),
        ("a.csv", "Problem,Answer\nCube 3.,27.0", []),
        ("a.csv", "Body,question,Gold\nCube 3.,7,27", ["data.columns.question=Body", "data.columns.answer=Gold"]),
    ],
)
def test_maths_files_are_read_whatever_their_columns(run, asked, tmp_path, name, text, columns):
    (tmp_path / name).write_text(text)
    job = "data=math500", f"data.path={tmp_path / name}", "methods=[full]", "new_tokens=9"
    assert "no effect" not in run(*job, *columns)
    assert asked[0][0].startswith("<s>user: Cube 3.\n") and stored_lines(tmp_path / "r")[0]["score"] == 1
    assert "'sum' is missing" in run(*job, "data.columns.answer=sum", fails=True)


def test_the_needle_has_a_heat_map_for_each_budget(run, kvc_command, tmp_path):
    run(
        "experiment=needle",
        "data.lengths=[300,500]",
        "data.depths=[0,100]",
        "limit=1",
        "cache_sizes=[48,64]",
        "new_tokens=2",
    )
    kvc_command("cache", tmp_path / "r", "--out", tmp_path / "cached")
    kvc_command("report", tmp_path / "cached", "--out", tmp_path / "out", "--no-published")
    assert sorted(path.name for path in (tmp_path / "out").glob("*/heat*.png")) == [
        "heat-map-C-48.png",
        "heat-map-C-64.png",
    ]
    run("data=ruler", "data.lengths=[800]", "subsets=[niah_single_1]", "limit=1", "methods=[full]", "new_tokens=2")
    assert len(only(load_runs(tmp_path / "r"), ["ruler", "needle"])) == 2


@pytest.mark.parametrize("task", [["experiment=needle"], ["experiment=ruler", "subsets=[niah_single_1]"]])
def test_the_full_cache_finds_what_streaming_llm_does_not(task, smollm2, run, tmp_path):
    depths = ["data.depths=[25]"] if len(task) == 1 else []
    job = "data.lengths=[400]", "limit=2", "methods=[full,streaming-llm]", "cache_sizes=[32]", "max_new_tokens=12"
    run(*task, *depths, *job, f"model.path={smollm2}")
    scores = pd.DataFrame(stored_lines(tmp_path / "r")).groupby("method")["score"].mean()
    assert scores["full"] == 1 and scores["streaming-llm"] <= 0.5


def test_longbench_v2_is_broken_down_by_difficulty_and_length(run, kvc_command, tmp_path):
    shared = {"question": " Q ", "answer": "B", "context": "text " * 300, "domain": "d"} | {
        f"choice_{c}": c for c in "ABCD"
    }
    rows = [shared | {"_id": d, "difficulty": d, "length": n} for d, n in (("hard", "long"), ("easy", "short"))]
    (tmp_path / "data.json").write_text(json.dumps(rows))
    job = (
        f"data.path={tmp_path}/data.json",
        "data.prompts=builtin",
        "methods=[full]",
        "max_prompt_tokens=400",
        "max_new_tokens=2",
    )
    shown = run("experiment=longbench-v2", *job)
    assert "easy hard" in shown and "short long" in shown and "temperature 0.1" in shown
    assert list(json.loads(kvc_command("score", tmp_path / "r", "--json"))) == [
        "Overall",
        "Easy",
        "Hard",
        "Short",
        "Long",
    ]


def test_maths_is_sampled_and_compressed_while_it_decodes(maths, kvc_command, tmp_path):
    shown = maths()
    assert "Computed 48 predictions from 3 prefills" in shown
    assert all(words in shown for words in ("Peak", "Answer", "off,", "avg@4", "pass@4"))
    rows = pd.DataFrame(stored_lines(tmp_path / "r"))
    peaks = rows.groupby("method")["peak_kv_bytes"].max()
    assert peaks["kvc-w8-l2"] < peaks["full"] and (rows["cut_off"] == (rows["new_tokens"] == 70)).mean() > 0.9
    assert rows[rows["method"] == "full"]["pred"].nunique() > 6
    assert "Computed 12 predictions" in maths("sampling.samples=5")
    assert "60 done" in kvc_command("status", tmp_path / "r") and "avg@2" in maths("sampling.samples=2")


def test_samples_do_not_depend_on_shards_or_on_what_was_stored(maths, tmp_path):
    maths("fidelity=true")
    maths("sampling.samples=2", "limit=2", "methods=[kvc-w8-l2]", into="parts")
    for shard in (1, 0):
        maths("fidelity=true", "shards=2", f"shard={shard}", into="parts")
    assert predictions(tmp_path / "r") == predictions(tmp_path / "parts")
    assert {row["sample"] for row in stored_lines(tmp_path / "r") if "kl" in row} == {0}


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("methods=[snapkv]", "full cache under another name"),
        ("compression_rates=[4]", "follows from their length"),
        ("sampling.temperature=0", "every sample is the same"),
        ("sampling.top_p=0", "top_p must be above 0"),
    ],
)
def test_what_would_mislead_is_refused(override, cause, maths):
    assert cause in maths(override, "method.snapkv.window=8", fails=True)


def test_intervals_resample_records_and_pass_at_k_is_unbiased(maths, kvc_command, tmp_path):
    maths("methods=[full]", "new_tokens=2")
    [path] = (tmp_path / "r").rglob("*.jsonl")
    write_lines(path, [row | {"score": float(row["sample"] == 0)} for row in stored_lines(tmp_path / "r")])
    kvc_command("report", tmp_path / "r", "--out", tmp_path / "out", "--no-published")
    [row] = csv.DictReader(next((tmp_path / "out").glob("*/samples.csv")).open())
    names = "average", "average_low", "average_high", "average_records", "pass_at_2", "pass_at_4"
    assert [float(row[name]) for name in names] == [25, 25, 25, 3, 50, 100]
