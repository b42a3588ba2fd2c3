"""Block tables. They are ragged, so a head of 8 blocks does not pay for another's 8,000."""

from __future__ import annotations

import torch
from torch import Tensor

from kvc.cache.pool import BlockPool
from kvc.shape import BLOCK_SIZE, blocks_for


def ragged_range(counts: Tensor, total: int) -> tuple[Tensor, Tensor]:
    """(row, 0..counts[row]) for all rows, joined. Knowing the total spares a wait for the device."""
    counts = counts.long()
    rows = torch.repeat_interleave(counts, output_size=total)
    return rows, torch.arange(total, device=counts.device) - (counts.cumsum(0) - counts)[rows]


class BlockTables:
    """Head `row` holds `lengths[row]` entries, densely, in the blocks `table[starts[row]:]`."""

    def __init__(self, pool: BlockPool, table: Tensor, starts: Tensor, lengths: Tensor) -> None:
        self.pool = pool
        self.table = table  # int32
        self.starts = starts  # int64 [rows]
        self.lengths = lengths  # int32 [rows]

    def slots(self, rows: Tensor, indices: Tensor) -> Tensor:
        blocks = self.table[self.starts[rows] + indices // BLOCK_SIZE]
        return blocks.long() * BLOCK_SIZE + indices % BLOCK_SIZE

    def grow(self, lengths: Tensor, new_blocks: int) -> None:
        self.table[self._cells_between(self.lengths, lengths, new_blocks)] = self.pool.allocate(new_blocks)
        self.lengths.copy_(lengths)

    def shrink(self, lengths: Tensor, freed_blocks: int) -> None:
        self.pool.release(self.table[self._cells_between(lengths, self.lengths, freed_blocks)])
        self.lengths.copy_(lengths)

    def _cells_between(self, shorter: Tensor, longer: Tensor, total: int) -> Tensor:
        held = blocks_for(shorter)
        rows, indices = ragged_range(blocks_for(longer) - held, total)
        return (self.starts + held)[rows] + indices


class SequenceCache(BlockTables):
    """One sequence's heads: row = layer * heads + head. It starts empty."""

    def __init__(self, pool: BlockPool, most_entries: Tensor) -> None:
        """`most_entries` [layers, heads] is how long each head may ever get."""
        capacities = blocks_for(most_entries.flatten().long())
        self.heads = most_entries.shape[1]
        self.blocks = 0
        table = torch.zeros(int(capacities.sum()), dtype=torch.int32, device=pool.device)
        lengths = torch.zeros_like(capacities, dtype=torch.int32)
        super().__init__(pool, table, capacities.cumsum(0) - capacities, lengths)

    def prompt_slots(self, layer: int, length: int) -> Tensor:
        """The slots of an uncompressed layer's first entries, in the order [length, heads]."""
        rows = torch.arange(layer * self.heads, (layer + 1) * self.heads, device=self.pool.device)
        return self.slots(rows, torch.arange(length, device=self.pool.device)[:, None]).flatten()

    def resize(self, lengths: Tensor) -> None:
        """Allocates or frees blocks at the heads' ends."""
        shorter = torch.minimum(self.lengths, lengths)
        common, wanted = torch.stack([blocks_for(shorter).sum(), blocks_for(lengths).sum()]).tolist()
        self.shrink(shorter, self.blocks - common)
        self.grow(lengths, wanted - common)
        self.blocks = wanted

    def shorten_table(self, most_entries: Tensor) -> None:
        """A compressed cache need not carry a table made for its whole prompt."""
        shorter, empty = SequenceCache(self.pool, most_entries), torch.zeros_like(self.lengths)
        held = self.table[self._cells_between(empty, self.lengths, self.blocks)]
        shorter.table[shorter._cells_between(empty, self.lengths, self.blocks)] = held
        self.table, self.starts = shorter.table, shorter.starts

    def release(self) -> None:
        self.shrink(torch.zeros_like(self.lengths), self.blocks)
        self.blocks = 0
