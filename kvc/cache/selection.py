"""What a cell keeps of a prompt."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kvc.cache.tables import ragged_range, row_runs
from kvc.cache.tiers import Tiers
from kvc.kernels.heads import Form
from kvc.kernels.transfer import upload
from kvc.shape import BLOCK_SIZE, blocks_for


@dataclass(frozen=True)
class Selection:
    """The prompt's entries that a cell keeps, in the order in which its cache will hold them."""

    counts: np.ndarray  # [layers, cache heads]
    positions: Tensor  # int32, the heads' lists joined
    scores: Tensor | None  # beside positions, for a cell that is compressed while it decodes
    form: Form | None = None
    tiers: Tiers | None = None  # of a tiered form

    @classmethod
    def whole(cls, layers: int, heads: int, length: int, device: torch.device) -> Selection:
        positions = torch.arange(length, dtype=torch.int32, device=device)
        return cls(np.full((layers, heads), length), positions.repeat(layers * heads), None)

    @property
    def blocks(self) -> int:
        return self.blocks_with(0)

    @property
    def slots(self) -> np.ndarray:
        return self.tiers.slots if self.tiers else slots_for(self.counts, self.form)

    def mask(self, length: int) -> Tensor:
        """bool [layers, cache heads, length], on the host."""
        kept = np.zeros((self.counts.size, length), dtype=bool)
        kept[np.arange(self.counts.size).repeat(self.counts.flatten()), self.positions.numpy(force=True)] = True
        return torch.from_numpy(kept).view(*self.counts.shape, length)

    def blocks_with(self, room: int) -> int:
        return int(blocks_for(self.slots + room).sum())


def slots_for(counts: np.ndarray, form: Form | None) -> np.ndarray:
    """The slots that heads with so many entries take. Narrow ones take whole blocks."""
    return counts if form is None else form.blocks(counts) * BLOCK_SIZE


def blocks_at_16_bits(counts: np.ndarray, form: Form | None) -> int:
    """The blocks that heads with so many entries take in a pool of 16 bits."""
    return int((blocks_for(counts) if form is None else form.at_16_bits.blocks(counts)).sum())


def select(
    best: Callable[[Tensor, Tensor], Tensor], counts: Sequence[np.ndarray], scores: Tensor | None, device: torch.device
) -> list[Selection]:
    """Each head's first `counts` entries, for all the cells that share a ranking.

    `best(head, rank)` gives positions, where head = layer * heads + head. `scores` is [layers, heads, length].
    """
    all_counts = np.concatenate([part.flatten() for part in counts])
    limits, heads = upload(np.stack([all_counts, np.arange(len(all_counts)) % counts[0].size]), device)
    positions = torch.empty(int(all_counts.sum()), dtype=torch.int32, device=device)
    kept_scores = None if scores is None else scores.new_empty(len(positions))
    for run, part in row_runs(all_counts):
        rows, places = ragged_range(limits[run], part.stop - part.start)
        own_heads = heads[run][rows]
        arranged = _arranged(best(own_heads, places), places, limits[run][rows])
        positions[part] = arranged
        if scores is not None and kept_scores is not None:
            kept_scores[part] = scores.flatten(0, 1)[own_heads, arranged]
    sizes = [int(part.sum()) for part in counts]
    by_cell = [None] * len(sizes) if kept_scores is None else kept_scores.split(sizes)
    return list(map(Selection, counts, positions.split(sizes), by_cell))


def _arranged(chosen: Tensor, places: Tensor, limits: Tensor) -> Tensor:
    """An entry keeps its place if that is still inside its head; the others fill the holes, best first.

    A copy and a cache compressed in place are then alike, and give the same bits. Each head has as many holes as
    entries that move, so the two lists pair up over all heads. Index 0 of each list takes what does not belong in it.
    """
    moves = chosen >= limits
    own_index = torch.arange(1, len(chosen) + 1, device=chosen.device).add_(chosen).sub_(places).masked_fill_(moves, 0)
    is_hole = torch.ones(len(chosen) + 1, dtype=torch.bool, device=chosen.device).index_fill_(0, own_index, False)[1:]
    movers = chosen.new_empty(len(chosen) + 1).scatter_(0, moves.cumsum(0).mul_(moves), chosen)
    return torch.where(is_hole, movers[is_hole.cumsum(0)], places)
