"""What the kernels are told about the heads that a forward pass writes and reads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kvc.kernels.narrow import NarrowForm
from kvc.kernels.tiered import TieredForm

Form = NarrowForm | TieredForm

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


def rotate(x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    """RoPE on [tokens, heads, head_dim], from cos and sin [tokens, channels]. Any further channels stay as they are."""
    turned, rest = x[..., : cos.shape[-1]], x[..., cos.shape[-1] :]
    low, high = turned.chunk(2, dim=-1)
    return torch.cat([turned * cos[:, None] + torch.cat([-high, low], dim=-1) * sin[:, None], rest], dim=-1)


class AttentionRule(NamedTuple):
    """What sets a layer's attention apart from a causal softmax."""

    window: int = 0  # a query sees this many keys, its own included; 0 is all
    cap: float = 0.0  # logits become cap * tanh(logit / cap)
    sinks: Tensor | None = None  # float32 [query heads]: one more logit in each softmax, which has no value

    def is_plain(self, length: int) -> bool:
        return not (0 < self.window < length or self.cap) and self.sinks is None

    def capped(self, logits: Tensor) -> Tensor:
        """In place."""
        return logits.div_(self.cap).tanh_().mul_(self.cap) if self.cap else logits

    def softmax(self, logits: Tensor, unseen: Tensor, sinks: Tensor | None) -> Tensor:
        """It may overwrite `logits`. `sinks` are this rule's, shaped to broadcast against them."""
        logits = self.capped(logits).masked_fill_(unseen, float("-inf"))
        if sinks is None:
            return logits.softmax(-1)
        return logits.sub_(logits.logsumexp(-1, keepdim=True).logaddexp(sinks)).exp_()

    def weights(self, query: Tensor, key: Tensor, scale: float) -> Tensor:
        """[query heads, queries, keys] in float32, for the queries of the last keys."""
        (count, heads, dim), (length, kv_heads, _) = query.shape, key.shape
        logits = query.transpose(0, 1).float().reshape(kv_heads, -1, dim) @ key.permute(1, 2, 0).float()
        positions = torch.arange(length, device=key.device)
        distance = positions[length - count :, None] - positions
        unseen = (distance < 0) | (distance >= (self.window or length))
        sinks = None if self.sinks is None else self.sinks[:, None, None]
        return self.softmax(logits.view(heads, count, length).mul_(scale), unseen, sinks)


PLAIN = AttentionRule()


class ShortTables(NamedTuple):
    """Where one token's heads of one layer have their blocks in a table, and where the few that they read are to go."""

    table: Tensor  # int32
    starts: Tensor  # int64 [heads]
    own: Tensor  # int64 [heads]: the index of the token's own block in each head
    first: int  # they fill table[first:], `most` for each head
    most: int


class WorkList(NamedTuple):
    """The stretches that a layer's readers have, so that no program is started for one that is not there."""

    items: Tensor  # int32 [capacity]: reader * MAX_SPLITS + split, in rising order
    total: Tensor  # int32 []: how many of them count
    logit_starts: Tensor  # int64 [readers]: the entries of the scoring readers before each


@dataclass(frozen=True)
class PagedHeads:
    """The cache heads as a step's tokens read them. A reader is a (token, cache head).

    `starts`, `lengths`, `work` and `spans` are one layer's, or have all layers on a first axis. Whatever differs
    from step to step is in the tensors, and the numbers are only bounds: a CUDA graph can keep them.

    A reader's `lengths` entries are first its narrow ones, from the head's first block on, and then its wide ones,
    from the head's slot `first` on. Without `spans` all are wide, and `first` is 0. A tiered head's span ends
    with its `Widths.code` and the number of its fine entries, in place of the bits.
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
    spans: Tensor | None = None  # int32 [readers, 4]: first, narrow entries, their keys' bits, their values' bits
    forms: tuple[Form, ...] = ()  # those that the narrow entries may have

    @property
    def most_splits(self) -> int:
        readers = len(self.readers)
        return min(readers * MAX_SPLITS, readers + (self.entries or readers * self.longest) // LEAST_SPLIT)

    def by_layer(self) -> list[PagedHeads]:
        works = map(WorkList, *self.work) if self.work else [None] * len(self.starts)
        spans = [None] * len(self.starts) if self.spans is None else self.spans
        bounds = self.longest, self.largest_group, self.scored_entries, self.entries
        return [
            PagedHeads(self.table, starts, lengths, self.readers, *bounds, work, span, self.forms)
            for starts, lengths, work, span in zip(self.starts, self.lengths, works, spans, strict=True)
        ]
