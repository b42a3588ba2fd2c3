"""Makes a compressed cache from a prefilled one: as a copy, or in its place."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from kvc.cache.tables import SequenceCache, ragged_range
from kvc.kernels.interface import Kernels
from kvc.shape import blocks_for

_ENTRIES_AT_ONCE = 1 << 20  # bounds the index tensors of a fork


@dataclass(frozen=True)
class Selection:
    """The prompt's entries that a cell keeps, in the order in which its cache will hold them."""

    counts: Tensor  # [layers, cache heads]
    positions: Tensor  # int32, the heads' lists joined
    scores: Tensor | None  # beside positions, for a cell that is compressed while it decodes
    layer_entries: list[int]
    blocks: int

    @classmethod
    def of_best(cls, best: Tensor, counts: Tensor, scores: Tensor | None) -> Selection:
        """Takes the first `counts` of each head's `best` positions [layers, heads, n].

        An entry keeps its place if that is still inside its head; the others fill the holes. A copy
        and a cache compressed in place are then alike, and give the same bits.
        """
        limit = counts.flatten()[:, None]
        best = best.flatten(0, 1)
        rows = torch.arange(len(best), device=best.device)[:, None].expand_as(best)
        places = torch.arange(best.shape[1], device=best.device).expand_as(best)
        inside = places < limit
        stays = inside & (best < limit)
        holes = inside.clone()
        holes[rows[stays], best[stays].long()] = False
        arranged = places.to(best.dtype, copy=True).contiguous()
        arranged[holes] = best[inside & ~stays]
        kept_scores = None if scores is None else scores.flatten(0, 1).gather(1, arranged.long())[inside]
        return cls(counts, arranged[inside], kept_scores, counts.sum(1).tolist(), int(blocks_for(counts).sum()))

    def blocks_with(self, room: int) -> int:
        return int(blocks_for(self.counts + room).sum())

    def entries(self, layers: range) -> tuple[Tensor, Tensor, slice]:
        """For the entries of these layers: their rows, their places, and their part of `positions`."""
        first, end = (sum(self.layer_entries[:layer]) for layer in (layers.start, layers.stop))
        rows, places = ragged_range(self.counts[layers.start : layers.stop].flatten(), end - first)
        return rows + layers.start * self.counts.shape[1], places, slice(first, end)

    def layer_runs(self) -> Iterator[range]:
        layers = len(self.layer_entries)
        step = max(1, _ENTRIES_AT_ONCE // max(self.layer_entries))
        return (range(first, min(first + step, layers)) for first in range(0, layers, step))


def fork(source: SequenceCache, selection: Selection, room: int, kernels: Kernels) -> SequenceCache:
    """A copy of the selected entries, whose heads can grow by `room`."""
    pool = source.pool
    cache = SequenceCache(pool, selection.counts + room)
    cache.resize(selection.counts.flatten())
    for layers in selection.layer_runs():
        rows, places, part = selection.entries(layers)
        origins = source.slots(rows // (cache.heads // source.heads), selection.positions[part])
        slots = cache.slots(rows, places)
        kernels.copy_rows(pool.keys, pool.values, origins, pool, slots)
        _label(cache, slots, selection, part)
    return cache


def compress_in_place(source: SequenceCache, selection: Selection, room: int, kernels: Kernels) -> SequenceCache:
    """Like `fork`, but uses up `source`, and never holds more blocks than the larger of the two."""
    if selection.counts.shape[1] != source.heads:
        return _repeat_in_place(source, selection, room, kernels)
    pool = source.pool
    for layers in selection.layer_runs():
        rows, places, part = selection.entries(layers)
        positions, slots = selection.positions[part], source.slots(rows, places)
        moves = (positions != places).nonzero()[:, 0]
        kernels.copy_rows(pool.keys, pool.values, source.slots(rows[moves], positions[moves]), pool, slots[moves])
        _label(source, slots, selection, part)
    source.resize(selection.counts.flatten())
    source.shorten_table(selection.counts + room)
    return source


def _repeat_in_place(source: SequenceCache, selection: Selection, room: int, kernels: Kernels) -> SequenceCache:
    """A layer at a time, through a buffer. The layers that shrink go first and make room for the rest."""
    pool = source.pool
    cache = SequenceCache(pool, selection.counts + room)
    old, new = source.lengths.view(-1, source.heads).clone(), torch.zeros_like(selection.counts)
    for layer in (blocks_for(selection.counts).sum(1) - blocks_for(old).sum(1)).argsort().tolist():
        rows, places, part = selection.entries(range(layer, layer + 1))
        origins = source.slots(rows // (cache.heads // source.heads), selection.positions[part])
        keys, values = pool.keys[origins], pool.values[origins]
        old[layer], new[layer] = 0, selection.counts[layer]
        source.resize(old.flatten())
        cache.resize(new.flatten())
        slots = cache.slots(rows, places)
        kernels.copy_rows(keys, values, torch.arange(len(slots), device=pool.device), pool, slots)
        _label(cache, slots, selection, part)
    return cache


def _label(cache: SequenceCache, slots: Tensor, selection: Selection, part: slice) -> None:
    if selection.scores is not None:
        cache.pool.scores[slots] = selection.scores[part]
        cache.pool.positions[slots] = selection.positions[part]
