"""Block tables. They are ragged, so a head of 8 blocks does not pay for another's 8,000."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from kvc.cache.coding import Tally
from kvc.cache.pool import BlockPool
from kvc.kernels.heads import Form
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
            self.table[self._places_between(self.lengths, lengths, new_blocks)] = self.pool.allocate(new_blocks)
        self.lengths.copy_(lengths)

    def shrink(self, lengths: Tensor, freed_blocks: int) -> None:
        if freed_blocks:
            self.pool.release(self.table[self._places_between(lengths, self.lengths, freed_blocks)])
        self.lengths.copy_(lengths)

    def held_blocks(self, total: int) -> Tensor:
        """The table without the room that its heads have not used."""
        return self.table[self._places_between(torch.zeros_like(self.lengths), self.lengths, total)]

    def _places_between(self, shorter: Tensor, longer: Tensor, total: int) -> Tensor:
        held = blocks_for(shorter)
        rows, indices = ragged_range(blocks_for(longer) - held, total)
        return (self.starts + held)[rows] + indices


class SequenceCache(BlockTables):
    """One sequence's heads: row = layer * heads + head.

    Each head's first blocks may be borrowed from a lender, which never changes them. A lender that is released keeps
    them while it has several borrowers, and then hands them over to the last.
    """

    def __init__(
        self, pool: BlockPool, table: Tensor, starts: Tensor, lengths: Tensor, heads: int, blocks: int
    ) -> None:
        super().__init__(pool, table, starts, lengths)
        self.heads, self.blocks = heads, blocks
        # A head's narrow entries lie in its first blocks, and `lengths` counts those blocks' slots.
        self.form: Form | None = None
        self.spans: Tensor | None = None  # [rows, 4], as the kernels take them
        self.extra_at_16_bits = 0  # the further blocks that those entries would take in a pool of 16 bits
        self.tally: Tally | None = None  # under a codec whose bytes are counted
        self.known_lengths: np.ndarray | None = None  # `lengths` on the host, until a step changes them
        self.slid = 0  # the blocks that have left the front of each head
        self.lender: SequenceCache | None = None
        self.borrowed = np.zeros(len(lengths), dtype=np.int64)  # [rows]; `blocks` counts them too
        self.borrowers: set[SequenceCache] = set()
        self._released = False

    @classmethod
    def of(cls, pool: BlockPool, lengths: np.ndarray, most_entries: np.ndarray) -> SequenceCache:
        """Both are [layers, heads]: how long each head is now, and how long it may ever get."""
        return allocate_caches(pool, [lengths], [most_entries])[0][0]

    def prompt_slots(self, layers: slice, length: int) -> Tensor:
        """The slots of uncompressed layers' first entries, as [layers, length, heads]."""
        starts = self.starts.view(-1, 1, self.heads)[layers]
        return self.slots_from(starts, torch.arange(length, device=self.pool.device)[:, None])

    def host_lengths(self) -> np.ndarray:
        """[layers, heads]. It waits for the device if the cache has been fed."""
        if self.known_lengths is None:
            self.known_lengths = self.lengths.numpy(force=True).astype(np.int64).reshape(-1, self.heads)
        return self.known_lengths

    def cut(self, lengths: np.ndarray) -> None:
        """Shortens each head, and frees the blocks past its new end."""
        blocks = int(blocks_for(lengths).sum())
        self.shrink(upload(lengths.flatten(), self.pool.device, torch.int32), self.blocks - blocks)
        self.blocks, self.known_lengths = blocks, lengths.reshape(-1, self.heads).copy()

    def extend(self, lengths: np.ndarray) -> None:
        blocks = int(blocks_for(lengths).sum())
        self.grow(upload(lengths.flatten(), self.pool.device, torch.int32), blocks - self.blocks)
        self.blocks, self.known_lengths = blocks, lengths.copy()

    def borrow(self, lender: SequenceCache | None, blocks: np.ndarray) -> None:
        if self.lender:
            self.lender.borrowers.remove(self)
        self.lender, self.borrowed = lender, blocks
        if lender:
            lender.borrowers.add(self)

    def release(self) -> None:
        self._released = True
        if len(self.borrowers) > 1:
            self.cut(self.host_lengths() // BLOCK_SIZE * BLOCK_SIZE)  # each has its own copy of the rest
        elif self.borrowers:
            self._hand_over(*self.borrowers)
        elif self.blocks or self.lender:
            self.cut(self.borrowed * BLOCK_SIZE)
            self.leave_lender()

    def leave_lender(self) -> None:
        lender = self.lender
        self.blocks -= int(self.borrowed.sum())
        self.borrow(None, 0 * self.borrowed)
        if lender and lender._released and len(lender.borrowers) == 1:
            lender._hand_over(*lender.borrowers)

    def _hand_over(self, heir: SequenceCache) -> None:
        """Frees what the heir does not use: the blocks that it has slid past, and those after the borrowed ones."""
        passed, held = heir.slid - self.slid, blocks_for(self.host_lengths().flatten())
        self.cut((passed + heir.borrowed).clip(self.borrowed, held) * BLOCK_SIZE)
        unused = np.clip(passed, self.borrowed, held) - self.borrowed
        if total := int(unused.sum()):
            first, counts = upload(np.stack([self.borrowed, unused]), self.pool.device)
            rows, places = ragged_range(counts, total)
            self.pool.release(self.table[(self.starts + first)[rows] + places])
        heir.borrow(self.lender, (self.borrowed - passed).clip(0, heir.borrowed))
        self.borrow(None, 0 * self.borrowed)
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
    rows, sizes = [len(capacity) for capacity in capacities], [int(capacity.sum()) for capacity in capacities]
    parts = zip(table.split(sizes), starts.split(rows), together.lengths.split(rows), lengths, strict=True)
    caches = [
        SequenceCache(pool, own_table, firsts, held, counts.shape[1], int(blocks_for(counts).sum()))
        for own_table, firsts, held, counts in parts
    ]
    for cache, counts in zip(caches, lengths, strict=True):
        cache.known_lengths = counts
    return caches, together
