"""Many runs with a known truth go through the report's own path, from stored rows to its tables and sentences.

`make test-statistics` simulates enough runs to hold the promise to a few points. `make test` simulates a few, of one
design that has every difficulty, and its bounds are as much wider as chance then needs.
"""

import os
import re
from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy import stats

from kvc_eval.report.measured import measured_runs
from kvc_eval.report.statistics.analysis import Analysis
from kvc_eval.report.statistics.bootstrap import Bootstrap
from kvc_eval.report.statistics.verdicts import verdicts
from kvc_eval.report.tables.scores import summary_table
from kvc_eval.store.identity import CellInfo, RunInfo
from kvc_eval.store.reader import StoredCell, row_key

from made_up_runs import PAPERS_SETTINGS

THOROUGH = "KVC_SIMULATED_RUNS" in os.environ
RUNS = int(os.environ.get("KVC_SIMULATED_RUNS", 40))
BOOTSTRAP = Bootstrap()


@dataclass(frozen=True)
class Design:
    subsets: tuple[tuple[int, ...], ...]  # for each, the number of questions on each of its contexts
    same_contexts: bool = False  # whether the subsets ask about the same documents
    missing: float = 0.0  # the share of its records that each compressed cell lacks
    samples: int = 1
    right_or_wrong: bool = False
    level: float = 0.0  # of the true scores, in standard deviations


DESIGNS = {
    "everything": Design(((2, 4) * 6, (3,) * 12, (1,) * 20), same_contexts=True, missing=0.1, samples=2),
    "independent records": Design(((1,) * 40,) * 3),
    "many small subsets": Design(((1,) * 5,) * 8),
    "ten contexts of twenty questions": Design(((20,) * 10,)),
    "contexts of unequal size": Design(((1, 1, 2, 2, 3, 3, 5, 5, 8, 8, 12, 12, 20, 30),)),
    "subsets that share their contexts": Design(((4,) * 12,) * 3, same_contexts=True),
    "missing records": Design(((1,) * 30,) * 2, missing=0.3),
    "samples": Design(((1,) * 30,), samples=4, right_or_wrong=True),
    "nearly always right": Design(((1,) * 30,), right_or_wrong=True, level=1.5),
    "right or wrong on shared contexts": Design(((5,) * 20,) * 2, right_or_wrong=True, level=0.5),
}
designs = pytest.mark.parametrize("name", DESIGNS if THOROUGH else ["everything"])


@dataclass
class CellInMemory(StoredCell):
    rows: dict = field(default_factory=dict)

    def subsets(self):
        return list(self.rows)

    def predictions(self, subset):
        return self.rows[subset]


def true_score(design, skill):
    """The noise of `simulated_run` is a standard normal."""
    quality = design.level + skill
    return 100 * stats.norm.cdf(quality) if design.right_or_wrong else 50 + 10 * quality


def simulated_run(design, skills, generator):
    """`skills` is by method. A fifth of the variance of a difference is its context's."""
    settings = PAPERS_SETTINGS | ({"sampling": {"temperature": 1}} if design.samples > 1 else {})
    run = RunInfo(settings, "simulated")
    cells = [CellInMemory(run, CellInfo(method, None if method == "full" else 64)) for method in skills]

    def effects(count):  # [cells, count]: half is common to the cells, and pairing removes it
        return (generator.normal(size=count) + generator.normal(size=(len(cells), count))) / np.sqrt(2)

    documents = effects(max(map(len, design.subsets)))
    for number, sizes in enumerate(design.subsets):
        contexts = np.repeat(range(len(sizes)), sizes)
        of_contexts = (documents if design.same_contexts else effects(len(sizes)))[:, contexts]
        of_records = np.sqrt(0.2) * of_contexts + np.sqrt(0.6) * effects(len(contexts))
        noise = of_records[..., None] + np.sqrt(0.2) * generator.normal(size=(*of_records.shape, design.samples))
        for stored, own_noise in zip(cells, noise, strict=True):
            quality = design.level + skills[stored.cell.method] + own_noise
            scores = (quality > 0).astype(float) if design.right_or_wrong else 0.5 + 0.1 * quality
            present = generator.random(len(contexts)) >= (0 if stored.cell.method == "full" else design.missing)
            stored.rows[f"subset {number}"] = {
                row_key(str(record), sample): {
                    "_id": str(record),
                    "record_hash": "0",
                    "pred": "words",
                    "sample": sample,
                    "score": scores[record, sample],
                    "context_hash": f"{0 if design.same_contexts else number}-{contexts[record]}",
                }
                for record in np.flatnonzero(present)
                for sample in range(design.samples)
            }
    [results] = measured_runs(cells)
    return Analysis(results, BOOTSTRAP)


def most_by_chance(trials, rate):
    return stats.binom.ppf(0.999, trials, rate)


@designs
@pytest.mark.slow
def test_intervals_cover_95_in_100_and_equal_methods_are_told_apart_in_5(name):
    design, generator = DESIGNS[name], np.random.default_rng(0)
    skills = dict.fromkeys(["full", "a", "b", "c", "d", "e"], 0.0)
    truth, misses, false_findings = true_score(design, 0.0), [], 0
    for _ in range(RUNS):
        analysis = simulated_run(design, skills, generator)
        rows = summary_table(analysis).rows[1:]
        scores, differences = ([row.values[column] for row in rows] for column in (0, 1))
        misses.append([[not v.low <= truth <= v.high for v in scores], [not v.low <= 0 <= v.high for v in differences]])
        bold = any(value.bold for row in rows for value in row.values)
        false_findings += bold or "is beyond noise" in " ".join(verdicts(analysis))
    missed = np.mean(misses, axis=(0, 2))
    print(f"{name}: scores {1 - missed[0]:.3f}, differences {1 - missed[1]:.3f}, false {false_findings / RUNS:.3f}")
    # A run's five intervals are correlated, and count as two. Too wide an interval is a fault too.
    assert missed.max() <= most_by_chance(2 * RUNS, 0.06) / (2 * RUNS) and missed.min() > 0.01
    assert false_findings <= most_by_chance(RUNS, 0.05)


@designs
@pytest.mark.slow
def test_the_named_leader_is_the_true_one(name):
    design, generator, runs = DESIGNS[name], np.random.default_rng(1), RUNS // 5
    skills, named = {"a": -2.0, "b": 0.0, "c": -1.8}, []
    for _ in range(runs):
        [verdict] = verdicts(simulated_run(design, skills, generator))
        named += re.findall(r"(\w) leads .* is beyond noise", verdict)
    assert set(named) == {"b"} and len(named) >= 0.8 * runs
