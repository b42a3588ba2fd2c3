"""The caches of a decoding batch, joined so that a step handles all their heads at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kvc.cache.tables import BlockTables, SequenceCache
from kvc.kernels.interface import PagedHeads
from kvc.shape import ModelShape, blocks_for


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
    layer_entries: int


@dataclass(frozen=True)
class Step:
    """Where a step's keys and values go, and what its queries read. A reader is a (token, cache head)."""

    kv_rows: Tensor  # [readers], into the step's keys as [tokens * kv_heads]
    slots: Tensor  # [layers, readers]
    heads: list[PagedHeads]  # by layer


class CacheBatch(BlockTables):
    """The members' tables and lengths become views of the batch's, so both stay current."""

    def __init__(self, caches: Sequence[SequenceCache], shape: ModelShape) -> None:
        self.caches = list(caches)
        self.shape = shape
        pool = caches[0].pool
        self._heads = np.array([cache.heads for cache in caches])
        row_counts = self._heads * shape.layers
        self._first_rows = row_counts.cumsum() - row_counts
        sizes = np.array([len(cache.table) for cache in caches])
        self.owners = torch.as_tensor(np.repeat(np.arange(len(caches)), row_counts), device=pool.device)
        offsets = torch.as_tensor(sizes.cumsum() - sizes, device=pool.device)
        super().__init__(
            pool,
            torch.cat([cache.table for cache in caches]),
            torch.cat([cache.starts for cache in caches]) + offsets[self.owners],
            torch.cat([cache.lengths for cache in caches]),
        )
        self._member_tables = self.table.split(sizes.tolist())
        views = zip(self._member_tables, self.lengths.split(row_counts.tolist()), strict=True)
        for cache, (table, lengths) in zip(caches, views, strict=True):
            cache.table, cache.lengths = table, lengths
        self._row_layers = self.tensor(np.concatenate([np.arange(shape.layers).repeat(n) for n in self._heads]))

    def joins(self, caches: Sequence[SequenceCache]) -> bool:
        """False too once a member has a new table, as it does after it is compressed in place."""
        return len(caches) == len(self.caches) and all(
            cache.table is table for cache, table in zip(caches, self._member_tables, strict=True)
        )

    def tensor(self, values: Sequence[int] | np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=torch.int64, device=self.pool.device)

    def demand(self, feeds: Sequence[Feed]) -> Demand:
        by_row = self.tensor(np.array([(len(feed.token_ids), feed.score_power > 0) for feed in feeds]))[self.owners]
        lengths = self.lengths + by_row[:, 0]
        growth = blocks_for(lengths) - blocks_for(self.lengths)
        by_sequence = growth.new_zeros(len(feeds)).index_add_(0, self.owners, growth)
        scored = growth.new_zeros(self.shape.layers).index_add_(0, self._row_layers, lengths * by_row[:, 1])
        *new_blocks, longest, entries = torch.cat([by_sequence, lengths.max()[None], scored.max()[None]]).tolist()
        return Demand(lengths, new_blocks, longest, entries)

    def append(self, feeds: Sequence[Feed], demand: Demand) -> Step:
        """Makes room for the fed tokens in every head."""
        self.grow(demand.lengths, sum(demand.new_blocks))
        for cache, count in zip(self.caches, demand.new_blocks, strict=True):
            cache.blocks += count

        counts = np.array([len(feed.token_ids) for feed in feeds])
        token_sequence, token_offset = _ragged_range(counts)
        token, head = _ragged_range(self._heads[token_sequence])
        sequence, offset = token_sequence[token], token_offset[token]
        group = self.shape.query_heads // self._heads[sequence]
        query_row = token * self.shape.query_heads + head * group
        columns = [
            query_row,
            group,
            np.array([feed.score_power for feed in feeds])[sequence],
            self._first_rows[sequence] + head,
            self._heads[sequence],
            counts[sequence] - 1 - offset,
            np.array([feed.position for feed in feeds])[sequence] + offset,
        ]
        on_device = self.tensor(np.stack(columns))
        readers = on_device[:3].T.to(torch.int32).contiguous()
        first_row, row_stride, later_tokens, positions = on_device[3:]

        layers = torch.arange(self.shape.layers, device=self.pool.device)
        rows = first_row + layers[:, None] * row_stride  # [layers, readers]
        visible = (self.lengths[rows] - later_tokens).int()  # a token does not see those fed after it
        slots = self.slots(rows, visible - 1)
        if demand.layer_entries:
            self.pool.scores.index_fill_(0, slots.flatten(), 0.0)
            self.pool.positions[slots] = positions.int()
        heads = [
            PagedHeads(self.table, starts, lengths, readers, demand.longest, int(group.max()), demand.layer_entries)
            for starts, lengths in zip(self.starts[rows], visible, strict=True)
        ]
        return Step(on_device[0] // self.shape.group_size, slots, heads)


def _ragged_range(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
