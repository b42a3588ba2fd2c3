"""Seeded 95% bootstrap intervals over contexts, for each subset and for their plain mean or their pool."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from kvc_eval.report.statistics.significance import LEVEL, TIE, Gap
from kvc_eval.report.statistics.spread import ByContext, Contexts, Spread, context_names

RESAMPLES = 2000
_CACHED_BYTES = 1 << 26
_TAILS = (LEVEL / 2, 1 - LEVEL / 2)
_ANY_NUMBER = (-math.inf, math.inf)
BySubset = Mapping[str, pd.Series]  # each by record


@dataclass(frozen=True)
class Estimate:
    mean: float
    low: float | None  # None where a subset has a single context
    high: float | None
    records: int
    p: float | None = None  # of a paired difference, before any correction

    def covers(self, value: float) -> bool | None:
        return None if self.low is None or self.high is None else round(self.low, 2) <= value <= round(self.high, 2)


@dataclass(frozen=True)
class Estimates:
    by_subset: dict[str, Estimate]
    average: Estimate | None


class Bootstrap:
    """Contexts are drawn whole, within their subset. Cells with the same records get the same draws."""

    def __init__(self, seed: int = 0) -> None:
        self.seed = seed
        self._counts: dict[tuple[str, int], np.ndarray] = {}

    def estimate(
        self,
        values: BySubset,
        limits: tuple[float, float] = _ANY_NUMBER,
        contexts: Contexts | None = None,
        weights: BySubset | None = None,
    ) -> Estimates:
        """`limits` is the range that the true mean must lie in. With `weights`, the average pools the subsets."""
        return self._estimates(values, limits, contexts or {}, weights, paired=False)

    def difference(
        self, first: BySubset, second: BySubset, contexts: Contexts | None = None, weights: BySubset | None = None
    ) -> Estimates:
        """Paired: over the records that both have."""
        gaps = {subset: (first[subset] - second[subset]).dropna() for subset in first if subset in second}
        shared = {subset: gap for subset, gap in gaps.items() if len(gap)}
        return self._estimates(shared, _ANY_NUMBER, contexts or {}, weights, paired=True)

    def _estimates(
        self, values: BySubset, limits: tuple[float, float], contexts: Contexts, weights: BySubset | None, paired: bool
    ) -> Estimates:
        numbers = {subset: series.to_numpy(dtype=float) for subset, series in values.items()}
        gathered = {}
        for subset, series in values.items():
            names = context_names(contexts, subset, series.index.tolist())
            counts = weights[subset].reindex(series.index).to_numpy(float) if weights else None
            gathered[subset] = ByContext.of(numbers[subset], names, counts)
        errors = {s: self._errors(s, found.pulls) for s, found in gathered.items() if len(found.names) > 1}
        bounded = math.isfinite(limits[1] - limits[0])
        right_or_wrong = {subset for subset in values if bounded and np.isin(numbers[subset], limits).all()}

        def over(*subsets: str) -> Estimate:
            parts, pools = [gathered[subset] for subset in subsets], bool(weights) and len(subsets) > 1
            spread = Spread([ByContext.pooled(parts)] if pools else parts)
            estimate = Estimate(spread.mean, None, None, spread.records, Gap.of(spread).p if paired else None)
            if not spread.is_known:
                return estimate
            if right_or_wrong.issuperset(subsets):
                low, high = _wilson(spread, *limits)
            elif pools or spread.crosses_subsets:
                low, high = _percentiles(spread, self._errors("", spread.pulls))
            else:
                low, high = _percentiles(spread, np.mean([errors[subset] for subset in subsets], axis=0))
            return replace(estimate, low=max(low, limits[0]), high=min(high, limits[1]))

        return Estimates({subset: over(subset) for subset in values}, over(*values) if values else None)

    def _errors(self, subset: str, pulls: np.ndarray) -> np.ndarray:
        """[RESAMPLES]: how far each resample moves the mean."""
        size = len(pulls)
        if (subset, size) not in self._counts:
            if sum(counts.size for counts in self._counts.values()) > _CACHED_BYTES:
                self._counts.clear()
            generator = np.random.default_rng([self.seed, zlib.crc32(subset.encode()), size])
            draws = (np.bincount(generator.integers(size, size=size), minlength=size) for _ in range(RESAMPLES))
            self._counts[subset, size] = np.fromiter(draws, (np.uint8, size), RESAMPLES)
        return np.einsum("rn,n->r", self._counts[subset, size], pulls)


def _percentiles(spread: Spread, errors: np.ndarray) -> tuple[float, float]:
    """Widened from the normal's quantile to Student's, as the spread is itself estimated (Hesterberg 2015).

    A skew may lengthen one side. It never shortens the other, as among a few contexts it is mostly chance.
    """
    student = special.stdtrit(spread.freedom, _TAILS[1])
    below, above = np.quantile(errors, _TAILS) * student / special.ndtri(_TAILS[1])
    least = student * spread.error
    return float(spread.mean + min(below, -least)), float(spread.mean + max(above, least))


def _wilson(spread: Spread, wrong: float, right: float) -> tuple[float, float]:
    """Wilson's interval, at the number of independent answers that would have this error (Korn and Graubard 1998).

    Resampling cannot serve here: of ten right answers, it would say that the next is certain to be right.
    """
    scale = right - wrong
    share, error = (spread.mean - wrong) / scale, spread.error / scale
    answers = share * (1 - share) / error**2 if error > TIE else spread.contexts
    weight = float(special.stdtrit(spread.freedom, _TAILS[1])) ** 2 / answers
    middle = (share + weight / 2) / (1 + weight)
    half = math.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    return wrong + scale * (middle - half), wrong + scale * (middle + half)
