"""Caches that are written anew, entry by entry: narrow, encoded or rewritten ones, and those that a method rescores.

Such a cache holds each head's entries in the order of their positions. Tensors here are [layers, heads, n, ...],
and a head with fewer than n entries is padded at the front.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from kvc.cache.coding import Tally, encode_due
from kvc.cache.pool import BlockPool
from kvc.cache.selection import Selection, blocks_at_16_bits, slots_for
from kvc.cache.tables import SequenceCache, ragged_range
from kvc.codecs.coder import Coder
from kvc.kernels.heads import Form
from kvc.kernels.narrow import NarrowForm
from kvc.kernels.transfer import upload
from kvc.shape import BLOCK_SIZE, ENTRIES_AT_ONCE, blocks_for, runs

Rewrite = Callable[[slice, Tensor, Tensor, "Labels"], tuple[Tensor, Tensor]]  # from layers, keys and values


@dataclass(frozen=True)
class Labels:
    counts: np.ndarray  # [layers, heads]
    positions: Tensor  # -1 for padding
    scores: Tensor
    places: Tensor | None = None  # in a cache that was forked, and so is in no order: each entry's index in its head

    def of(self, layers: slice) -> Labels:
        places = None if self.places is None else self.places[layers]
        return Labels(self.counts[layers], self.positions[layers], self.scores[layers], places)

    def trimmed(self) -> Labels:
        """Without the padding that all of its heads have."""
        own = slice(-int(self.counts.max()), None)
        places = None if self.places is None else self.places[..., own]
        return Labels(self.counts, self.positions[..., own], self.scores[..., own], places)

    def runs(self, head_dim: int) -> list[slice]:
        """A GPU wants few launches, and a CPU what fits its caches."""
        channels = ENTRIES_AT_ONCE // 16 if self.positions.is_cpu else 2 * ENTRIES_AT_ONCE
        return runs(len(self.counts), self.positions[0].numel() * head_dim, channels)


@dataclass(frozen=True)
class Contents:
    """Entries as they are stored: keys and values, or else the words of narrow ones with their heads' scalings."""

    parts: tuple[Tensor, ...]
    scaling: Tensor | None = None

    @classmethod
    def of(cls, keys: Tensor, values: Tensor, filled: Tensor, form: NarrowForm | None) -> Contents:
        if form is None:
            return cls((keys, values))
        scaling = form.scaling_of(keys, filled)
        return cls((form.encode(keys, values, scaling),), scaling)

    def taking(self, indices: Tensor) -> Contents:
        return Contents(tuple(part.take_along_dim(indices[..., None], 2) for part in self.parts), self.scaling)


def rebuild(
    source: SequenceCache, selection: Selection, rewrite: Rewrite | None, in_place: bool, coder: Coder | None = None
) -> tuple[SequenceCache, Labels]:
    """A cache of the selection's entries.

    In place it uses up `source` a layer at a time, and never holds more than the larger of the two: the layers
    that shrink go first, and make room for the rest.
    """
    pool, form, tiers, labels = source.pool, _narrow(selection.form), selection.tiers, labels_of(selection)
    slots, order = selection.slots, labels.runs(pool.keys.shape[1])
    held = np.zeros_like(slots)
    if tiers:
        tiers.describe(cache := SequenceCache.of(pool, np.zeros_like(slots), slots))
    else:
        cache = _empty_cache(pool, labels.counts, 0, form)
    if in_place:
        left = source.host_lengths().copy()
        order = [slice(i, i + 1) for i in (blocks_for(slots).sum(1) - blocks_for(left).sum(1)).argsort().tolist()]
    starts = source.starts.view(-1, source.heads, 1).repeat_interleave(cache.heads // source.heads, 1)
    try:
        for run in order:
            own = labels.of(run).trimmed()
            origins = source.slots_from(starts[run], own.positions.clamp(min=0))
            keys, values = pool.keys[origins], pool.values[origins]
            if rewrite:
                keys, values = rewrite(run, keys, values, own)
            if in_place:
                left[run] = 0
                source.cut(left)
            held[run] = slots[run]
            cache.extend(held)
            if tiers and own.places is not None:
                tiers.write(cache, run, keys, values, own.places)
            else:
                _write(cache, run, own, Contents.of(keys, values, own.positions >= 0, form))
        if coder:
            cache.tally = Tally.of(coder, labels.counts)
            encode_due(cache)
    except Exception:
        cache.release()
        raise
    return cache, replace(labels, places=None)


class Reading:
    """A labelled cache that has since been fed `fed` wide entries, from the position `first` on."""

    def __init__(self, cache: SequenceCache, before: Labels, first: int, fed: int, accumulates: bool) -> None:
        """If it `accumulates`, the scores are the pool's. Otherwise the new entries' are NaN."""
        self.cache, pool, device = cache, cache.pool, cache.pool.device
        counts, filled = upload(np.stack([before.counts, slots_for(before.counts, cache.form)]), device)[..., None]
        self._starts = cache.starts.view(-1, cache.heads, 1)
        in_order = torch.arange(-before.positions.shape[2], 0, device=device) + counts
        self._old = (in_order if before.places is None else before.places).clamp(min=0)
        self._new_slots = cache.slots_from(self._starts, filled + torch.arange(fed, device=device))
        old, new = before.scores, torch.full(self._new_slots.shape, torch.nan, device=device)
        if accumulates and (form := _narrow(cache.form)):
            old = pool.narrow_scores.flatten()[form.score_places(pool, cache.table, self._starts, self._old)]
        elif accumulates:
            old = pool.scores[cache.slots_from(self._starts, self._old)]
        new = pool.scores[self._new_slots] if accumulates else new
        positions = torch.cat([before.positions, torch.arange(first, first + fed, device=device).expand_as(new)], 2)
        self.labels = Labels(before.counts + fed, positions, torch.cat([old, new], 2))

    def entries(self, layers: slice) -> tuple[Tensor, Tensor]:
        """Keys and values, as attention sees them."""
        stored, form = self._stored(layers), _narrow(self.cache.form)
        old = form.decode(stored.parts[0], stored.scaling) if form and stored.scaling is not None else stored.parts
        keys, values = (torch.cat([a.to(b.dtype), b], 2) for a, b in zip(old, self._new(layers), strict=True))
        return keys, values

    def keep(self, labels: Labels, indices: Tensor, room: int) -> SequenceCache:
        """A cache of the entries at `indices`, in place of this one. Narrow ones keep their codes."""
        cache, form, survivors = self.cache, _narrow(self.cache.form), []
        layer_runs = self.labels.runs(cache.pool.keys.shape[1])
        for run in layer_runs:
            stored, (keys, values) = self._stored(run), self._new(run)
            new: Sequence[Tensor] = (keys, values)
            if form and stored.scaling is not None:
                new = [form.encode(keys, values, stored.scaling)]
            parts = tuple(torch.cat(pair, 2) for pair in zip(stored.parts, new, strict=True))
            survivors.append(Contents(parts, stored.scaling).taking(indices[run].clamp(min=0)))
        cache.release()
        kept = _empty_cache(cache.pool, labels.counts, room, form)
        kept.extend(slots_for(labels.counts, form))
        kept.tally = cache.tally.keeping(indices, self.labels.positions.shape[2]) if cache.tally else None
        for run, contents in zip(layer_runs, survivors, strict=True):
            _write(kept, run, labels.of(run), contents)
        return kept

    def _new(self, layers: slice) -> tuple[Tensor, Tensor]:
        return self.cache.pool.keys[self._new_slots[layers]], self.cache.pool.values[self._new_slots[layers]]

    def _stored(self, layers: slice) -> Contents:
        cache, pool, starts = self.cache, self.cache.pool, self._starts[layers]
        if (form := _narrow(cache.form)) is None:
            slots = cache.slots_from(starts, self._old[layers])
            return Contents((pool.keys[slots], pool.values[slots]))
        scaling = pool.words[form.scaling_addresses(pool, cache.table, starts[..., 0])].view(torch.bfloat16)
        return Contents((pool.words[form.addresses(pool, cache.table, starts, self._old[layers])],), scaling)


def _narrow(form: Form | None) -> NarrowForm | None:
    """Tiered entries are written by their `Tiers`, and are never read back."""
    return form if isinstance(form, NarrowForm) else None


def _unpadded(counts: np.ndarray, width: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """For each entry: its head, its place in that head, and its index among the padded ones."""
    on_device = upload(counts.flatten(), device)
    rows, places = ragged_range(on_device, int(counts.sum()))
    return rows, places, (rows + 1) * width - on_device[rows] + places


def labels_of(selection: Selection) -> Labels:
    """Of the selection's fork."""
    counts, device = selection.counts, selection.positions.device
    size = (*counts.shape, int(counts.max()))
    positions, scores = torch.full(size, -1, device=device), torch.zeros(size, device=device)
    at = _unpadded(counts, size[2], device)[2]
    positions.view(-1)[at] = selection.positions.long()
    if selection.scores is not None:
        scores.view(-1)[at] = selection.scores
    positions, order = positions.sort(-1)
    return Labels(counts, positions, scores.gather(2, order), order - upload(size[2] - counts, device)[..., None])


def _empty_cache(pool: BlockPool, counts: np.ndarray, room: int, form: NarrowForm | None) -> SequenceCache:
    slots = slots_for(counts, form)
    cache = SequenceCache.of(pool, np.zeros_like(counts), slots + room)
    if form:
        spans = np.stack(np.broadcast_arrays(slots, counts, form.key_bits, form.value_bits), axis=-1)
        cache.form, cache.extra_at_16_bits = form, blocks_at_16_bits(counts, form) - int(slots.sum()) // BLOCK_SIZE
        cache.spans = upload(spans.reshape(-1, 4), pool.device, torch.int32)
    return cache


def _write(cache: SequenceCache, layers: slice, labels: Labels, contents: Contents) -> None:
    pool, form, starts = cache.pool, _narrow(cache.form), cache.starts.view(-1, cache.heads)[layers]
    rows, places, at = _unpadded(labels.counts, labels.positions.shape[2], pool.device)
    parts, own_starts = [part.flatten(0, 2)[at] for part in contents.parts], starts.flatten()[rows]
    scores = labels.scores.flatten()[at]
    if form is None or contents.scaling is None:
        slots = cache.slots_from(own_starts, places)
        pool.keys[slots], pool.values[slots] = (part.to(pool.keys.dtype) for part in parts)
        pool.scores[slots], pool.positions[slots] = scores, labels.positions.flatten()[at].int()
        return
    pool.words[form.addresses(pool, cache.table, own_starts, places)] = parts[0]
    pool.words[form.scaling_addresses(pool, cache.table, starts)] = contents.scaling.view(torch.int32)
    if pool.narrow_scores.shape[1] >= form.per_block:
        pool.narrow_scores.view(-1)[form.score_places(pool, cache.table, own_starts, places)] = scores
