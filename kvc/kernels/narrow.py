"""Entries of fewer bits: how they are rounded, and where they lie in a block.

Each key and each value is rounded to integer codes on a grid of its own, whose step and offset are bfloat16. A key
first loses its head's mean and spread, channel by channel, as a few channels of every key are large (Liu et al. 2024,
KIVI, arXiv 2402.02750). That scaling takes the head's first HEADER places.

A block is cut into pages of 32 * head_dim bytes, of which half lie among the pool's keys and half among its values.
A page holds its entries' key codes, their value codes, their keys' grids and their values' grids, each as int32
words. Of a code's W words, word c % W holds channel c, in its field c // W.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from kvc.kernels.storage import Storage

HEADER = 4
_OUTWARDS = 2.0**-8  # twice bfloat16's relative error, so that a rounded grid still covers its entry
_LEAST_SPREAD = 0.05  # of the head's mean spread: later keys may vary where the first ones did not


@dataclass(frozen=True)
class NarrowForm:
    key_bits: int  # 4, 8 or 16
    value_bits: int
    head_dim: int
    itemsize: int = 2  # of the pool, and so the pages of a block

    @property
    def widths(self) -> tuple[int, int, int, int]:
        """An entry's words, in the order of a page."""
        return -(-self.head_dim * self.key_bits // 32), -(-self.head_dim * self.value_bits // 32), 1, 1

    @property
    def per_page(self) -> int:
        return 8 * self.head_dim // sum(self.widths)

    @property
    def per_block(self) -> int:
        return self.per_page * self.itemsize

    @property
    def at_16_bits(self) -> NarrowForm:
        """The form that budgets and counts go by, so that a float32 pool's longer blocks change neither."""
        return replace(self, itemsize=2)

    def blocks(self, entries: Any) -> Any:
        """Of a head with so many entries: an int, or an array of them."""
        return (entries + HEADER + self.per_block - 1) // self.per_block

    def capacity(self, blocks: int) -> int:
        return blocks * self.per_block - HEADER

    def scaling_of(self, keys: Tensor, filled: Tensor) -> Tensor:
        """[..., 2, head_dim] in bfloat16, from keys [..., n, head_dim] of which `filled` [..., n] count."""
        shares, keys = (filled / filled.sum(-1, keepdim=True))[..., None, :], keys.float()
        mean = shares @ keys
        spread = shares @ (keys - mean).abs()
        spread = spread.maximum(_LEAST_SPREAD * spread.mean(-1, keepdim=True))
        return torch.cat([mean, torch.where(spread > 1e-20, spread, 1)], dim=-2).bfloat16()

    def encode(self, keys: Tensor, values: Tensor, scaling: Tensor) -> Tensor:
        """[..., n, words]."""
        mean, spread = scaling.float().split(1, dim=-2)
        key_codes, key_grids = _rounded((keys.float() - mean) / spread, self.key_bits)
        value_codes, value_grids = _rounded(values.float(), self.value_bits)
        return torch.cat([key_codes, value_codes, key_grids, value_grids], dim=-1)

    def decode(self, words: Tensor, scaling: Tensor) -> tuple[Tensor, Tensor]:
        """Keys and values [..., n, head_dim] in float32."""
        key_codes, value_codes, key_grids, value_grids = words.split(self.widths, dim=-1)
        mean, spread = scaling.float().split(1, dim=-2)
        keys = _restored(key_codes, key_grids, self.key_bits, self.head_dim) * spread + mean
        return keys, _restored(value_codes, value_grids, self.value_bits, self.head_dim)

    def addresses(self, pool: Storage, table: Tensor, starts: Tensor, entries: Tensor) -> Tensor:
        """[..., words], into `pool.words`: of these entries of the heads whose blocks begin at `starts`."""
        places, columns, before = entries + HEADER, [], 0
        first = page_starts(pool, table, starts, places // self.per_page)[..., None]
        for width in self.widths:
            own = (places % self.per_page)[..., None] * width + torch.arange(width, device=table.device)
            columns.append(first + before * self.per_page + own)
            before += width
        return torch.cat(columns, dim=-1)

    def scaling_addresses(self, pool: Storage, table: Tensor, starts: Tensor) -> Tensor:
        """[..., 2, head_dim / 2]: the mean lies among the key codes, and the spread among the value codes."""
        first = page_starts(pool, table, starts, torch.zeros_like(starts))[..., None, None]
        rows = torch.arange(2, device=table.device)[:, None] * self.per_page * self.widths[0]
        return first + rows + torch.arange(self.head_dim // 2, device=table.device)

    def score_places(self, pool: Storage, table: Tensor, starts: Tensor, entries: Tensor) -> Tensor:
        """Into the flattened `pool.narrow_scores`."""
        places = entries + HEADER
        return table[starts + places // self.per_block].long() * pool.narrow_scores.shape[1] + places % self.per_block


def page_starts(pool: Storage, table: Tensor, starts: Tensor, pages: Tensor) -> Tensor:
    """Into `pool.words`: of these pages of the heads whose blocks begin at `starts`."""
    in_a_block, head_dim = pool.keys.itemsize, pool.keys.shape[1]
    in_a_half, blocks = in_a_block // 2, table[starts + pages // in_a_block].long()
    half = pages % in_a_block // in_a_half
    return half * (len(pool.words) // 2) + (blocks * in_a_half + pages % in_a_half) * 8 * head_dim


def _rounded(x: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    levels, fields = (1 << bits) - 1, 32 // bits
    low, high = x.aminmax(dim=-1, keepdim=True)
    offset = (low - low.abs() * _OUTWARDS).bfloat16()
    step = ((high - offset) * ((1 + _OUTWARDS) / levels)).bfloat16()
    codes = ((x - offset) / step.float().clamp(min=1e-37)).round_().clamp_(0, levels).int()
    by_field = functional.pad(codes, (0, -x.shape[-1] % fields)).unflatten(-1, (fields, -1))
    words = (by_field << _shifts(bits, x.device)).sum(-2, dtype=torch.int32)
    return words, torch.cat([step, offset], dim=-1).view(torch.int32)


def _restored(words: Tensor, grids: Tensor, bits: int, dim: int) -> Tensor:
    step, offset = grids.contiguous().view(torch.bfloat16).float().split(1, dim=-1)
    codes = (words[..., None, :] >> _shifts(bits, words.device)) & ((1 << bits) - 1)
    return torch.addcmul(offset, step, codes.flatten(-2)[..., :dim])


def _shifts(bits: int, device: torch.device) -> Tensor:
    return torch.arange(0, 32, bits, dtype=torch.int32, device=device)[:, None]
