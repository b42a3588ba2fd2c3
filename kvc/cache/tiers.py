"""Writes a cell's tiered entries. Each head holds its entries in order of merit, so the fine ones come first."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kvc.cache.tables import SequenceCache, ragged_range
from kvc.kernels import tiered
from kvc.kernels.tiered import TieredForm, Widths
from kvc.kernels.transfer import upload
from kvc.shape import BLOCK_SIZE


@dataclass(frozen=True)
class Tiers:
    """The methods take keys, values and ranks as a rebuild has them: [layers, heads, n, ...], padded at the front."""

    form: TieredForm
    widths: Widths  # each is [layers, 1]
    counts: np.ndarray  # [layers, heads]
    fine: np.ndarray  # among those
    scalings: Tensor  # [layers, heads, 3, head_dim]

    @property
    def slots(self) -> np.ndarray:
        return self._blocks(self.form) * BLOCK_SIZE

    def describe(self, cache: SequenceCache) -> None:
        """Notes on the cache what the kernels and the count of bytes go by."""
        spans = np.stack(np.broadcast_arrays(self.slots, self.counts, self.widths.code, self.fine), axis=-1)
        cache.form, cache.spans = self.form, upload(spans.reshape(-1, 4), cache.pool.device, torch.int32)
        cache.extra_at_16_bits = int((self._blocks(self.form.at_16_bits) - self._blocks(self.form)).sum())

    def rounded_keys(self, layers: slice, keys: Tensor, ranks: Tensor, rotation: Tensor) -> Tensor:
        """As attention will read them, in float32."""
        rounded = keys.to(torch.float32, copy=True)
        for layer, own, widths in self._each(layers):
            fine, coarse = (tiered.rounded_keys(keys[own], self.scalings[layer], rotation, b) for b, _ in widths.tiers)
            is_fine = ranks[own] < upload(self.fine[layer], keys.device)[:, None]
            rounded[own] = torch.where(is_fine[..., None], fine, coarse)
        return rounded

    def write(self, cache: SequenceCache, layers: slice, keys: Tensor, values: Tensor, ranks: Tensor) -> None:
        pool, form = cache.pool, self.form
        for layer, own, widths in self._each(layers):
            starts, scaling = cache.starts.view(-1, cache.heads)[layer], self.scalings[layer]
            pool.words[form.scaling_addresses(pool, cache.table, starts)] = scaling.view(torch.int32)
            sizes = np.stack([self.fine[layer], self.counts[layer] - self.fine[layer]])
            (fine, coarse), by_rank = upload(sizes, pool.device), ranks[own].argsort(-1)  # padding comes first
            for tier, first, count, total in zip(
                widths.tiers, (0 * fine, fine), (fine, coarse), sizes.sum(1), strict=True
            ):
                heads, places = ragged_range(count, int(total))
                entries = first[heads] + places
                at = by_rank[heads, by_rank.shape[1] - (fine + coarse)[heads] + entries]
                records = tiered.encode(keys[own], values[own], scaling, pool.rotation, *tier)[heads, at]
                offsets = form.offsets(widths, fine[heads], entries)
                pool.words[form.addresses(pool, cache.table, starts[heads], offsets, records.shape[1])] = records

    def _each(self, layers: slice) -> Iterator[tuple[int, tuple[int, slice, slice], Widths]]:
        """A layer, its index into the tensors, and its widths. Its shape, and so its rounding, is its own affair."""
        for index, layer in enumerate(range(len(self.counts))[layers]):
            own = index, slice(None), slice(-int(self.counts[layer].max()), None)
            yield layer, own, Widths(*(int(bits[layer, 0]) for bits in self.widths))

    def _blocks(self, form: TieredForm) -> np.ndarray:
        return np.ceil(form.pages(self.widths, self.fine, self.counts) / form.itemsize).astype(np.int64)
