"""Tiered entries: how they are rounded, and where they lie in a head's pages. narrow.py says what a page is.

Rounding after a fixed rotation, with one scale an entry, is from TurboQuant (Zandieh et al. 2025, arXiv 2504.19874).

A head's pages begin with its scaling, three bfloat16 vectors: the keys' mean, their divisor, and the values' mean. Its
fine entries follow, and then its coarse ones. An entry is a record of int32 words: one with its key's and its value's
bfloat16 scales, then its key's codes and its value's, each a stream of bits with channel c at bit c * bits.
A tier cuts each page into places of its record's size, and begins at the first place that is free.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from kvc.kernels.narrow import HEADER, page_starts
from kvc.kernels.storage import Storage

# By bits: the step of the even grid that suits a normal distribution best, in standard deviations (Max 1960).
STEPS = {2: 0.996, 3: 0.586, 4: 0.335, 5: 0.188, 6: 0.104, 7: 0.057, 8: 0.031}
_LEAST_SPREAD = 0.01  # of the head's mean: a channel that is all but constant must not stretch the others


class Widths(NamedTuple):
    """In bits. Each is an int, or else an array or a tensor with one for each head."""

    fine_key: Any
    fine_value: Any
    coarse_key: Any
    coarse_value: Any

    @property
    def tiers(self) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        return (self.fine_key, self.fine_value), (self.coarse_key, self.coarse_value)

    @property
    def code(self) -> Any:
        """For a span: a hexadecimal digit each, and negative, which tells a tiered head from any other."""
        return -(self.fine_key + 16 * self.fine_value + 256 * self.coarse_key + 4096 * self.coarse_value)

    @classmethod
    def of_code(cls, code: Any) -> Widths:
        return cls(*((-code >> shift) & 15 for shift in (0, 4, 8, 12)))


@dataclass(frozen=True)
class TieredForm:
    widths: Widths
    fine_share: float
    head_dim: int
    itemsize: int = 2  # of the pool, and so the pages of a block
    widened: tuple[Widths, ...] = ()  # those that some layers have instead

    @property
    def at_16_bits(self) -> TieredForm:
        return replace(self, itemsize=2)

    @property
    def per_block(self) -> int:
        """On average."""
        fine, coarse = (self._per_page(*tier) for tier in self.widths.tiers)
        return int(self.itemsize / (self.fine_share / fine + (1 - self.fine_share) / coarse))

    def capacity(self, blocks: int) -> int:
        """What a method is asked to keep. `Ranking` counts the same way; `fitting` has the exact number."""
        return blocks * self.per_block - HEADER

    def blocks(self, entries: Any) -> Any:
        """A bound at any widths: the scaling and the gaps before the tiers take under 8 of the widest places."""
        return -(-(entries + 8) // (self._per_page(8, 8) * self.itemsize))

    def pages(self, widths: Widths, fine: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """That heads fill, with the last one's fraction."""
        return (self._first_coarse_place(widths, fine) + entries - fine) / self._per_page(*widths.tiers[1])

    def fitting(self, widths: Widths, fine: np.ndarray, pages: np.ndarray) -> np.ndarray:
        """The entries that fit so many pages, if the first `fine` are fine."""
        fine = np.minimum(fine, pages * self._per_page(*widths.tiers[0]) - self._first_fine_place(widths, fine))
        return fine + pages * self._per_page(*widths.tiers[1]) - self._first_coarse_place(widths, fine)

    def offsets(self, widths: Widths, fine: Tensor, entries: Tensor) -> Tensor:
        """Where these entries' records begin, in words from the start of their heads' first pages."""
        if_fine = self._offset(self._first_fine_place(widths, fine) + entries, widths.tiers[0])
        if_coarse = self._offset(self._first_coarse_place(widths, fine) + entries - fine, widths.tiers[1])
        return torch.where(entries < fine, if_fine, if_coarse)

    def addresses(self, pool: Storage, table: Tensor, starts: Tensor, offsets: Tensor, words: int) -> Tensor:
        """[..., words], into `pool.words`: from these offsets on, in the heads whose blocks begin at `starts`."""
        page = 8 * self.head_dim
        first = page_starts(pool, table, starts, offsets // page) + offsets % page
        return first[..., None] + torch.arange(words, device=table.device)

    def scaling_addresses(self, pool: Storage, table: Tensor, starts: Tensor) -> Tensor:
        """[..., 3, head_dim / 2]."""
        return self.addresses(pool, table, starts, 0 * starts, 3 * self.head_dim // 2).unflatten(-1, (3, -1))

    def record_words(self, key_bits: Any, value_bits: Any) -> Any:
        return 1 + _code_words(self.head_dim, key_bits) + _code_words(self.head_dim, value_bits)

    def _per_page(self, key_bits: Any, value_bits: Any) -> Any:
        return 8 * self.head_dim // self.record_words(key_bits, value_bits)

    def _offset(self, place: Any, tier: tuple[Any, Any]) -> Any:
        per_page = self._per_page(*tier)
        return place // per_page * 8 * self.head_dim + place % per_page * self.record_words(*tier)

    def _first_place(self, offset: Any, tier: tuple[Any, Any]) -> Any:
        page, per_page = 8 * self.head_dim, self._per_page(*tier)
        return offset // page * per_page + (-(-(offset % page) // self.record_words(*tier))).clip(max=per_page)

    def _first_fine_place(self, widths: Widths, fine: Any) -> Any:
        return self._first_place(0 * fine + 3 * self.head_dim // 2, widths.tiers[0])

    def _first_coarse_place(self, widths: Widths, fine: Any) -> Any:
        end_of_fine = self._offset(self._first_fine_place(widths, fine) + fine, widths.tiers[0])
        return self._first_place(end_of_fine, widths.tiers[1])


def scaling_of(keys: Tensor, values: Tensor, query_rms: Tensor) -> Tensor:
    """[..., 3, head_dim] in bfloat16, from keys and values [..., n, head_dim] and `query_rms` [..., head_dim].

    Rounding errs alike in every channel. The divisor balances each channel's keys against the queries that meet them.
    """
    keys = keys.float()
    mean = keys.mean(-2).bfloat16().float()
    deviation = (keys - mean[..., None, :]).square_().mean(-2).sqrt()
    divisor = (_floored(deviation) / _floored(query_rms.float())).sqrt()
    return torch.stack(torch.broadcast_tensors(mean, divisor, values.float().mean(-2)), dim=-2).bfloat16()


def encode(keys: Tensor, values: Tensor, scaling: Tensor, rotation: Tensor, key_bits: int, value_bits: int) -> Tensor:
    """The records [..., n, words] of entries [..., n, head_dim]."""
    mean, divisor, value_mean = scaling.float().split(1, dim=-2)
    key_codes, key_scales = _rounded((keys.float() - mean) / divisor @ rotation, key_bits)
    value_codes, value_scales = _rounded((values.float() - value_mean) @ rotation, value_bits)
    scales = torch.cat([key_scales, value_scales], dim=-1).view(torch.int32)
    return torch.cat([scales, _packed(key_codes, key_bits), _packed(value_codes, value_bits)], dim=-1)


def rotated_entries(records: Tensor, dim: int, key_bits: int, value_bits: int) -> tuple[Tensor, Tensor]:
    """Keys and values [..., head_dim] in float32, still rotated and without their scaling."""
    scales, keys, values = records.split([1, _code_words(dim, key_bits), _code_words(dim, value_bits)], dim=-1)
    key_scales, value_scales = scales.contiguous().view(torch.bfloat16).split(1, dim=-1)
    keys = _on_grid(_unpacked(keys, dim, key_bits), key_scales, key_bits)
    return keys, _on_grid(_unpacked(values, dim, value_bits), value_scales, value_bits)


def decode(records: Tensor, scaling: Tensor, rotation: Tensor, key_bits: int, value_bits: int) -> tuple[Tensor, Tensor]:
    """Keys and values as attention sees them. No kernel makes these."""
    mean, divisor, value_mean = scaling.float().split(1, dim=-2)
    keys, values = rotated_entries(records, len(rotation), key_bits, value_bits)
    return keys @ rotation.T * divisor + mean, values @ rotation.T + value_mean


def rounded_keys(keys: Tensor, scaling: Tensor, rotation: Tensor, bits: int) -> Tensor:
    """What `encode` and `decode` make of them."""
    mean, divisor, _ = scaling.float().split(1, dim=-2)
    return _on_grid(*_rounded((keys.float() - mean) / divisor @ rotation, bits), bits) @ rotation.T * divisor + mean


def _floored(spread: Tensor) -> Tensor:
    return spread.maximum(_LEAST_SPREAD * spread.mean(-1, keepdim=True)).clamp(min=1e-12)


def _code_words(dim: int, bits: Any) -> Any:
    return (dim * bits + 31) // 32


def _rounded(x: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """Codes, and the scale at which decoded · x = x · x: attention's logits are then not shrunk."""
    half, squares = 1 << (bits - 1), x.square().sum(-1, keepdim=True)
    step = (squares / x.shape[-1]).sqrt().clamp(min=1e-30) * STEPS[bits]
    levels = (x / step).floor_().clamp_(-half, half - 1).add_(0.5)
    scales = squares / (levels * x).sum(-1, keepdim=True).clamp(min=1e-30)
    return levels.add_(half - 0.5).to(torch.uint8), scales.bfloat16()


def _on_grid(codes: Tensor, scales: Tensor, bits: int) -> Tensor:
    return (codes.float() - ((1 << bits) - 1) / 2).mul_(scales.float())


def _packed(codes: Tensor, bits: int) -> Tensor:
    """Eight codes fill `bits` bytes."""
    dim = codes.shape[-1]
    eights = functional.pad(codes, (0, -dim % 32)).unflatten(-1, (-1, 8)).long()
    joined = (eights << torch.arange(0, 8 * bits, bits, device=codes.device)).sum(-1)
    stream = joined.flatten().view(torch.uint8).view(-1, 8)[:, :bits].flatten()
    return stream.view(torch.int32).view(*codes.shape[:-1], eights.shape[-2] * bits // 4)[..., : _code_words(dim, bits)]


def _unpacked(words: Tensor, dim: int, bits: int) -> Tensor:
    stream = functional.pad(words.contiguous().view(torch.uint8), (0, 1)).int()
    first_bits = torch.arange(0, dim * bits, bits, dtype=torch.int32, device=words.device)
    pairs = stream[..., :-1] | (stream[..., 1:] << 8)  # a code may reach into the next byte
    return (pairs[..., first_bits // 8] >> first_bits % 8) & ((1 << bits) - 1)
