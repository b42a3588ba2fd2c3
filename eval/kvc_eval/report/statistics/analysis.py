"""A run's estimates and comparisons for one measure, each computed once."""

import itertools
import math
import statistics
from functools import cached_property, partial

import numpy as np

from kvc_eval.report.measure import BY_NAME, KL, Measure
from kvc_eval.report.results import Results
from kvc_eval.report.statistics.bootstrap import Bootstrap, BySubset, Estimate, Estimates
from kvc_eval.report.statistics.significance import TIE, Gap, holm
from kvc_eval.report.statistics.spread import ByContext, Spread, context_names

MIB = 1 << 20
SAME_BYTES = 1.02  # a ratio up to this is no difference


def mean_of_subsets(results: Results, cell: str, measure: str) -> float | None:
    """None unless the cell has the measure in every subset of its table."""
    values = results.values(cell, measure)
    return statistics.fmean(s.mean() for s in values.values()) if len(values) == len(results.subsets) else None


def overall_mean(results: Results, measure: Measure, values: BySubset) -> float:
    """The mean of the subsets' means, or the weighted mean of all their records."""
    if (weights := results.weights(measure)) is None:
        return statistics.fmean(series.mean() for series in values.values())
    counts = [weights[subset].reindex(series.index) for subset, series in values.items()]
    return float(np.average(np.concatenate(list(values.values())), weights=np.concatenate(counts)))


def ratio_of_bytes(results: Results, cell: str, other: str, measure: str | None = None) -> float | None:
    """Over the records that both have. The default measure is the bytes held."""
    own, theirs = (results.values(key, measure or results.size_measure) for key in (cell, other))
    pairs = [own[subset].align(theirs[subset], join="inner") for subset in own if subset in theirs]
    means = [(first.mean(), second.mean()) for first, second in pairs if len(first)]
    total = sum(second for _, second in means)
    return sum(first for first, _ in means) / total if total else None


class Analysis:
    def __init__(self, results: Results, bootstrap: Bootstrap, measure: str | None = None) -> None:
        """The default measure is the run's own."""
        self.results, self.bootstrap = results, bootstrap
        self.measure = BY_NAME[measure] if measure else results.measure
        self.values = {cell: found for cell in results.order if (found := results.values(cell, measure))}
        self._weights = results.weights(self.measure)

    @cached_property
    def estimates(self) -> dict[str, Estimates]:
        known = self.measure.limits, self.results.contexts, self._weights
        return {cell: self.bootstrap.estimate(values, *known) for cell, values in self.values.items()}

    @cached_property
    def against_full(self) -> dict[str, Estimates]:
        return {cell: self._difference(cell, full) for cell, full in self._pairs_with_full}

    @cached_property
    def against_rival(self) -> dict[str, Estimates]:
        return {cell: self._difference(cell, rival) for cell, rival in self.rivals.items()}

    def average(self, estimates: Estimates | None) -> Estimate | None:
        """Only over all of the table's subsets."""
        return estimates.average if estimates and len(estimates.by_subset) == len(self.results.subsets) else None

    @cached_property
    def gaps(self) -> dict[tuple[str, str], Gap]:
        """Every pair of one budget or of `no_larger`, and each cell against the full cache.

        A pair must share records in every subset. A leader is picked after the fact, so all count as looked at.
        """
        records = self.results.records
        contexts = [context_names(self.results.contexts, subset, names) for subset, names in records.items()]

        def align(values: BySubset) -> list[np.ndarray]:
            return [values[subset].reindex(names).to_numpy(float) for subset, names in records.items()]

        aligned = {cell: align(values) for cell, values in self.values.items() if len(values) == len(records)}
        weights = align(self._weights) if self._weights else [np.ones(len(names)) for names in contexts]
        pairs = [pair for cells in self._by_budget.values() for pair in itertools.combinations(cells, 2)]
        for cell, others in self.no_larger.items():
            pairs += [(cell, other) for other in others if (other, cell) not in pairs]
        found = {}
        for first, second in (pair for pair in pairs + self._pairs_with_full if aligned.keys() >= {*pair}):
            differences = list(map(np.subtract, aligned[first], aligned[second]))
            shared = [~np.isnan(difference) for difference in differences]
            if all(map(np.any, shared)):
                columns = zip(differences, contexts, weights, shared, strict=True)
                parts = [ByContext.of(d[both], names[both], counts[both]) for d, names, counts, both in columns]
                found[first, second] = Gap.of(Spread([ByContext.pooled(parts)] if self._weights else parts))
        return found

    def gap(self, first: str, second: str) -> Gap | None:
        """In whichever order it was taken: `lead` has the sign."""
        return self.gaps.get((first, second)) or self.gaps.get((second, first))

    def lead(self, first: str, second: str) -> float:
        """How much better the first is on the records that both have. It is 0 if they cannot be compared."""
        sign = self.measure.sign
        if (first, second) in self.gaps:
            return sign * self.gaps[first, second].mean
        return -sign * self.gaps[second, first].mean if (second, first) in self.gaps else 0.0

    def adjusted_p(self, first: str, second: str | None) -> float | None:
        return self._adjusted.get((first, second or ""), self._adjusted.get((second or "", first)))

    @cached_property
    def rankings(self) -> dict[str, list[str]]:
        """By budget: its cells, the best first. The full cache is in none, nor is a codec alone."""
        return {budget: self._ranked(cells) for budget, cells in self._by_budget.items()}

    @cached_property
    def no_larger(self) -> dict[str, list[str]]:
        """For each codec alone, in place of the cells of its budget: the others that hold no more bytes."""
        results, cells = self.results, [cell for cell in self.values if cell != self.results.full]
        return {
            cell: [c for c in cells if c != cell and (ratio_of_bytes(results, c, cell) or math.inf) <= SAME_BYTES]
            for cell in cells
            if results.cells[cell].is_codec_alone
        }

    @cached_property
    def rivals(self) -> dict[str, str]:
        """For each cell, the best other one of its budget: where there is a choice, one with records in common."""
        rivals = {}
        for cell in (cell for cell in self.values if cell != self.results.full):
            if cell in self.no_larger:
                others = sorted(self.no_larger[cell], key=partial(self.lead, cell))
            else:
                others = [other for other in self.rankings[self.results.budget(cell)] if other != cell]
            if others:
                rivals[cell] = next((other for other in others if self.gap(cell, other)), others[0])
        return rivals

    @cached_property
    def _adjusted(self) -> dict[tuple[str, str], float]:
        return holm({pair: gap.p for pair, gap in self.gaps.items()})

    @cached_property
    def _by_budget(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for cell in (cell for cell in self.values if cell != self.results.full and cell not in self.no_larger):
            found.setdefault(self.results.budget(cell), []).append(cell)
        return found

    @cached_property
    def _pairs_with_full(self) -> list[tuple[str, str]]:
        full = self.results.full
        if full is None or full not in self.values or self.measure is KL:
            return []
        return [(cell, full) for cell in self.values if cell != full]

    def _ranked(self, cells: list[str]) -> list[str]:
        """By the pairs that each wins and loses: averages over different records would favour the easier records."""

        def standing(cell: str) -> tuple[bool, int, int]:
            leads = [self.lead(cell, other) for other in cells if self.gap(cell, other)]
            return not leads, sum(lead < -TIE for lead in leads), -sum(lead > TIE for lead in leads)

        return sorted(cells, key=standing)

    def _difference(self, first: str, second: str) -> Estimates:
        return self.bootstrap.difference(self.values[first], self.values[second], self.results.contexts, self._weights)
