"""Rows that differ in their records, their contexts or their bytes never pass for alike."""

import csv
import dataclasses
import json
import re

import numpy as np
import pytest
from scipy import stats

import kvc_eval
from kvc_eval.report.cached import load_runs
from kvc_eval.report.figures.drawing import draw
from kvc_eval.report.page.chapters import comparisons_chapter, published_chapter, run_chapter
from kvc_eval.report.statistics.analysis import Analysis, mean_of_subsets, ratio_of_bytes
from kvc_eval.report.statistics.bootstrap import Bootstrap
from kvc_eval.report.statistics.verdicts import verdicts
from kvc_eval.report.tables.scores import score_table
from kvc_eval.report.tables.table import to_csv
from kvc_eval.store.identity import CellInfo

from made_up_runs import cell, store

BOOTSTRAP = Bootstrap()
EASY, HARD = np.linspace(0.8, 0.9, 20), np.linspace(0.1, 0.2, 20)
A, B, C = (CellInfo(name, 64) for name in "ABC")
SAMPLING = {"temperature": 1.0}


def chapter_of(folder):
    [results] = load_runs(folder)
    chapter = run_chapter(results, BOOTSTRAP, with_text=False)
    return chapter, {part.name: part for part in chapter.tables + chapter.figures}


def verdict_of(folder, measure="score"):
    [verdict] = verdicts(Analysis(load_runs(folder)[0], BOOTSTRAP, measure))
    return verdict


def texts(table):
    """Without the intervals."""
    return [[re.sub(r" \[.*\]", "", value.text) for value in row.values] for row in table.rows]


def test_a_cell_that_lacks_the_hard_records_does_not_lead(tmp_path):
    store(tmp_path, A, {"lcc": [*(EASY - 0.1)]})
    store(tmp_path, B, {"lcc": [*EASY, *HARD]})
    store(tmp_path, C, {"lcc": [*(EASY - 0.2), *(HARD - 0.1)]})
    chapter, parts = chapter_of(tmp_path)
    assert chapter.verdicts == [
        "At C=64, B leads A in score by 10.00 on the records that both have (20), which is beyond noise."
    ]
    assert [row[2:4] for row in texts(parts["differences"])] == [["B", "-10.00*"], ["A", "+10.00*"], ["B", "-15.00"]]
    assert not any(value.bold for row in parts["scores"].rows for value in row.values)
    stars = [row["lcc_fewer_records"] for row in csv.DictReader(to_csv(parts["scores"]).splitlines())]
    assert stars == ["True", "False", "False"]
    [panel] = parts["score-by-bytes"].panels
    assert [line.label for line in panel.lines] == ["A*", "B", "C"] and panel.frontier == [pytest.approx((8, 50))]


def test_kl_is_ranked_on_shared_records_too_and_the_lowest_leads(tmp_path):
    store(tmp_path, A, {"lcc": [1] * 10}, kl=0.2)  # KL grows with the record's number
    store(tmp_path, B, {"lcc": [1] * 40}, kl=0.1)
    assert verdict_of(tmp_path, "kl").startswith("At C=64, B leads A in KL by 0.550 on the records that both have (10)")
    assert verdict_of(tmp_path) == "At C=64, A and B tie for the best score on the records that both have (10)."


@pytest.mark.parametrize("apart", [{"lcc": [None] * 20 + [1] * 5, "trec": [1] * 20}, {"lcc": [1] * 20}])
def test_a_pair_that_cannot_be_compared_is_not_settled(apart, tmp_path):
    store(tmp_path, A, apart)
    store(tmp_path, B, {"lcc": EASY, "trec": EASY})
    assert verdict_of(tmp_path) == "At C=64, A and B cannot be compared in score, as they share no record in a subset."
    store(tmp_path, C, {"lcc": HARD, "trec": HARD})
    assert verdict_of(tmp_path) == (
        "At C=64, B leads C in score by 70.00" + (" on the records that both have (40)" if "trec" in apart else "")
        + ", which is beyond noise, but B cannot be compared with A for want of shared records."
    )  # fmt: skip


def test_cells_that_beat_each_other_in_a_circle_have_no_leader(tmp_path):
    for index, info in enumerate((A, B, C)):
        store(tmp_path, info, {"lcc": np.roll([1] * 10 + [0] * 10 + [None] * 10, 10 * index)})
    assert "no method is best in score" in verdict_of(tmp_path)


def test_a_lead_over_the_runner_up_is_not_taken_for_a_lead_over_all(tmp_path):
    store(tmp_path, A, {"lcc": [0.5] * 20}, rows=lambda index: {"kv_bytes": 300})
    store(tmp_path, B, {"lcc": [0.49] * 20}, rows=lambda index: {"kv_bytes": 200})
    store(tmp_path, C, {"lcc": [0, 0.9] * 10})
    assert verdict_of(tmp_path) == (
        "At C=64, A leads B in score by 1.00 in 1.5 times the bytes, which is beyond noise, "
        "though its lead over C is not."
    )


def test_breakdowns_and_heat_maps_have_the_dashes_and_stars_of_the_score_table(tmp_path):
    layout = {"subsets": {}, "groupings": ["x"], "group_order": [], "heat_map": ["x", "y"], "long_answers": False}
    whole = {"easy": [1, 1, 1, 1], "hard": [0, 0, 0, 0]}
    for info, scores in ((A, {"easy": whole["easy"]}), (B, whole), (C, whole | {"hard": [0, 0, 0, None]})):
        for sample in (0, 1):

            def rows(index, sample=sample):
                return {"sample": sample, "groups": {"x": str(index % 2), "y": "0"}}

            store(tmp_path, info, scores, rows=rows, layout=layout, sampling=SAMPLING)
    parts = chapter_of(tmp_path)[1]
    assert texts(parts["samples"]) == [["–", "–"], ["50.00", "50.00"], ["50.00*", "50.00*"]]
    assert texts(parts["by-x"]) == [["–", "–"], ["50.00", "50.00"], ["50.00", "50.00*"]]
    drawn = [[text.get_text() for text in axes.texts] for axes in draw(parts["heat-map-C-64"]).axes]
    assert drawn == [["–", "–"], ["50", "50"], ["50", "50*"]]
    for name in ("samples", "by-x", "heat-map-C-64"):
        assert "* Covers fewer" in " ".join(parts[name].notes) and "A dash" in " ".join(parts[name].notes)


def test_a_category_is_not_drawn_from_the_subsets_that_a_variant_happens_to_have(tmp_path):
    store(tmp_path, cell("full"), {"lcc": [1, 1], "repobench-p": [1, 1]})
    store(tmp_path, cell("snapkv", rate=2), {"lcc": [1, 1]})
    [figure] = [f for f in chapter_of(tmp_path)[0].figures if f.name.endswith("by-category")]
    assert np.isnan(figure.panels[0].lines[0].y).all() and "some points are missing" in figure.source


def test_records_of_one_context_count_as_one_also_when_cached(tmp_path, kvc_command):
    lead = np.repeat([0.3, -0.1, 0.2, -0.2, 0.1, 0.1], 20)
    for info, scores in ((A, 0.5 + lead), (B, [0.5] * 120)):
        store(tmp_path / "old", info, {"lcc": scores})
        store(tmp_path / "new", info, {"lcc": scores}, rows=lambda index: {"context_hash": f"c{index // 20}"})
        store(tmp_path / "one", info, {"lcc": scores}, rows=lambda index: {"context_hash": "c"})
    kvc_command("cache", tmp_path / "new", "--out", tmp_path / "cached")
    for folder in (tmp_path / "new", tmp_path / "cached"):
        chapter, parts = chapter_of(folder)
        assert "within noise" in chapter.verdicts[0] and "on new contexts" in chapter.verdicts[0]
        assert "120 records have 6." in " ".join(parts["differences"].notes) and "not stored" not in str(
            chapter.remarks
        )
        [chosen] = comparisons_chapter([["A@64", "B@64"]], load_runs(folder), BOOTSTRAP).tables
        for value in (parts["differences"].rows[0].values[3], chosen.rows[-1].values[0]):
            assert value.low < 0 < value.high and not value.bold
    assert "a subset has one context, which is too few" in verdict_of(tmp_path / "one")
    chapter, parts = chapter_of(tmp_path / "old")
    for said in (chapter.remarks, parts["differences"].notes):
        assert "The contexts of 120 records are not stored" in " ".join(said)


def test_load_and_export_give_the_rows_that_the_table_counts(tmp_path, kvc_command):
    raw = tmp_path / "raw"
    for version, samples, score in (("old", 3, 0), ("new", 2, 1)):
        for sample in range(samples):
            marks = {"sample": sample, "record_hash": version}
            store(raw, A, {"lcc": [score]}, rows=lambda index, marks=marks: marks, sampling=SAMPLING)
        if version == "old":
            kvc_command("cache", raw)
    assert kvc_eval.load(raw)["score"].tolist() == [1, 1] and texts(score_table(load_runs(raw)[0]))[0][0] == "100.00"
    kvc_command("export", raw, "--out", tmp_path / "out")
    assert len((tmp_path / "out/lcc.jsonl").read_text().splitlines()) == 2


@pytest.mark.parametrize(
    ("info", "marks", "peak"),
    [(cell("tova", 64, compress_every=8), {}, True), (A, {"continual": True}, True), (cell("tova", 64), {}, False)],
)
def test_a_cell_that_compresses_while_it_decodes_shows_its_peak(info, marks, peak, tmp_path):
    store(tmp_path, cell("full"), {"lcc": [1, 0]}, rows=lambda _: {"kv_bytes": 1 << 20, "peak_kv_bytes": 9 << 20})
    sizes = {"kv_bytes": 1 << 20, "peak_kv_bytes": 2 << 20}
    store(tmp_path, info, {"lcc": [1, 0]}, rows=lambda _: sizes | marks)
    parts = chapter_of(tmp_path)[1]
    assert [row[1:] for row in texts(parts["scores"])] == (
        [["1.00", "9.00"], ["1.00", "2.00"]] if peak else [["1.00"]] * 2
    )
    assert parts["score-by-bytes"].panels[0].lines[0].x == [2 if peak else 1]


@pytest.mark.parametrize("layout", ["repeated", "grouped"])
def test_a_cell_that_holds_more_than_the_full_cache_is_told_its_remedy(layout, tmp_path):
    store(tmp_path, cell("full"), {"lcc": [1]}, rows=lambda _: {"kv_bytes": 200})
    snapkv = CellInfo("snapkv", settings={"layout": layout}, evicted_share=0.5)
    store(tmp_path, snapkv, {"lcc": [1]}, rows=lambda _: {"kv_bytes": 300})
    notes = " ".join(score_table(load_runs(tmp_path)[0]).notes)
    assert ("holds 1.50 times the bytes" in notes and "method.snapkv.layout=grouped" in notes) == (layout == "repeated")


def test_an_empty_folder_gives_the_papers_numbers_and_one_of_unreadable_files_an_error(
    tmp_path, kvc_terminal, monkeypatch
):
    tables_only = dataclasses.replace(published_chapter(), figures=[])  # drawing takes seconds
    monkeypatch.setattr("kvc_eval.commands.report.published_chapter", lambda: tables_only)
    (tmp_path / ".gitkeep").touch()
    for _ in range(2):  # the first report is no unreadable result
        assert "has no results" in kvc_terminal("report", tmp_path, "--out", tmp_path / "plots")
    assert "48.54" in (tmp_path / "plots/index.html").read_text()
    (tmp_path / "answers.json").write_text(json.dumps({"what": "else"}))
    assert "has no predictions" in kvc_terminal("report", tmp_path, "--out", tmp_path / "plots", fails=True)


def test_every_comparison_that_could_have_been_made_counts_against_a_lead(tmp_path):
    lead = 0.045 + np.resize([0.1, -0.1], 30)
    for info, scores in ((A, 0.5 + lead), (B, [0.5] * 30)):
        store(tmp_path, info, {"lcc": scores})
    assert verdict_of(tmp_path).endswith("which is beyond noise.")
    store(tmp_path, cell("full"), {"lcc": [0.5] * 30})
    analysis = Analysis(load_runs(tmp_path)[0], BOOTSTRAP)
    adjusted = pytest.approx(3 * stats.ttest_1samp(lead, 0).pvalue)
    assert analysis.adjusted_p(A.key, B.key) == analysis.adjusted_p(B.key, A.key) == adjusted
    assert analysis.adjusted_p(A.key, cell("full").key) == adjusted
    # (2.39 + 0.84)² standard deviations of 10.2, over a gap of 4.5, is 53.5 records.
    assert verdict_of(tmp_path).endswith("by 4.50, which is within noise (about 24 more records would settle it).")


def test_bytes_are_compared_on_shared_records_and_have_no_mean_without_every_subset(tmp_path):
    for info, scores in ((A, {"lcc": [1, 1], "trec": [1]}), (B, {"lcc": [1]})):
        store(tmp_path, info, scores, rows=lambda index: {"kv_bytes": 100 + 900 * index})
    [results] = load_runs(tmp_path)
    assert ratio_of_bytes(results, A.key, B.key) == 1
    assert [mean_of_subsets(results, info.key, "kv_bytes") for info in (A, B)] == [325, None]


def test_a_budget_of_one_cell_has_no_verdict_and_cells_without_a_budget_have_one(tmp_path):
    for info in (A, CellInfo("B"), CellInfo("C")):
        store(tmp_path, info, {"lcc": [1, 0]}, kl=0.1)
    [results] = load_runs(tmp_path)
    assert verdicts(*(Analysis(results, BOOTSTRAP, measure) for measure in ("score", "kl"))) == [
        "Here B and C tie for the best score; B and C tie for the best KL."
    ]


def test_a_cells_own_interval_keeps_to_its_measures_range_and_to_its_contexts(tmp_path):
    def rows(index):
        return {"context_hash": f"c{index // 10}", "kl": [0.01, 0.02, 150][index // 10]}

    store(tmp_path, A, {"lcc": np.repeat([0.1, 0.2, 0.99], 10)}, rows=rows)
    score, kl = (Analysis(load_runs(tmp_path)[0], BOOTSTRAP, name).estimates[A.key].average for name in ("score", "kl"))
    assert (score.low, score.high, kl.low) == (0, 100, 0) and kl.high > 200


@pytest.mark.parametrize(
    ("scores", "ending"),
    [
        ([0.6], "but a subset has one record, which is too few to tell that from noise."),
        ([0.9, 0.1, 0.5001], "which is within noise (no practical run would settle it)."),
    ],
)
def test_a_lead_that_cannot_be_settled(scores, ending, tmp_path):
    store(tmp_path, A, {"lcc": scores})
    store(tmp_path, B, {"lcc": [0.5] * len(scores)})
    assert verdict_of(tmp_path).endswith(ending)
