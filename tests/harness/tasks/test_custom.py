import csv
import gzip
import io
import json
import shutil

import pandas as pd
import pytest

from kvc_eval.report.cached import load_runs
from kvc_eval.report.tables.notes import context_notes

from support import ROOT, stored_lines, write_lines

RECORDS = [
    {"context": 'Café; one,\n"two" ' * 9, "question": f"Which {n}?", "answer": f"0{n}", "max_new_tokens": 3}
    for n in range(3)
]


@pytest.fixture
def custom(kvc_terminal, tiny_model, tmp_path):
    def run(path, *overrides, results="r", **options):
        job = f"model.path={tiny_model()}", "data=custom", f"data.path={path}", f"results_dir={tmp_path / results}"
        return kvc_terminal("run", *job, "methods=[full]", *overrides, **options)

    return run


def table_text(records, delimiter):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerows([[name.title() for name in records[0]], *(record.values() for record in records)])
    return text.getvalue()


def parquet(records):
    return pd.DataFrame(records).to_parquet()


FORMS = {
    "mine.json": lambda records: json.dumps(records).encode(),
    "mine.jsonl.gz": lambda records: gzip.compress("\n".join(map(json.dumps, records)).encode()),
    "mine.CSV": lambda records: table_text(records, ";").encode("utf-8-sig"),
    "mine.csv": lambda records: table_text(records, ",").encode("cp1252"),
    "mine.tsv.gz": lambda records: gzip.compress(table_text(records, "\t").encode("utf-16")),
    "mine.parquet": parquet,
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_holds_the_same_records(name, custom, tmp_path):
    custom(write_lines(tmp_path / "mine.jsonl", RECORDS))
    (tmp_path / name).write_bytes(FORMS[name](RECORDS))
    assert "Computed nothing: all 3" in custom(tmp_path / name)


def test_a_field_of_a_megabyte_is_read_and_its_cut_is_said(custom, tmp_path):
    (tmp_path / "big.csv").write_text(table_text([RECORDS[0] | {"context": "line\n" * 210_000}], ";"))
    assert "1 of 1 records were cut" in custom(tmp_path / "big.csv", "max_prompt_tokens=50")


def test_columns_are_renamed_and_a_missing_one_is_named(custom, tmp_path):
    path = write_lines(tmp_path / "a.jsonl", [{"Long Text": "abc", "ask": "q", "answers": ["x"], "task": "a/b.c"}])
    assert "'context' is missing. Found: long text, ask, answers" in custom(path, fails=True)
    assert "a/b.c" in custom(path, "data.columns.context=Long Text", "data.columns.question=ask", "new_tokens=2")
    assert [(row["dataset"], row["answers"]) for row in stored_lines(tmp_path / "r")] == [("a/b.c", ["x"])]


@pytest.mark.parametrize(("template", "end"), [("'{context}{question}'", ""), ("'{context}'", None), ("null", "\n")])
def test_only_kvpresss_prompt_ends_in_a_line_break_and_that_is_said(template, end, custom, tmp_path):
    from transformers import AutoModelForCausalLM, AutoTokenizer

    name, context, question = "distilbert/distilgpt2", "The goat is Boris. The cat is", " Clara. The goat is"
    path = write_lines(tmp_path / "a.jsonl", [{"context": context, "question": question, "answer": "Boris"}])
    shown = custom(path, f"model.path={name}", f"data.template={template}", "new_tokens=4")
    tokenizer = AutoTokenizer.from_pretrained(name)
    prompt = tokenizer(tokenizer.bos_token + context + ("" if end is None else question + end), return_tensors="pt")
    answer = AutoModelForCausalLM.from_pretrained(name).generate(**prompt, max_new_tokens=4)[0, -4:]
    [row] = stored_lines(tmp_path / "r")
    assert (row["prompt_tokens"], row["pred"]) == (prompt.input_ids.numel(), tokenizer.decode(answer))
    assert ("a line break follows each question" in shown) == bool(end)


def test_ten_questions_cost_one_prefill_on_any_shard(custom, tmp_path):
    records = [RECORDS[0] | {"context": c * 80, "question": f"{n}?"} for n in range(10) for c in "ab"]
    path = write_lines(tmp_path / "a.jsonl", records)
    for shard in (0, 1):
        shown = custom(path, "methods=[full,snapkv,kvc-w8-l2]", "cache_sizes=[48]", "shards=2", f"shard={shard}")
        assert "Computed 30 predictions from 1 prefill " in shown
    marks = {(row["index"] % 2, row["context_hash"]) for row in stored_lines(tmp_path / "r")}
    assert len(marks) == len({mark for _, mark in marks}) == 2


def test_a_run_whose_rows_name_no_contexts_gains_them_from_the_same_command(custom, tmp_path):
    path = write_lines(tmp_path / "mine.jsonl", [RECORDS[0] | {"question": f"Who is {n}?"} for n in range(3)])
    cells = "methods=[full,tova]", "cache_sizes=[16]", "method.tova.compress_every=4", "max_new_tokens=6"
    assert "Peak MiB" in custom(path, *cells)
    assert {row["method"] for row in stored_lines(tmp_path / "r") if row.get("continual")} == {"tova"}
    for file in tmp_path.glob("r/**/*.json*"):
        file.write_text(file.read_text().replace('"context_hash"', '"unread"').replace('"contexts"', '"unread"'))
    assert load_runs(tmp_path / "r")[0].contexts == {}
    assert "Computed nothing" in custom(path, *cells)
    assert "3 records have 1." in context_notes(load_runs(tmp_path / "r")[0])[0]


def test_records_without_answers_give_fidelity_alone(custom, kvc_command, tmp_path):
    path = write_lines(tmp_path / "a.jsonl", [{"context": r["context"], "question": r["question"]} for r in RECORDS])
    shown = custom(path, "methods=[full,kvc-w8-l2]", "cache_sizes=[16]", "new_tokens=3")
    assert "fidelity alone" in shown and "Average" not in shown
    assert all(row["score"] is None and row["kl"] >= 0 for row in stored_lines(tmp_path / "r"))
    kvc_command("cache", tmp_path / "r", "--out", tmp_path / "cached")
    kvc_command("report", tmp_path / "cached", "--out", tmp_path / "out", "--no-published")
    assert list((tmp_path / "out").glob("*/kl-by-bytes.png"))


def test_her_metric_scores_and_its_errors_point_at_her_line(custom, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "her_metric.py").write_text("def share(prediction, answers):\n    return 1 / int(answers[0])\n")
    shown = custom(write_lines(tmp_path / "a.jsonl", RECORDS), "data.metric=her_metric.share", fails=True)
    assert "ZeroDivisionError" in shown and "her_metric.py, line 2" in shown
    assert sorted(row["score"] for row in stored_lines(tmp_path / "r")) == [0.5, 1.0]


def test_the_documented_task_runs_from_outside_the_package(kvc_terminal, tiny_model, tmp_path, monkeypatch):
    source = (ROOT / "examples/capitals.py").read_text()
    assert source[source.index("class Capitals") :] in (ROOT / "docs/guides/tasks.md").read_text()
    shutil.copy(ROOT / "examples/capitals.py", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    job = "run", f"model.path={tiny_model()}", "data=capitals.Capitals", "cache_sizes=[32]"
    shown = kvc_terminal(*job, "fidelity=true")
    assert "Computed 8 predictions from 1 prefill " in shown and "Scores by half" in shown
    assert "8 done, 0 missing" in kvc_terminal("status") and "4 records" in kvc_terminal("fetch", *job[1:])


def test_a_grouping_without_its_comma_is_refused(kvc_terminal, tiny_model, tmp_path, monkeypatch):
    source = (ROOT / "examples/capitals.py").read_text()
    (tmp_path / "no_comma.py").write_text(source.replace('("half",)', '("half")'))
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    shown = kvc_terminal("run", f"model.path={tiny_model()}", "data=no_comma.Capitals", fails=True)
    assert "Write groupings = ['half']" in shown


def test_half_a_character_is_replaced_and_that_is_said(custom, tmp_path):
    def records(half):
        return [RECORDS[0] | {"context": f"a{half}b \U0001d400", "question": f"{half}?", "answer": f"x{half}"}]

    (tmp_path / "mine.json").write_text(json.dumps(records("\ud835")))
    assert "1 of 1 records (the first is mine #0). U+FFFD takes its place" in custom(tmp_path / "mine.json")
    assert "Computed nothing" in custom(write_lines(tmp_path / "mine.jsonl", records("\ufffd")))


def test_a_terminal_that_is_not_utf8_gets_the_table(custom, tmp_path, monkeypatch):
    """Under an ASCII locale, Python gives names and arguments as escaped bytes."""
    name, terminal = "城市".encode().decode("ascii", "surrogateescape"), io.TextIOWrapper(io.BytesIO(), "ascii")
    write_lines(tmp_path / "城市.jsonl", RECORDS)
    with monkeypatch.context() as patched:
        patched.setattr("sys.stdout", terminal)
        custom(tmp_path / f"{name}.jsonl", f"subsets=['{name}']", results=name)
    terminal.flush()
    shown = terminal.buffer.getvalue().decode()
    [header] = [line for line in shown.splitlines() if "\\u57ce\\u5e02" in line and "KV MiB" in line]
    [row] = [line for line in shown.splitlines() if line.startswith("Full Cache")]
    assert len(row) == len(header) and f"Stored in {tmp_path}/城市/" in shown


def test_records_that_were_deleted_from_the_data_are_named(kvc_terminal, tiny_model, tmp_path):
    rows = [{"context": f"text {n}", "question": "?", "answer": "a", "task": "ab"[n % 2]} for n in range(6)]
    job = "run", f"model.path={tiny_model()}", "data=custom", f"data.path={tmp_path}/d.jsonl", "methods=[full]"
    job += "max_new_tokens=1", f"results_dir={tmp_path}/results"
    write_lines(tmp_path / "d.jsonl", rows)
    assert not any("no longer hold" in kvc_terminal(*job, *part) for part in ([], ["limit=1"], ["subsets=[a]"]))
    write_lines(tmp_path / "d.jsonl", rows[:1])
    assert "no longer hold 5 of the records" in kvc_terminal(*job)
