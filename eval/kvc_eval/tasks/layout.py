"""How a task's scores are arranged. It is stored with them, so that a report needs none of the task's code."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Heading:
    """Of a subset's column."""

    title: str
    category: str = ""
    new_tokens: int | None = None  # the subset's own limit


@dataclass(frozen=True)
class Layout:
    subsets: dict[str, Heading] = field(default_factory=dict)  # in their order
    groupings: tuple[str, ...] = ()  # fields of a record: each gives a table of scores by its values
    group_order: tuple[str, ...] = ()  # values that are not sorted as numbers or as text
    heat_map: tuple[str, ...] = ()  # two groupings: across, and down
    long_answers: bool = False  # whether lengths, the share cut off and peak bytes stand beside the scores

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Layout:
        subsets = {name: Heading(**heading) for name, heading in saved["subsets"].items()}
        lists = (tuple(saved[name]) for name in ("groupings", "group_order", "heat_map"))
        return cls(subsets, next(lists), next(lists), next(lists), saved["long_answers"])

    def joined(self, later: Layout) -> Layout:
        return dataclasses.replace(later, subsets=self.subsets | later.subsets)

    def heading(self, subset: str) -> Heading:
        return self.subsets.get(subset) or Heading(subset)

    def in_order(self, subsets: Iterable[str]) -> list[str]:
        present = set(subsets)
        return [name for name in self.subsets if name in present] + sorted(present - self.subsets.keys())

    def sorted_values(self, values: Iterable[str]) -> list[str]:
        def rank(value: str) -> tuple[int, float, str]:
            number = float(value) if value.replace(".", "", 1).isdecimal() else float("inf")
            return (*self.group_order, value).index(value), number, value

        return sorted(set(values), key=rank)
