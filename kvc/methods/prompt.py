"""What a method may see of a prefilled prompt."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from kvc.errors import KVCError
from kvc.kernels.statistics import AttentionSum
from kvc.shape import ModelShape


@dataclass(frozen=True)
class Draft:
    """Tokens decoded on a compressed cache."""

    token_ids: list[int]
    attention: Callable[[AttentionSum], Tensor]
    """[layers, query heads, prompt length]: what the draft's queries give to all of the prompt's keys."""


@dataclass(frozen=True)
class Prompt:
    shape: ModelShape
    token_ids: list[int]
    device: torch.device
    sums: Mapping[AttentionSum, Tensor]
    keys: Callable[[int], Tensor]
    """A layer's keys, after RoPE, as [length, kv_heads, head_dim]."""
    values: Callable[[int], Tensor]
    drafts: tuple[Draft, ...] = ()

    @property
    def length(self) -> int:
        return len(self.token_ids)

    def attention(self, statistic: AttentionSum) -> Tensor:
        """[layers, query heads, length], float32. It is shared between cells: do not change it in place."""
        if statistic not in self.sums:
            raise KVCError(f"{statistic} was not computed. Return it from the method's statistics().")
        return self.sums[statistic]

    def sum_groups(self, by_query_head: Tensor) -> Tensor:
        """[..., query heads, n] to [..., KV heads, n]."""
        return by_query_head.unflatten(-2, (self.shape.kv_heads, -1)).sum(-2)
