"""How far a mean over subsets would move on other records. Records that share a context move together."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

Contexts = Mapping[str, Mapping[str, str]]  # by subset and record: a name for its context, or "" if it has none


def context_names(contexts: Contexts, subset: str, records: Iterable[object]) -> np.ndarray:
    """A record whose context is empty or not known stands alone."""
    known = contexts.get(subset, {})
    return np.array([known.get(str(record)) or f"{subset}\0{record}" for record in records], dtype=object)


@dataclass(frozen=True)
class ByContext:
    """One subset's values, gathered by context. Each array is [contexts]."""

    names: np.ndarray
    sums: np.ndarray  # of each value times its weight
    sizes: np.ndarray  # in records
    weights: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, contexts: np.ndarray, weights: np.ndarray | None = None) -> "ByContext":
        """Without `weights`, each value counts once."""
        places, names = pd.factorize(contexts)
        sums = np.bincount(places, values if weights is None else values * weights)
        return cls(names, sums, np.bincount(places), np.bincount(places, weights))

    @classmethod
    def pooled(cls, subsets: Sequence["ByContext"]) -> "ByContext":
        """As if they were one."""
        places, names = pd.factorize(np.concatenate([subset.names for subset in subsets]))
        columns = zip(*((subset.sums, subset.sizes, subset.weights) for subset in subsets), strict=True)
        return cls(names, *(np.bincount(places, np.concatenate(column)) for column in columns))

    @cached_property
    def records(self) -> int:
        return int(self.sizes.sum())

    @cached_property
    def mean(self) -> float:
        return float(self.sums.sum() / self.weights.sum())

    @cached_property
    def pulls(self) -> np.ndarray:
        """Each context's pull on the mean, by the jackknife. Their squares add up to the mean's variance."""
        without_each = (self.sums.sum() - self.sums) / (self.weights.sum() - self.weights)
        return (without_each.mean() - without_each) * math.sqrt(1 - 1 / len(self.sizes))


@dataclass(frozen=True)
class Spread:
    """Of the plain mean of the subsets' means."""

    subsets: Sequence[ByContext]

    @property
    def mean(self) -> float:
        return sum(subset.mean for subset in self.subsets) / len(self.subsets)

    @property
    def records(self) -> int:
        return sum(subset.records for subset in self.subsets)

    @property
    def contexts(self) -> int:
        return int(self._places.max()) + 1

    @property
    def is_known(self) -> bool:
        """One context says nothing of how contexts differ."""
        return all(len(subset.names) > 1 for subset in self.subsets)

    @property
    def crosses_subsets(self) -> bool:
        return self.contexts < len(self._places)

    @cached_property
    def pulls(self) -> np.ndarray:
        return self._by_context([subset.pulls for subset in self.subsets])

    @property
    def shares(self) -> np.ndarray:
        """What each context adds to the mean."""
        return self._by_context([subset.sums / subset.weights.sum() for subset in self.subsets])

    @property
    def error(self) -> float:
        return math.sqrt(self.pulls @ self.pulls) if self.is_known else math.nan

    @property
    def freedom(self) -> float:
        """The degrees of freedom of `error` (Satterthwaite 1946)."""
        variances = np.array([subset.pulls @ subset.pulls for subset in self.subsets])
        each = np.array([_freedom(subset.weights) for subset in self.subsets])
        pooled = variances.sum() ** 2 / (variances**2 / each).sum() if variances.any() else each.sum()
        if self.crosses_subsets:
            return min(pooled, _freedom(self._by_context([s.weights / s.weights.sum() for s in self.subsets])))
        return float(pooled)

    @cached_property
    def _places(self) -> np.ndarray:
        return pd.factorize(np.concatenate([subset.names for subset in self.subsets]))[0]

    def _by_context(self, by_subset: list[np.ndarray]) -> np.ndarray:
        return np.bincount(self._places, np.concatenate(by_subset)) / len(self.subsets)


def _freedom(weights: np.ndarray) -> float:
    """Contexts of unequal weight count for fewer than they are (Kish 1965)."""
    return max(float(weights.sum() ** 2 / (weights @ weights)) - 1, 1.0)
