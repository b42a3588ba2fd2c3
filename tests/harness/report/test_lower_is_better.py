"""The report of a run that measures likelihood: tokens are pooled, and lower is better."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from kvc_eval.report.cached import load_runs
from kvc_eval.report.page.chapters import run_chapter
from kvc_eval.report.statistics.bootstrap import Bootstrap
from kvc_eval.report.tables.latex import to_latex
from kvc_eval.tasks.likelihood import stored_fields

from made_up_runs import cell, store

FULL, GOOD, BAD = cell("full"), cell("h2o", 128), cell("snapkv", 128)
TOKENS = {"hotpotqa": [1, 3, 12, 2, 7, 9, 1, 4], "2wikimqa": [20, 5, 9, 30], "lcc": [2, 6, 1, 8]}
ADDED = {FULL.key: 0, GOOD.key: 0.1, BAD.key: 0.5}


def losses(info, subset, index):
    """Short answers are the hard ones, and a compression harms the first tokens most."""
    count = TOKENS[subset][index]
    return [1 + 4 / count + ADDED[info.key] * (1 + index % 2 / 9 + 1 / (1 + place)) for place in range(count)]


def loss(info, *subsets):
    return np.mean([x for s in subsets or TOKENS for index in range(len(TOKENS[s])) for x in losses(info, s, index)])


def stored(folder, lacking=(), **settings):
    for info in (FULL, GOOD, BAD):
        for subset, counts in TOKENS.items():

            def row(index, info=info, subset=subset):
                return {"score": None} | stored_fields([-x for x in losses(info, subset, index)])

            present = [None if (info, subset, index) in lacking else 0 for index in range(len(counts))]
            store(folder, info, {subset: present}, rows=row, metric="likelihood", **settings)


def chapter_of(folder):
    chapter = run_chapter(load_runs(folder)[0], Bootstrap(), with_text=True)
    return chapter, {table.name: table for table in chapter.tables}, {f.name: f for f in chapter.figures}


def test_tables_verdicts_and_figures(tmp_path, kvc_command):
    stored(tmp_path / "raw")
    chapter, tables, figures = chapter_of(tmp_path / "raw")
    for row, info in zip(tables["scores"].rows, (FULL, GOOD, BAD), strict=True):
        expected = [*(loss(info, subset) for subset in TOKENS), loss(info)]
        assert [value.number for value in row.values[:4]] == pytest.approx(np.exp(expected))
        assert [value.bold for value in row.values[:4]] == [info is GOOD] * 4
    assert rf"\textbf{{{math.exp(loss(GOOD)):.3f}}}" in to_latex(tables["scores"])
    by_category = tables["scores-by-category"].rows[1].values[0]
    assert by_category.bold and by_category.number == pytest.approx(math.exp(loss(GOOD, "hotpotqa", "2wikimqa")))
    pooled, minus_full, rival, minus_rival, _ = tables["differences"].rows[2].values
    assert pooled.low < pooled.number == pytest.approx(math.exp(loss(BAD))) and pooled.number < pooled.high
    assert 0 < minus_full.low < minus_full.number == pytest.approx(loss(BAD) - loss(FULL)) and minus_full.bold
    assert (rival.words, minus_rival.number) == ("H2O", pytest.approx(loss(BAD) - loss(GOOD)))
    lead = f"{loss(BAD) - loss(GOOD):.4f}"
    assert chapter.verdicts == [f"At C=128, H2O leads SnapKV in loss by {lead}, which is beyond noise."]
    assert chapter.losses["SnapKV C=128"][0].score == pytest.approx(math.exp(6), rel=0.01)
    assert figures["perplexity-by-bytes"].panels[0].frontier == [(16, pytest.approx(math.exp(loss(GOOD))))]

    line = figures["added-loss-by-position"].panels[0].lines[1]
    records = [(subset, index) for subset, counts in TOKENS.items() for index in range(len(counts))]
    gaps = [np.subtract(losses(BAD, *record), losses(FULL, *record)) for record in records]
    spans = [(0, 1), (1, 2), (2, 4), (4, 8), (8, 16), (16, 30)]
    assert line.y == pytest.approx([np.concatenate([gap[a:b] for gap in gaps]).mean() for a, b in spans])

    kvc_command("cache", tmp_path / "raw", "--out", tmp_path / "cached")
    cached, *_ = chapter_of(tmp_path / "cached")
    assert (cached.tables, cached.figures) == (chapter.tables, chapter.figures)


def test_a_missing_row_is_left_out_of_both_sides(tmp_path):
    stored(tmp_path, lacking=[(BAD, "2wikimqa", 3)])
    _, tables, figures = chapter_of(tmp_path)
    shared = [
        (s, index) for s, counts in TOKENS.items() for index in range(len(counts)) if (s, index) != ("2wikimqa", 3)
    ]
    gap = np.concatenate([np.subtract(losses(BAD, *record), losses(FULL, *record)) for record in shared]).mean()
    minus_full = tables["differences"].rows[2].values[1]
    assert minus_full.fewer_records and minus_full.number == pytest.approx(gap)
    assert figures["loss-by-position"].panels[0].lines[2].label == "SnapKV*"


def test_a_pooled_interval_is_scipys_for_a_ratio():
    generator = np.random.default_rng(0)
    values, weights = generator.normal(3, 1, 600), generator.integers(1, 30, 600).astype(float)
    halves = [{"a": pd.Series(column[:100]), "b": pd.Series(column[100:])} for column in (values, weights)]
    found = Bootstrap().estimate(halves[0], weights=halves[1]).average
    expected = stats.bootstrap(
        (values * weights, weights), lambda s, w, axis: s.sum(axis) / w.sum(axis), paired=True, n_resamples=3000, rng=0
    ).confidence_interval
    assert found.mean == pytest.approx(np.average(values, weights=weights))
    assert (found.low, found.high) == pytest.approx(tuple(expected), abs=0.01)


def test_a_score_is_not_compared_with_a_loss(tmp_path, kvc_command):
    stored(tmp_path / "results")
    store(tmp_path / "results", cell("tova", 128), {"lcc": [1, 0]})
    arguments = tmp_path / "results", "--out", tmp_path / "out", "--compare", "tova@128", "h2o@128"
    assert "one has scores, and the other perplexities" in kvc_command("report", *arguments, fails=True)
