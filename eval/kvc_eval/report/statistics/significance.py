"""Whether a paired difference is beyond noise, allowing for how many were looked at."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import special  # scipy.stats has the same distributions, and takes half a second more to import

from kvc_eval.report.statistics.spread import Spread

LEVEL = 0.05
TIE = 1e-9  # a smaller difference is rounding
_POWER = 0.8
Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True)
class Gap:
    """The mean over subsets of the mean paired difference."""

    mean: float
    error: float  # NaN where a subset has a single context
    records: int
    contexts: int
    p: float

    @classmethod
    def of(cls, differences: Spread) -> "Gap":
        """Welch's t-test. No few contexts can give less than the sign test's p, however well they agree."""
        mean, error, p = differences.mean, differences.error, 1.0
        if differences.is_known and abs(mean) > TIE:
            by_t = 2 * special.stdtr(differences.freedom, -abs(mean) / error) if error else 0.0
            p = max(float(by_t), 2.0 ** (1 - int(np.count_nonzero(differences.shares))))
        return cls(mean, error, differences.records, differences.contexts, p)

    def records_to_settle(self, comparisons: int) -> float:
        """The further records that would show a gap of this size four times in five. It is a rough guide."""
        deviate = special.ndtri(1 - LEVEL / 2 / comparisons) + special.ndtri(_POWER)
        for_the_t_test = self.records * (deviate * self.error / self.mean) ** 2
        for_the_sign_test = math.log2(2 * comparisons / LEVEL) * self.records / self.contexts
        return max(max(for_the_t_test, for_the_sign_test) - self.records, self.records / 4, 1)


def holm(p_values: Mapping[Key, float]) -> dict[Key, float]:
    """Adjusted, so that the chance of any false finding among them is at most the level (Holm 1979)."""
    adjusted, largest = {}, 0.0
    for rank, key in enumerate(sorted(p_values, key=lambda key: p_values[key])):
        adjusted[key] = largest = max(largest, min((len(p_values) - rank) * p_values[key], 1.0))
    return adjusted
