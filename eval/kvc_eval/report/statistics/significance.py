"""Whether a paired difference is beyond noise, allowing for how many were looked at."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import TypeVar

import numpy as np

LEVEL = 0.05
_POWER = 0.8
Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True)
class Gap:
    """The mean over subsets of the mean paired difference."""

    mean: float
    error: float  # NaN where a subset has a single record
    records: int
    p: float

    @classmethod
    def of(cls, by_subset: Sequence[np.ndarray]) -> "Gap":
        """Welch's t-test. No few records can give less than the sign test's p, however well they agree."""
        mean, records = float(np.mean([gaps.mean() for gaps in by_subset])), sum(map(len, by_subset))
        if min(map(len, by_subset)) < 2:
            return cls(mean, math.nan, records, 1.0)
        variances = np.array([gaps.var(ddof=1) / len(gaps) for gaps in by_subset])
        error, p = float(np.sqrt(variances.sum())) / len(by_subset), 0.0
        if error > 1e-12:
            freedom = variances.sum() ** 2 / (variances**2 / [len(gaps) - 1 for gaps in by_subset]).sum()
            # From Student's t to a normal deviate (Wallace 1959).
            deviate = (
                math.sqrt(freedom * math.log1p((mean / error) ** 2 / freedom)) * (8 * freedom + 1) / (8 * freedom + 3)
            )
            p = math.erfc(deviate / math.sqrt(2))
        return cls(mean, error, records, min(max(p, 2.0 ** (1 - sum(map(np.count_nonzero, by_subset)))), 1.0))

    def records_to_settle(self, comparisons: int) -> float:
        """The further records that would show a gap of this size four times in five. It is a rough guide."""
        deviate = NormalDist().inv_cdf(1 - LEVEL / 2 / comparisons) + NormalDist().inv_cdf(_POWER)
        needed = max(self.records * (deviate * self.error / self.mean) ** 2, math.log2(2 * comparisons / LEVEL))
        return max(needed - self.records, self.records / 4, 1)


def holm(p_values: Mapping[Key, float]) -> dict[Key, float]:
    """Adjusted, so that the chance of any false finding among them is at most the level (Holm 1979)."""
    adjusted, largest = {}, 0.0
    for rank, key in enumerate(sorted(p_values, key=lambda key: p_values[key])):
        adjusted[key] = largest = max(largest, min((len(p_values) - rank) * p_values[key], 1.0))
    return adjusted
