"""`data=perplexity` and `data.metric=likelihood`, from the command to the stored rows."""

import gzip
import json
import math
import random

import pandas as pd
import pytest
import torch
import transformers

import kvc_eval
from kvc_eval.tasks import plain_text

import oracle
import tiny
from support import WORDS, edit_json, stored_lines, write_lines

TEXT = " ".join(random.Random(0).choices(WORDS, k=110))
TOKENIZER = tiny.tokenizer()


def ids(text):
    return TOKENIZER(text, add_special_tokens=False).input_ids


@pytest.fixture(scope="module")
def log_probs(tiny_model):
    """By transformers, in one pass."""
    model = transformers.AutoModelForCausalLM.from_pretrained(tiny_model(), dtype="float32")

    @torch.no_grad()
    def of(before, after):
        logits = model(torch.tensor([before + after])).logits[0, len(before) - 1 : -1]
        return logits.log_softmax(-1)[range(len(after)), after].tolist()

    return of


@pytest.fixture
def run(kvc_terminal, tiny_model, tmp_path):
    job = f"model.path={tiny_model()}", "methods=[full]", "cache_sizes=[48]", f"results_dir={tmp_path}/results"
    return lambda *overrides, **options: kvc_terminal("run", *job, *overrides, **options)


@pytest.fixture
def on_text(run, tmp_path):
    (tmp_path / "book.txt").write_text(TEXT, encoding="utf-8")
    job = "data=perplexity", f"data.path={tmp_path}/book.txt", "data.lengths=[100]", "data.continuation=11"
    return lambda *overrides, **options: run(*job, *overrides, **options)


def rows_of(tmp_path):
    return sorted(stored_lines(tmp_path / "results"), key=lambda row: (row["method"], row["dataset"], row["index"]))


def test_the_full_cache_gives_transformers_perplexity(on_text, log_probs, tmp_path):
    shown, text, everything = on_text("data.lengths=[100,60]"), ids(TEXT), []
    for length in (60, 100):
        stride = length - 1 + 11
        windows = [[256, *text[end - stride : end]] for end in range(stride, len(text) + 1, stride)]
        expected = [log_probs(window[:length], window[length:]) for window in windows]
        rows = [row for row in rows_of(tmp_path) if row["dataset"] == str(length)]
        assert [row["log_prob"] for row in rows] == pytest.approx(list(map(sum, expected)), abs=1e-3)
        assert {(row["scored_tokens"], row["prompt_tokens"], row["score"]) for row in rows} == {(11, length, None)}
        spans = [sum(expected[0][start:stop]) for start, stop in ((0, 1), (1, 2), (2, 4), (4, 8), (8, 11))]
        assert rows[0]["log_prob_by_position"] == pytest.approx(spans, abs=1e-3)
        everything += [log_prob for window in expected for log_prob in window]
    pooled = float(shown.partition("Full Cache ")[2].split()[2])
    assert pooled == pytest.approx(math.exp(-sum(everything) / len(everything)), rel=1e-4)
    assert "each begins with <s>" in shown and "Lower is better" in shown
    (tmp_path / "book.txt").write_bytes(TEXT.encode()[:-110].decode(errors="ignore").encode())
    shown = on_text()
    assert "Computed nothing" in shown and "no longer hold 1 of the records" in shown


def test_a_method_gives_the_dense_oracles_even_for_one_token(on_text, tiny_model, tmp_path):
    on_text("methods=[full,kvc-w8-l2]", "data.continuation=1", "limit=1", "fidelity=true")
    window, (full, evicted) = [256, *ids(TEXT)[:100]], rows_of(tmp_path)
    dense = oracle.Dense(tiny_model(), window[:99])
    oracle.compress(dense, "kvc-w8-l2", 48)
    assert evicted["log_prob"] == pytest.approx(dense.feed(window[99]).log_softmax(-1)[window[100]].item(), abs=2e-4)
    assert abs(evicted["log_prob"] - full["log_prob"]) > 0.01 and evicted["kl"] > full["kl"] == 0


@pytest.mark.slow
def test_a_tokenizer_without_a_start_token_gets_none(on_text, own_model, log_probs, tmp_path):
    edit_json(own_model / "tokenizer.json", post_processor=None)
    assert "no start token" in on_text(f"model.path={own_model}", "limit=2")
    second = ids(TEXT)[111:222]
    assert rows_of(tmp_path)[1]["log_prob"] == pytest.approx(sum(log_probs(second[:100], second[100:])), abs=1e-3)


@pytest.mark.slow
def test_shards_resume_and_idle_settings_make_one_run(on_text, kvc_terminal, tmp_path):
    assert "Computed 2 predictions" in on_text("limit=4", "shards=2", "shard=1")
    assert "2 done, 2 missing" in kvc_terminal("status", tmp_path / "results", fails=True)
    shown = on_text("limit=4", "sampling.temperature=1", "sampling.samples=3", "question=hidden", "max_new_tokens=2")
    assert "Computed 2 predictions" in shown and "sampling.samples has no effect" in shown
    assert "Computed 4 predictions" in on_text("limit=4", "fidelity=true")
    table = kvc_eval.load(tmp_path / "results")
    assert (len(table), table["run"].nunique(), table["kl"].count(), table["scored_tokens"].sum()) == (4, 1, 4, 44)
    kvc_terminal("export", tmp_path / "results", "--out", tmp_path / "out")
    assert [row["log_prob"] for row in stored_lines(tmp_path / "out")] == list(table.sort_values("index")["log_prob"])
    assert "kvc report" in kvc_terminal("score", tmp_path / "results", fails=True)
    assert "Computed 1 predictions" in on_text("limit=1", "data.continuation=5")


@pytest.mark.slow
def test_files_and_columns_give_the_same_windows(on_text, tmp_path):
    parts = [TEXT[:70], TEXT[70:]]
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/1.txt").write_text(parts[0], encoding="utf-8-sig")
    (tmp_path / "parts/2.txt.gz").write_bytes(gzip.compress(parts[1].encode()))
    (tmp_path / "whole").write_bytes("\r\n\r\n".join(parts).encode())
    write_lines(tmp_path / "rows.jsonl", [{"text": part} for part in parts])
    pd.DataFrame({"Body": parts, "text": parts[::-1]}).to_parquet(tmp_path / "table.parquet")
    job = "limit=1", "data.name=one"
    assert "Computed 1 predictions" in on_text(f"data.path={tmp_path}/whole", *job)
    for path, *more in (["parts"], ["rows.jsonl"], ["table.parquet", "data.columns.text=body"]):
        assert "Computed nothing" in on_text(f"data.path={tmp_path}/{path}", *job, *more)
    assert "Computed 1 predictions" in on_text(f"data.path={tmp_path}/table.parquet", *job)


@pytest.mark.slow
def test_only_the_text_that_is_needed_is_read(on_text, tmp_path):
    (tmp_path / "book.txt").write_bytes(TEXT.encode() * 500 + b"\xff")
    assert "Computed 1 predictions" in on_text("limit=1")


@pytest.mark.parametrize("glue", [" ", "", "  \n"])
def test_pieces_give_the_tokens_of_the_whole_text(monkeypatch, glue):
    monkeypatch.setattr(plain_text, "_PIECE", 400)
    tokenizer, _ = tiny.sentencepiece_tokenizer()
    text = glue.join(random.Random(0).choices(["river", "stone", "return", "self", "(x)", "="], k=1500))

    def encode(part):
        return tokenizer(part, add_special_tokens=False).input_ids

    pieces = list(plain_text.token_pieces([text[:5], text[5:]], encode))
    assert len(pieces) > 10 and [token for piece in pieces for token in piece] == encode(text)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("data.lengths=[60,900]", "one window needs 910"),
        ("data.lengths=[1020]", "pass the model's 1,024 positions"),
        ("data.lengths=[1]", "2 or more"),
        ("data.continuation=0", "data.continuation"),
        ("data.path=null", "needs data.path"),
        ("data.path=nowhere.txt", "does not exist"),
        ("engine=vllm", "scores no likelihood"),
    ],
)
@pytest.mark.slow
def test_refusals(on_text, override, cause, tmp_path):
    assert cause in on_text(override, fails=True)
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize("question", ["hidden", "visible"])
@pytest.mark.slow
def test_an_answer_is_scored_whole_after_its_prompt(run, log_probs, tmp_path, question):
    records = [
        {"context": TEXT[:90], "question": "Which?", "answer": ["salt and copper", "no"]},
        {"context": TEXT[:90], "question": "Where?", "answer": "北", "answer_prefix": "In"},
        {"context": TEXT * 2, "question": "Cut?\n", "answer": "winter " * 9, "answer_prefix": "\n"},
    ]
    job = "data=custom", f"data.path={write_lines(tmp_path / 'own.jsonl', records)}", "data.metric=likelihood"
    shown, rows = run(*job, f"question={question}", "max_new_tokens=2"), rows_of(tmp_path)
    for row, (asked, prefix, answer) in zip(
        rows, [("Which?", "", " salt and copper"), ("Where?", "In", "北")], strict=False
    ):
        expected = log_probs(ids(f"<s>user: {TEXT[:90]}{asked}<turn>model:{prefix}"), ids(answer))
        assert (row["log_prob"], row["scored_tokens"]) == (pytest.approx(sum(expected), abs=1e-3), len(expected))
    assert rows[2]["scored_tokens"] == 63 and rows[2]["prompt_cut"] and "several answers in 1 of 3" in shown
    assert ("from 2 prefills" if question == "hidden" else "from 3 prefills") in shown


@pytest.mark.slow
def test_longbench_and_ruler_take_the_metric_and_keep_their_other_runs(one_run, run, tmp_path):
    one_run()
    shown = one_run("data.metric=likelihood", "methods=[full,snapkv]", "cache_sizes=[48]")
    assert "Computed 4 predictions" in shown and "no effect" not in shown and "Computed nothing" in one_run()
    table = kvc_eval.load(tmp_path / "results").query("method == 'full'")
    assert table.groupby("_id")["prompt_tokens"].nunique().tolist() == [1, 1] and table["log_prob"].count() == 2
    run("data=ruler", "data.lengths=[900]", "subsets=[vt]", "limit=1", "data.metric=likelihood")
    [row] = [row for row in rows_of(tmp_path) if row["dataset"] == "vt"]
    assert row["scored_tokens"] == len(" " + ", ".join(row["answers"])) and len(row["answers"]) > 1
    assert "log_prob" not in json.dumps([row for row in rows_of(tmp_path) if row["score"] is not None])
