"""Predictions that are to be scored, ours or another harness's."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kvc_eval.tasks.layout import Layout
from kvc_eval.tasks.records import Reference


@dataclass(frozen=True)
class Prediction:
    place: str
    id: str | None
    text: str
    reference: Reference
    rule: Callable[[str, Prediction, str], float]  # its harness's, from the subset, itself and the code similarity
    groups: Mapping[str, str] = field(default_factory=dict)

    def score(self, subset: str, code_similarity: str) -> float:
        return self.rule(subset, self, code_similarity)


Scored = Mapping[str, Sequence[tuple[Prediction, float]]]  # by subset
Summary = dict[str, tuple[float, int]]  # by name: a score out of 100, and the predictions behind it


def total(scores: Sequence[float]) -> float:
    """Added one by one, as the benchmarks' scorers do: Python's own sum rounds otherwise from 3.12 on."""
    *_, last = itertools.accumulate(scores)
    return last


def subset_score(scores: Sequence[float]) -> float:
    return round(100 * total(scores) / len(scores), 2)


def mean_by_subset(scored: Scored) -> Summary:
    return {subset: (subset_score([score for _, score in pairs]), len(pairs)) for subset, pairs in scored.items()}


@dataclass
class PredictionSet:
    """One model's or method's predictions: for each subset, a function that reads them."""

    name: str
    benchmark: str
    layout: Layout
    subsets: dict[str, Callable[[], Iterator[Prediction]]] = field(default_factory=dict)
    summary: Callable[[Scored], Summary] = mean_by_subset
    doubts: MutableMapping[str, str] = field(
        default_factory=dict
    )  # by file, once it has been read: why it may not be whole
    settings: dict[str, Any] = field(default_factory=dict)  # what its files say of the run
    method: str | None = None
    evicted_share: float | None = None
    cache_size: int | None = None


@dataclass(frozen=True)
class Found:
    """A file under the folder that is searched."""

    path: Path
    folder: Path  # from the top
    top_name: str

    @property
    def folder_name(self) -> str:
        return self.folder.as_posix() if self.folder.parts else self.top_name


@dataclass(frozen=True)
class Format:
    """A way in which some harness writes its predictions."""

    looks_for: str
    read: Callable[[Found], PredictionSet | None]  # None if the file is not of this format
    why_not: Callable[[Path], str | None] = lambda path: None  # for a file that no format reads, but that comes close
