"""The README and the page on the committed results give the figures that `results/cached` holds.

Means are computed here, from the rows. Intervals are the report's, whose statistics have tests of their own.
"""

import dataclasses
import math
import re
import shlex
from collections import Counter

import pandas as pd
import pytest

import kvc_eval
from kvc_eval.commands.launch import compose
from kvc_eval.report.cached import load_runs
from kvc_eval.report.page.chapters import comparisons_chapter
from kvc_eval.report.statistics.bootstrap import Bootstrap
from kvc_eval.report.statistics.significance import LEVEL, holm
from kvc_eval.report.tables.terminal import run_in_terminal
from kvc_eval.running.cells import build_cells

from support import ROOT

CACHED = ROOT / "results/cached"
README, PAGE = ((ROOT / name).read_text() for name in ("README.md", "docs/reference/results.md"))
RUN_KEYS = {"table2": "bde98140d4", "families": "6e61eaea8f", "turns": "e0d6598f2d", "perplexity": "24eede398b"}
QUANTISED_KVZIP = "kvzip(codec=kivi(bits=4))@128"


class Run:
    def __init__(self, rows, results):
        self.rows, self.results = rows, results
        self.cells = rows["method"] + rows["budget"].str.replace("C=", "@")

    def of(self, cell):
        assert (self.cells == cell).any(), cell
        return self.rows[self.cells == cell]

    def mean(self, cell, column):
        return self.of(cell).groupby("dataset")[column].mean().mean()

    def score(self, cell):
        return 100 * self.mean(cell, "score")

    def perplexity(self, cell):
        return math.exp(-self.of(cell)["log_prob"].sum() / self.of(cell)["scored_tokens"].sum())

    def mib(self, cell):
        """As in a 16-bit run. These runs are in float32."""
        rows = self.of(cell)
        return rows["kv_bytes_16bit"].fillna(rows["kv_bytes"] / 2).mean() / 2**20

    def gaps(self, first, second):
        """As `kvc report --compare` gives them: in the run's own measure, and then in any KL."""
        return comparisons_chapter([[first, second]], [self.results], Bootstrap(0)).tables[0].rows[-1].values


@pytest.fixture(scope="module")
def runs():
    rows, by_key = kvc_eval.load(CACHED), {results.run.key: results for results in load_runs(CACHED)}
    return {name: Run(rows[rows["run"] == key], by_key[key]) for name, key in RUN_KEYS.items()}


def section(page, heading):
    return re.search(rf"^## {heading}\n(.*?)(?=^## |\Z)", page, re.DOTALL | re.MULTILINE)[1]


def table_in(text):
    """Its rows below the head, without backticks."""
    lines = [line for line in text.replace("`", "").splitlines() if line.startswith("|")]
    assert len(lines) > 2
    return [[entry.strip() for entry in line.strip("|").split("|")] for line in lines[2:]]


def decimals_in(text):
    return set(re.findall(r"(?<![\w.-])[+-]?\d+\.\d+(?![\w.]\d|B)", re.sub(r"\]\([^)]*\)", "]", text)))


def test_the_readme_shows_the_example_and_the_table_that_its_command_gives(runs, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.syspath_prepend(ROOT)
    blocks = dict(reversed(re.findall(r"```(\w+)\n(.*?)```", README, re.DOTALL)))  # the first of each language
    assert (ROOT / "examples/key_norm.py").read_text().endswith(blocks["python"]) and blocks["python"].count("\n") == 10
    [command] = re.findall(r"kvc run (.*)", blocks["sh"].replace("\\\n", " "))
    config, _ = compose(shlex.split(command))
    cells, results = {cell.key: cell for cell, _ in build_cells(config)}, runs["families"].results
    assert all(results.cells[key].source == cell.source for key, cell in cells.items()), "the example was edited"
    assert {name: len(ids) for name, ids in results.records.items()} == dict.fromkeys(config.subsets, config.limit)
    measures = {key: found for key, found in results.measures.items() if key[0] in cells}
    shown = dataclasses.replace(results, cells=cells, measures=measures, notices={}, findings={})
    assert blocks["text"].count("\n") > len(cells) and blocks["text"] in run_in_terminal(shown)


def test_each_figure_in_the_readme_is_from_the_results_or_from_the_timings(runs):
    ruler, turns, text = runs["families"], runs["turns"], runs["perplexity"]
    claims = [
        f"scores {ruler.score('kvc-replay@128'):.1f} where the full cache scores {ruler.score('full'):.1f}",
        f"in {ruler.mib('kvc-replay@128'):.1f} MiB of its {ruler.mib('full'):.1f}",
        f"The best other method in that space scores {ruler.score(QUANTISED_KVZIP):.1f}",
        f"answers {turns.score('kvc-replay@128'):.1f}% of the questions",
        f"where the full cache answers {turns.score('full'):.1f}%",
        f"perplexity from {text.perplexity('full'):.1f} to {text.perplexity('kvc-replay@128'):.1f}",
    ]
    prose = " ".join(section(README, "Measured here").split())
    assert [claim for claim in claims if claim not in prose] == []
    assert re.search(rf"^Full Cache .* {ruler.mib('full'):.2f} ", README, re.MULTILINE), "its table counts alike"
    rivals = {cell for cell in set(ruler.cells) if cell != "kvc-replay@128" and ruler.mib(cell) < 6}
    assert max(rivals, key=ruler.score) == QUANTISED_KVZIP
    timings = (ROOT / "docs/reference/performance.md").read_text()
    assert decimals_in(prose) - decimals_in(" ".join(claims)) <= decimals_in(timings)


def ordering_rows(run, pairs):
    published = pd.read_csv(ROOT / "results/paper/tables.csv").query("table == 2")
    names = published["method"] + published["cache_size"].map(lambda size: "" if math.isnan(size) else f"@{size:.0f}")
    averages = dict(zip(names, published["printed_average"], strict=True))
    gaps = {pair: dict(zip(("score", "KL"), run.gaps(*pair), strict=True)) for pair in pairs}
    adjusted = holm({(pair, measure): gap.p for pair in pairs for measure, gap in gaps[pair].items()})
    for (first, second), found in gaps.items():
        assert averages[first] > averages[second]
        assert found["score"].number == pytest.approx(run.score(first) - run.score(second))
        assert found["KL"].number == pytest.approx(run.mean(first, "kl") - run.mean(second, "kl"))
        is_better = {"score": found["score"].number > 0, "KL": found["KL"].number < 0}
        settled = [measure for measure in found if adjusted[(first, second), measure] < LEVEL]
        verdict = ", ".join(f"{'holds' if is_better[measure] else 'reversed'} in {measure}" for measure in settled)
        lead = f"{averages[first] - averages[second]:+.2f}"
        yield [first, second, lead, found["score"].text, found["KL"].text, verdict or "not settled"]


def test_the_papers_orderings_are_judged_as_the_page_says(runs):
    shown = table_in(section(PAGE, "The paper's Table 2"))
    assert shown == list(ordering_rows(runs["table2"], [tuple(row[:2]) for row in shown]))
    count = Counter(row[-1] for row in shown)
    held, turned, unsettled = count["holds in KL"], count["reversed in KL"], count["not settled"]
    assert held + turned + unsettled == len(shown), "the README says that scores settle none"
    summary = rf"Of {len(shown)} orderings [^,]*, {held} hold here, {turned} are reversed and {unsettled} are not"
    assert re.search(summary, README)


def family_row(runs, cell):
    def entry(name, figure):
        return figure(runs[name]) if (runs[name].cells == cell).any() else ""

    def on_turns(run, is_first):
        rows = run.of(cell)
        return f"{100 * rows[(rows['turn'] == 0) == is_first]['score'].mean():.1f}"

    return [
        cell,
        entry("families", lambda run: f"{run.score(cell):.1f}"),
        entry("turns", lambda run: on_turns(run, True)),
        entry("turns", lambda run: on_turns(run, False)),
        entry("perplexity", lambda run: f"{run.perplexity(cell):.2f}"),
    ]


def test_the_other_runs_are_as_the_page_says(runs):
    text = section(PAGE, "A context that is compressed once")
    shown = table_in(text)
    assert shown == [family_row(runs, row[0]) for row in shown]
    leads = [
        runs[name].gaps("kvc-replay@128", other)[0].text
        for name, other in [("families", QUANTISED_KVZIP), ("turns", "kvc-compact@128"), ("perplexity", "snapkv@128")]
    ]
    assert re.findall(r"[+-][\d.]+ \[[^]]*\]", " ".join(text.split())) == leads


@pytest.mark.parametrize("name", RUN_KEYS)
def test_a_run_is_whole_and_is_its_experiment(name, runs):
    config, _ = compose([f"experiment=cpu-{name}"])
    run = runs[name]
    assert {cell.key for cell, _ in build_cells(config)} <= set(run.rows["cell"])
    assert set(run.rows.groupby(["cell", "dataset"])["_id"].nunique()) == {config.limit}
    assert (ROOT / "plots" / run.results.name / "scores.csv").is_file()


def test_the_committed_plots_and_results_stay_under_15_mb():
    files = [*(ROOT / "plots").rglob("*"), *CACHED.rglob("*"), *(ROOT / "results/paper").glob("*")]
    assert 1e6 < sum(path.stat().st_size for path in files if path.is_file()) < 15e6
