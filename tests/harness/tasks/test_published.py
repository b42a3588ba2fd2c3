"""Other harnesses' real predictions give their authors' scores."""

import csv
import gzip
import json
import statistics

import pytest

from kvc_eval.report.tables.breakdowns import pass_at
from kvc_eval.tasks.metrics import METRICS


def published(folder):
    return json.loads((folder / "published.json").read_text())["scores"]


@pytest.mark.parametrize("name", ["ruler-kvpress-llama", "ruler-official-llama2", "longbench-v2-gpt4o-mini"])
def test_kvc_score_gives_the_published_scores(name, shared, kvc_command):
    folder = shared / "tasks" / name
    assert json.loads(kvc_command("score", folder, "--json")) == published(folder)


def test_our_grader_and_averages_give_the_published_aime_scores(shared):
    folder = shared / "tasks/aime-qwen3-sampled"
    problems = json.loads(gzip.decompress((folder / "eval_results.json.gz").read_bytes()))["results"]
    graded = [[METRICS["math"](g["full_generation"], [p["ground_truth"]]) for g in p["generations"]] for p in problems]
    ours = {
        "avg@12": 100 * statistics.fmean(map(statistics.fmean, graded)),
        "pass@12": 100 * statistics.fmean(pass_at(12, 12, int(sum(scores))) for scores in graded),
    }
    assert ours == pytest.approx(published(folder), abs=1e-12)


def kvpress_folder(folder, press, share, rows, dataset="ruler"):
    folder.mkdir(parents=True)
    (folder / "config.yaml").write_text(
        f"dataset: {dataset}\nmodel: m\npress_name: {press}\ncompression_ratio: {share}\n"
    )
    with (folder / "predictions.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def test_kvpress_folders_of_one_model_share_a_table(kvc_command, tmp_path):
    for press, share, text in (("no_press", 0.0, "025 b's"), ("knorm", 0.5, "025")):
        rows = [{"task": "vt", "predicted_answer": text, "answer": "['025'\n \"b's\"]"}] * 2
        kvpress_folder(tmp_path / "in" / press, press, share, rows)
    kvc_command("report", tmp_path / "in", "--out", tmp_path / "out", "--no-published")
    [table] = (tmp_path / "out").glob("imported*/scores.csv")
    found = [(row["method"], row["budget"], row["vt"]) for row in csv.DictReader(table.open())]
    assert found == [("Full Cache", "", "100.0"), ("knorm", "50% evicted", "50.0")]


def test_kvpress_maths_is_scored_by_its_own_rule(kvc_command, tmp_path):
    rows = [{"answer": answer, "predicted_answer": f"\\boxed{{{answer}}}"} for answer in ("7", "\\frac{1}{2}")]
    kvpress_folder(tmp_path / "in", "no_press", 0, rows, "math500")
    assert json.loads(kvc_command("score", tmp_path / "in", "--json")) == {"math500": 50.0}
