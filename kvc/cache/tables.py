"""Block tables. They are ragged, so a head of 8 blocks does not pay for another's 8,000."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from kvc.cache.pool import BlockPool
from kvc.kernels.narrow import NarrowForm
from kvc.kernels.transfer import upload
from kvc.shape import BLOCK_SIZE, ENTRIES_AT_ONCE, blocks_for


def ragged_range(counts: Tensor, total: int) -> tuple[Tensor, Tensor]:
    """(row, 0..counts[row]) for all rows, joined. Knowing the total spares a wait for the device."""
    counts = counts.long()
    rows = torch.repeat_interleave(counts, output_size=total)
    return rows, torch.arange(total, device=counts.device) - (counts.cumsum(0) - counts)[rows]


def row_runs(counts: np.ndarray) -> Iterator[tuple[slice, slice]]:
    """Runs of whole rows that hold about ENTRIES_AT_ONCE entries: their rows, and their part of all entries."""
    edges, first = np.concatenate([[0], counts.cumsum()]), 0
    while first < len(counts):
        end = max(int(np.searchsorted(edges, edges[first] + ENTRIES_AT_ONCE, "right")) - 1, first + 1)
        yield slice(first, end), slice(int(edges[first]), int(edges[end]))
        first = end


class BlockTables:
    """Head `row` holds `lengths[row]` entries, densely, in the blocks `table[starts[row]:]`."""

    def __init__(self, pool: BlockPool, table: Tensor, starts: Tensor, lengths: Tensor) -> None:
        self.pool = pool
        self.table = table  # int32
        self.starts = starts  # int64 [rows]
        self.lengths = lengths  # int32 [rows]

    def slots(self, rows: Tensor, indices: Tensor) -> Tensor:
        return self.slots_from(self.starts[rows], indices)

    def slots_from(self, starts: Tensor, indices: Tensor) -> Tensor:
        blocks = self.table[starts + indices // BLOCK_SIZE]
        return torch.add((indices % BLOCK_SIZE).long(), blocks, alpha=BLOCK_SIZE)

    def grow(self, lengths: Tensor, new_blocks: int) -> None:
        if new_blocks:
            self.table[self._cells_between(self.lengths, lengths, new_blocks)] = self.pool.allocate(new_blocks)
        self.lengths.copy_(lengths)

    def shrink(self, lengths: Tensor, freed_blocks: int) -> None:
        if freed_blocks:
            self.pool.release(self.table[self._cells_between(lengths, self.lengths, freed_blocks)])
        self.lengths.copy_(lengths)

    def held_blocks(self, total: int) -> Tensor:
        """The table without the room that its heads have not used."""
        return self.table[self._cells_between(torch.zeros_like(self.lengths), self.lengths, total)]

    def _cells_between(self, shorter: Tensor, longer: Tensor, total: int) -> Tensor:
        held = blocks_for(shorter)
        rows, indices = ragged_range(blocks_for(longer) - held, total)
        return (self.starts + held)[rows] + indices


class SequenceCache(BlockTables):
    """One sequence's heads: row = layer * heads + head."""

    def __init__(
        self, pool: BlockPool, table: Tensor, starts: Tensor, lengths: Tensor, heads: int, blocks: int
    ) -> None:
        super().__init__(pool, table, starts, lengths)
        self.heads, self.blocks = heads, blocks
        # A head's narrow entries lie in its first blocks, and `lengths` counts those blocks' slots.
        self.form: NarrowForm | None = None
        self.spans: Tensor | None = None  # [rows, 4], as the kernels take them
        self.extra_at_16_bits = 0  # the further blocks that those entries would take in a pool of 16 bits

    @classmethod
    def of(cls, pool: BlockPool, lengths: np.ndarray, most_entries: np.ndarray) -> SequenceCache:
        """Both are [layers, heads]: how long each head is now, and how long it may ever get."""
        return allocate_caches(pool, [lengths], [most_entries])[0][0]

    def prompt_slots(self, layers: slice, length: int) -> Tensor:
        """The slots of uncompressed layers' first entries, as [layers, length, heads]."""
        starts = self.starts.view(-1, 1, self.heads)[layers]
        return self.slots_from(starts, torch.arange(length, device=self.pool.device)[:, None])

    def cut(self, lengths: np.ndarray) -> None:
        """Shortens each head, and frees the blocks past its new end."""
        blocks = int(blocks_for(lengths).sum())
        self.shrink(upload(lengths.flatten(), self.pool.device, torch.int32), self.blocks - blocks)
        self.blocks = blocks

    def extend(self, lengths: np.ndarray) -> None:
        blocks = int(blocks_for(lengths).sum())
        self.grow(upload(lengths.flatten(), self.pool.device, torch.int32), blocks - self.blocks)
        self.blocks = blocks

    def fit_table(self, most_entries: np.ndarray) -> None:
        """A compressed cache needs room for its answer, and none for the whole prompt."""
        fitted = SequenceCache.of(self.pool, np.zeros_like(most_entries), most_entries)
        cells = fitted._cells_between(fitted.lengths, self.lengths, self.blocks)
        fitted.table[cells] = self.held_blocks(self.blocks)
        self.table, self.starts = fitted.table, fitted.starts

    def release(self) -> None:
        self.shrink(torch.zeros_like(self.lengths), self.blocks)
        self.blocks = 0


def allocate_caches(
    pool: BlockPool, lengths: Sequence[np.ndarray], most_entries: Sequence[np.ndarray]
) -> tuple[list[SequenceCache], BlockTables]:
    """Any number of caches in the same few launches, and the tables of all their heads together."""
    capacities = [blocks_for(most.flatten()) for most in most_entries]
    own_starts = np.concatenate([capacity.cumsum() - capacity for capacity in capacities])
    all_capacities, all_lengths = np.concatenate(capacities), np.concatenate([part.flatten() for part in lengths])
    starts, joint_starts, wanted = upload(
        np.stack([own_starts, all_capacities.cumsum() - all_capacities, all_lengths]), pool.device
    )
    table = torch.zeros(int(all_capacities.sum()), dtype=torch.int32, device=pool.device)
    together = BlockTables(pool, table, joint_starts, torch.zeros_like(wanted, dtype=torch.int32))
    together.grow(wanted, int(blocks_for(all_lengths).sum()))
    rows, cells = [len(capacity) for capacity in capacities], [int(capacity.sum()) for capacity in capacities]
    parts = zip(table.split(cells), starts.split(rows), together.lengths.split(rows), lengths, strict=True)
    caches = [
        SequenceCache(pool, own_table, first_cells, held, counts.shape[1], int(blocks_for(counts).sum()))
        for own_table, first_cells, held, counts in parts
    ]
    return caches, together
