"""The caches of a decoding batch, joined so that a step handles all their heads at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kvc.cache.tables import BlockTables, SequenceCache, ragged_range
from kvc.kernels.heads import PagedHeads
from kvc.kernels.transfer import upload
from kvc.shape import BLOCK_SIZE, ModelShape, blocks_for


@dataclass(frozen=True)
class Feed:
    """What one sequence adds in a step."""

    token_ids: Sequence[int]
    position: int
    score_power: int = 0
    given: int = 0  # the tokens of the prompt and the question


@dataclass(frozen=True)
class Demand:
    """What a step will need, read from the device in one wait."""

    lengths: Tensor
    new_blocks: list[int]  # by sequence
    longest: int
    entries: int  # the most that one layer's readers read
    scored_entries: int


@dataclass(frozen=True)
class Step:
    """Where a step's keys and values go, and what its queries read. A reader is a (token, cache head)."""

    slots: Tensor  # [layers, tokens, KV heads, copies]; -1 is none
    heads: PagedHeads  # of all layers
    rows: Tensor  # [layers, readers], into the batch's heads


class CacheBatch(BlockTables):
    """The members' tables, starts and lengths become views of the batch's, so both stay current."""

    def __init__(self, caches: Sequence[SequenceCache], shape: ModelShape) -> None:
        self.caches = list(caches)
        self.shape = shape
        pool = caches[0].pool
        self._heads = np.array([cache.heads for cache in caches])
        row_counts = self._heads * shape.layers
        self._first_rows = row_counts.cumsum() - row_counts
        sizes = np.array([len(cache.table) for cache in caches])
        self.owners = upload(np.repeat(np.arange(len(caches)), row_counts), pool.device)
        offsets = upload(sizes.cumsum() - sizes, pool.device)
        self._own_starts = torch.cat([cache.starts for cache in caches])
        super().__init__(
            pool,
            torch.cat([cache.table for cache in caches]),
            self._own_starts + offsets[self.owners],
            torch.cat([cache.lengths for cache in caches]),
        )
        self._member_tables = self.table.split(sizes.tolist())
        by_member = (part.split(row_counts.tolist()) for part in (self._own_starts, self.lengths))
        for cache, table, starts, lengths in zip(caches, self._member_tables, *by_member, strict=True):
            cache.table, cache.starts, cache.lengths = table, starts, lengths
        self._forms = tuple(dict.fromkeys(cache.form for cache in caches if cache.form))
        self._spans = self._packed_in = None
        if self._forms:
            wide = self.lengths.new_zeros(int(row_counts.max()), 4)
            self._spans = torch.cat([wide[: len(c.lengths)] if c.spans is None else c.spans for c in caches])
            self._packed_in = self._spans[:, 1] - self._spans[:, 0]  # a head's entries, less its slots
        self._layers = torch.arange(shape.layers, device=pool.device)[:, None]
        self._row_layers = upload(np.concatenate([np.arange(shape.layers).repeat(n) for n in self._heads]), pool.device)

    def joins(self, caches: Sequence[SequenceCache]) -> bool:
        """False too once a member has joined another batch."""
        return len(caches) == len(self.caches) and all(
            cache.table is table for cache, table in zip(caches, self._member_tables, strict=True)
        )

    def demand(self, feeds: Sequence[Feed]) -> Demand:
        fed = [(len(feed.token_ids), len(feed.token_ids) * (feed.score_power > 0)) for feed in feeds]
        by_row = upload(fed, self.pool.device)[self.owners]
        lengths = self.lengths + by_row[:, 0]
        totals = lengths.new_zeros(len(feeds) + 2 * self.shape.layers)
        totals[: len(feeds)].index_add_(0, self.owners, blocks_for(lengths) - blocks_for(self.lengths))
        entries = lengths if self._packed_in is None else lengths + self._packed_in
        totals[len(feeds) :].view(-1, 2).index_add_(0, self._row_layers, by_row * entries[:, None])
        longest, *read = torch.cat([entries.max()[None], totals]).tolist()
        by_layer = read[len(feeds) :]
        return Demand(lengths, read[: len(feeds)], longest, max(by_layer[::2]), max(by_layer[1::2]))

    def append(self, feeds: Sequence[Feed], demand: Demand) -> Step:
        """Makes room for the fed tokens in every head."""
        self.grow(demand.lengths, sum(demand.new_blocks))
        for cache, count in zip(self.caches, demand.new_blocks, strict=True):
            cache.blocks, cache.known_lengths = cache.blocks + count, None

        counts = np.array([len(feed.token_ids) for feed in feeds])
        token_sequence, token_offset = _ragged_range(counts)
        token, head = _ragged_range(self._heads[token_sequence])
        sequence, offset = token_sequence[token], token_offset[token]
        shape, device = self.shape, self.pool.device
        group, copies = shape.query_heads // self._heads[sequence], int(self._heads.max()) // shape.kv_heads
        query_row = token * shape.query_heads + head * group
        powers, positions = np.array([(feed.score_power, feed.position) for feed in feeds])[sequence].T
        readers = upload(np.stack([query_row, group, powers], axis=1), device, torch.int32)
        later_tokens, positions = upload(
            np.stack([counts[sequence] - 1 - offset, positions + offset]), device, torch.int32
        )
        first_row, row_stride, copy = upload(
            np.stack(
                [self._first_rows[sequence] + head, self._heads[sequence], query_row * copies // shape.group_size]
            ),
            device,
        )

        rows = torch.addcmul(first_row, self._layers, row_stride)
        starts, visible = self.starts[rows], self.lengths[rows] - later_tokens  # a token does not see later ones
        slots = self.slots_from(starts, visible - 1)
        if demand.scored_entries:
            self.pool.scores.index_fill_(0, slots.flatten(), 0.0)
            self.pool.positions[slots] = positions
        if (width := len(token_sequence) * shape.kv_heads * copies) != len(readers):  # both layouts are in the batch
            slots = slots.new_full((shape.layers, width), -1).index_copy_(1, copy, slots)
        bounds = demand.longest, shape.group_size, demand.scored_entries, demand.entries
        spans = None if self._spans is None else self._spans[rows]
        if (window := shape.sliding_window) and demand.longest > window:
            spans = visible.new_zeros(*visible.shape, 4) if spans is None else spans
            spans[..., 0] = spans[..., 0].maximum(visible - window)
        if spans is not None:
            visible = visible - spans[..., 0] + spans[..., 1]
        heads = PagedHeads(self.table, starts, visible, readers, *bounds, None, spans, self._forms)
        return Step(slots.view(shape.layers, -1, shape.kv_heads, copies), heads, rows)

    def slide(self, blocks: Sequence[int]) -> None:
        """Drops so many first blocks of each member's heads, which have left its window, and frees its own ones."""
        if not any(blocks):
            return
        lent = [min(count, int(cache.borrowed[0])) for cache, count in zip(self.caches, blocks, strict=True)]
        by_row, skipped = upload([blocks, lent], self.pool.device)[:, self.owners]
        rows, places = ragged_range(by_row - skipped, int(np.subtract(blocks, lent) @ self._heads) * self.shape.layers)
        self.pool.release(self.table[(self.starts + skipped)[rows] + places])
        self.starts += by_row
        self._own_starts += by_row
        self.lengths.sub_(by_row, alpha=BLOCK_SIZE)
        for cache, count, passed in zip(self.caches, blocks, lent, strict=True):
            cache.blocks -= count * len(cache.lengths)
            cache.slid, cache.borrowed = cache.slid + count, cache.borrowed - passed
        for cache in (cache for cache in self.caches if cache.lender and not cache.borrowed.any()):
            cache.leave_lender()

    def packed_table(self, step: Step) -> tuple[Tensor, Tensor]:
        """A table that is never longer than the pool, and the step's starts in it."""
        blocks = blocks_for(self.lengths)
        return self.held_blocks(sum(cache.blocks for cache in self.caches)), (blocks.cumsum(0) - blocks)[step.rows]


def _ragged_range(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
