"""A run's estimates and comparisons for one measure, each computed once."""

import itertools
import math
import statistics
from functools import cached_property

import numpy as np

from kvc_eval.report.results import Results
from kvc_eval.report.statistics.bootstrap import Bootstrap, Estimate, Estimates
from kvc_eval.report.statistics.significance import Gap, holm

MIB = 1 << 20
SCORE_RANGE = (0.0, 100.0)


def mean_of_subsets(results: Results, cell: str, measure: str) -> float | None:
    """None unless the cell has the measure in every subset of its table."""
    values = results.values(cell, measure)
    return statistics.fmean(s.mean() for s in values.values()) if len(values) == len(results.subsets) else None


class Analysis:
    def __init__(self, results: Results, bootstrap: Bootstrap, measure: str = "score") -> None:
        self.results, self.bootstrap, self.measure = results, bootstrap, measure
        self.values = {cell: found for cell in results.order if (found := results.values(cell, measure))}
        limits = SCORE_RANGE if measure == "score" else (0.0, math.inf)
        self.estimates = {cell: bootstrap.estimate(values, limits) for cell, values in self.values.items()}
        self.rivals = {cell: rival for cell in self.values if (rival := self._best_other(cell))}
        self.against_rival = {c: bootstrap.difference(self.values[c], self.values[r]) for c, r in self.rivals.items()}
        full = results.full if measure == "score" else None
        compared = [cell for cell in self.values if cell != full] if full in self.values else []
        self.against_full = {c: bootstrap.difference(self.values[c], self.values[full or ""]) for c in compared}

    def average(self, estimates: Estimates | None) -> Estimate | None:
        """Only over all of the table's subsets."""
        return estimates.average if estimates and len(estimates.by_subset) == len(self.results.subsets) else None

    @cached_property
    def rankings(self) -> dict[str, list[str]]:
        """By budget: the cells that have an average, the best first. The full cache is in none."""
        sign, ranked = -1 if self.measure == "score" else 1, dict[str, list[str]]()
        means = {cell: sign * e.mean for cell, all_of in self.estimates.items() if (e := self.average(all_of))}
        for cell in (cell for cell in means if cell != self.results.full):
            ranked.setdefault(self.results.cells[cell].budget, []).append(cell)
        return {budget: sorted(cells, key=lambda cell: means[cell]) for budget, cells in ranked.items()}

    @cached_property
    def gaps(self) -> dict[tuple[str, str], Gap]:
        """Every pair of one budget, the better first, and each cell against the full cache.

        A leader is picked after the fact, so all of these count as looked at.
        """
        records = self.results.records
        aligned = {
            c: [v[s].reindex(records[s]).to_numpy(float) for s in v]
            for c, v in self.values.items()
            if len(v) == len(records)
        }
        pairs = [pair for cells in self.rankings.values() for pair in itertools.combinations(cells, 2)]
        pairs += [(cell, self.results.full or "") for cell in self.against_full]
        found = {}
        for first, second in (pair for pair in pairs if aligned.keys() >= {*pair}):
            differences = [gap[~np.isnan(gap)] for gap in map(np.subtract, aligned[first], aligned[second])]
            if all(map(len, differences)):
                found[first, second] = Gap.of(differences)
        return found

    def adjusted_p(self, first: str, second: str | None) -> float | None:
        return self._adjusted.get((first, second or ""), self._adjusted.get((second or "", first)))

    @cached_property
    def _adjusted(self) -> dict[tuple[str, str], float]:
        return holm({pair: gap.p for pair, gap in self.gaps.items()})

    def _best_other(self, cell: str) -> str | None:
        others = self.rankings.get(self.results.cells[cell].budget, []) if cell != self.results.full else []
        return next((other for other in others if other != cell), None)
