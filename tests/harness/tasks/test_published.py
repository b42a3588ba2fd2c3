"""Other harnesses' real predictions give their authors' scores."""

import csv
import gzip
import json
import statistics

import pytest

from kvc import KVCError
from kvc_eval.report.imported import imported_runs
from kvc_eval.report.tables.breakdowns import pass_at
from kvc_eval.tasks.metrics import METRICS

from support import write_lines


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


def kvpress_folder(folder, press, share, rows, dataset="ruler", more=""):
    folder.mkdir(parents=True)
    (folder / "config.yaml").write_text(
        f"dataset: {dataset}\nmodel: m\npress_name: {press}\ncompression_ratio: {share}\n{more}"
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


ROWS = [{"task": "vt", "predicted_answer": "x", "answer": "['x']"}]
FP8 = "model_kwargs:\n  quantization_config: !!python/object:transformers.FP8Config\n    size: !!python/tuple [%d]"


@pytest.mark.parametrize(
    ("one", "other", "tables"),
    [
        ("compress_questions: true", "compress_questions: false", 2),
        ("compress_questions: true", "query_aware: true", 1),
        ("compress_questions: false", "", 1),
        ("fp8: true", "fp8: false", 2),
        ("model_kwargs: {rope_scaling: {factor: 4}}", "model_kwargs: {rope_scaling: {factor: 2}}", 2),
        ("model_kwargs: {dtype: float16}", "model_kwargs: null", 2),
        (FP8 % 64, FP8 % 128, 2),
        ("model_kwargs: {a: 1, b: 2}", "model_kwargs: {b: 2, a: 1}", 1),
        ("enable_thinking: true", "", 2),
        ("made_up: 0", "", 2),
        ("made_up: 2026-01-01", "made_up: 2026-01-02", 2),
        ("needle_depth: [10]", "needle_depth: [90]", 2),
        ("fraction: 0.1\nseed: 1", "fraction: 0.1\nseed: 2", 2),
        ("fraction: 1.0\nseed: 1\nfp8: false\nmade_up: null\ndata_dir: 4096", "seed: 2\ndata_dir: '4096'", 1),
        ("device: cuda:0\noutput_dir: a\nlog_level: INFO\npress_init_command: A()", "device: cuda:1", 1),
        ("model_kwargs: {attn_implementation: flash_attention_2, torch_dtype: auto}", "model_kwargs: {}", 1),
        ("press_name: observed_attention\nmodel_kwargs: {attn_implementation: eager}", "", 1),
    ],
)
def test_kvpress_folders_share_a_table_only_under_equal_settings(tmp_path, one, other, tables):
    kvpress_folder(tmp_path / "a", "knorm", 0.5, ROWS, more=one)
    kvpress_folder(tmp_path / "b", "snapkv", 0.5, ROWS, more=other)
    runs = imported_runs(tmp_path, "levenshtein")
    assert len({results.describe() for results in runs}) == len(runs) == tables


def test_each_press_shows_the_budget_that_it_had(tmp_path):
    presses = [
        ("decoding_knorm", 1.0, "target_size: 512", "decoding_knorm C=512"),
        ("decoding_knorm", 1.0, "target_size: 4096", "decoding_knorm C=4096"),
        ("decoding_knorm", 0.5, "target_size: null", "decoding_knorm C=2048"),
        (
            "decoding_tova",
            1.0,
            "target_size: 64\ncompression_interval: 8",
            "decoding_tova (compression_interval=8) C=64",
        ),
        ("cam", 1.0, "press_init_command: CAMPress(target_size=96)", "cam C=96"),
        ("knorm", 0.5, "target_size: 512\ncompression_interval: 8", "knorm 50% evicted"),
        ("kvzap", "null", "threshold: -4", "kvzap (threshold=-4)"),
        ("duo_attention", 0.5, "head_compression_ratio: 0.25", "duo_attention (head_compression_ratio=0.25)"),
        ("think", 0.1, "key_channel_compression_ratio: 0.5", "think (key_channel_compression_ratio=0.5)"),
    ]
    for number, (press, share, more, _) in enumerate(presses):
        kvpress_folder(tmp_path / str(number), press, share, ROWS, more=more)
    [results] = imported_runs(tmp_path, "levenshtein")
    assert [results.title(cell) for cell in results.cells] == [title for *_, title in presses]


def test_a_config_that_holds_itself_is_refused(tmp_path):
    kvpress_folder(tmp_path / "a", "knorm", 0.5, ROWS, more="loop: &loop [*loop]")
    with pytest.raises(KVCError, match="not readable YAML"):
        imported_runs(tmp_path, "levenshtein")


def test_ruler_predictions_are_read_by_task_and_method(tmp_path, kvc_command, kvc_terminal):
    for length in (4096, 8192):
        write_lines(tmp_path / f"{length}/vt/FullKV.json", [{"pred": "A b", "answers": ["a", "B"], "length": 9}])
        write_lines(tmp_path / f"{length}/vt/SnapKV.json", [{"pred": "b", "outputs": ["a", "B"]}])
    write_lines(tmp_path / "4096/cwe/SnapKV.json", [{"pred": "c", "answers": ["a"]}])
    write_lines(tmp_path / "4096/vt-h2o.jsonl", [{"pred": "a", "outputs": ["a"]}])
    write_lines(tmp_path / "4096/vt/metrics.json", [{"SnapKV": 50}])
    write_lines(tmp_path / "4096/vt/validation.jsonl", [{"input": "?", "outputs": ["a"]}])
    assert json.loads(kvc_command("score", tmp_path / "4096", "--json")) == {
        "FullKV": {"vt": 100},
        "SnapKV": {"vt": 50, "cwe": 0},
        "h2o": {"vt": 100},
    }
    assert "validation.jsonl: it has no field 'pred'" in kvc_terminal("score", tmp_path)
    tables = {results.run.settings["length"]: len(results.cells) for results in imported_runs(tmp_path, "levenshtein")}
    assert tables == {4096: 3, 8192: 2}
