"""Seeded 95% bootstrap intervals over records, for each subset and for their plain mean."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from kvc_eval.report.statistics.significance import Gap

RESAMPLES = 2000
_CACHED_BYTES = 1 << 26


@dataclass(frozen=True)
class Estimate:
    mean: float
    low: float | None  # None where a subset has a single record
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
    """Records are drawn within their subset. Cells with the same records get the same draws."""

    def __init__(self, seed: int = 0) -> None:
        self.seed = seed
        self._counts: dict[tuple[str, int], np.ndarray] = {}

    def estimate(self, values: Mapping[str, pd.Series], limits: tuple[float, float] = (-np.inf, np.inf)) -> Estimates:
        """`limits` is the range that the true mean must lie in."""
        by_subset, all_errors = {}, []
        for subset, series in values.items():
            sample = series.to_numpy(dtype=float)
            errors = self._errors(subset, sample)
            by_subset[subset] = _estimate(float(sample.mean()), errors, len(sample), limits)
            all_errors.append(errors)
        if not by_subset:
            return Estimates({}, None)
        mean, records = np.mean([e.mean for e in by_subset.values()]), sum(e.records for e in by_subset.values())
        return Estimates(by_subset, _estimate(float(mean), np.mean(all_errors, axis=0), records, limits))

    def difference(self, first: Mapping[str, pd.Series], second: Mapping[str, pd.Series]) -> Estimates:
        """Paired: over the records that both have."""
        gaps = {subset: (first[subset] - second[subset]).dropna() for subset in first if subset in second}
        gaps = {subset: gap for subset, gap in gaps.items() if len(gap)}
        found, arrays = self.estimate(gaps), {subset: gap.to_numpy(dtype=float) for subset, gap in gaps.items()}
        by_subset = {subset: replace(e, p=Gap.of([arrays[subset]]).p) for subset, e in found.by_subset.items()}
        return Estimates(by_subset, found.average and replace(found.average, p=Gap.of(list(arrays.values())).p))

    def _errors(self, subset: str, sample: np.ndarray) -> np.ndarray:
        size = len(sample)
        if size < 2:
            return np.full(RESAMPLES, np.nan)
        if (subset, size) not in self._counts:
            if sum(counts.size for counts in self._counts.values()) > _CACHED_BYTES:
                self._counts.clear()
            generator = np.random.default_rng([self.seed, zlib.crc32(subset.encode()), size])
            draws = (np.bincount(generator.integers(size, size=size), minlength=size) for _ in range(RESAMPLES))
            self._counts[subset, size] = np.fromiter(draws, (np.uint8, size), RESAMPLES)
        # Resampled means vary less than true ones, by (n - 1) / n: that matters for a few records.
        return np.einsum("rn,n->r", self._counts[subset, size], sample - sample.mean()) / np.sqrt(size * (size - 1))


def _estimate(mean: float, errors: np.ndarray, records: int, limits: tuple[float, float]) -> Estimate:
    if np.isnan(errors[0]):
        return Estimate(mean, None, None, records)
    low, high = np.clip(mean + np.quantile(errors, [0.025, 0.975]), *limits)
    return Estimate(mean, float(low), float(high), records)
