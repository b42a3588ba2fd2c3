"""What the kernels are told about the heads that a forward pass writes and reads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

LEAST_SPLIT = 256  # entries: a long head is read in stretches of a multiple of this
MAX_SPLITS = 32  # 8 KV heads of one long sequence then make 256 programs


class Projections(NamedTuple):
    """Each is [tokens, heads, head_dim] and contiguous."""

    query: Tensor
    key: Tensor
    value: Tensor


class HeadTransform(NamedTuple):
    """What is done to each query and key: an RMS norm, and then RoPE. Either may be empty."""

    rotation: tuple[Tensor, ...] = ()  # cos and sin, each [tokens, head_dim]
    norms: tuple[Tensor, ...] = ()  # the queries' weight and the keys'
    epsilon: float = 0.0


class WorkList(NamedTuple):
    """The stretches that a layer's readers have, so that no program is started for one that is not there."""

    items: Tensor  # int32 [capacity]: reader * MAX_SPLITS + split, in rising order
    total: Tensor  # int32 []: how many of them count
    logit_starts: Tensor  # int64 [readers]: the entries of the scoring readers before each


@dataclass(frozen=True)
class PagedHeads:
    """The cache heads as a step's tokens read them. A reader is a (token, cache head).

    `starts`, `lengths` and `work` are one layer's, or have all layers on a first axis. Whatever differs from step
    to step is in the tensors, and the numbers are only bounds: a CUDA graph can keep them.
    """

    table: Tensor  # int32
    starts: Tensor  # int64 [readers], into table
    lengths: Tensor  # int32 [readers]; 0 for padding
    readers: Tensor  # int32 [readers, 3]: first row of the query as [tokens * heads], rows, power of A to score
    longest: int  # bounds lengths
    largest_group: int
    scored_entries: int  # bounds a layer's sum of the lengths whose power is not 0
    entries: int | None = None  # bounds a layer's sum of all lengths
    work: WorkList | None = None

    @property
    def most_splits(self) -> int:
        readers = len(self.readers)
        return min(readers * MAX_SPLITS, readers + (self.entries or readers * self.longest) // LEAST_SPLIT)

    def by_layer(self) -> list[PagedHeads]:
        works = map(WorkList, *self.work) if self.work else [None] * len(self.starts)
        bounds = self.longest, self.largest_group, self.scored_entries, self.entries
        return [
            PagedHeads(self.table, starts, lengths, self.readers, *bounds, work)
            for starts, lengths, work in zip(self.starts, self.lengths, works, strict=True)
        ]
