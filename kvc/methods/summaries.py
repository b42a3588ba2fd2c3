"""The summaries of a cache's full blocks. They lie in the pool as a second, small cache, with an entry for each block.

An entry has room for two summaries, one in the place of its key and one in that of its value. So they are shared,
dropped and counted as any other blocks are. A head's length follows from the position, so nothing here waits.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from kvc.cache.branching import Branch, branch
from kvc.cache.coding import Tally
from kvc.cache.tables import SequenceCache
from kvc.errors import KVCError
from kvc.kernels.storage import blocks_of
from kvc.kernels.transfer import upload
from kvc.methods.base import Method
from kvc.methods.compression import Compression
from kvc.methods.reading import Summary, checked, naming
from kvc.shape import BLOCK_SIZE, ENTRIES_AT_ONCE, ModelShape, blocks_for, runs


@dataclass(frozen=True, eq=False)
class ReadPlan:
    """What a compressed cache reads and summarises at each position. The layers are those that methods see."""

    method: Method
    functions: dict[str, Summary]
    most_blocks: np.ndarray  # [layers]: that a head reads at a step, or 0 for a layer that is read whole
    evicted: np.ndarray  # [layers, heads]: a head's entries are so many fewer than the tokens fed
    shape: ModelShape

    @classmethod
    def of(cls, compression: Compression, evicted: np.ndarray, shape: ModelShape) -> ReadPlan | None:
        if not compression.reads:
            return None
        return cls(compression.method, compression.summaries, np.array(compression.read_blocks), evicted, shape)

    @property
    def pairs(self) -> int:
        return (len(self.functions) + 1) // 2

    def layer(self, place: int) -> int:
        return self.shape.places.index((0, place))

    def summarized(self, fed: int) -> np.ndarray:
        """[layers, heads]: the full blocks, in the layers that skip."""
        return np.where(self.most_blocks[:, None], (fed - self.evicted) // BLOCK_SIZE, 0)

    def summary_blocks(self, fed: int) -> int:
        return int(blocks_for(self.summarized(fed)).sum()) * self.pairs

    def skipped(self, position: int) -> np.ndarray:
        """[layers, heads]: the blocks that the token at this position leaves out. It always reads its own."""
        return (self.summarized(position) + 1 - self.most_blocks[:, None].clip(1)).clip(0)

    def unread_blocks(self, position: int) -> int:
        """Of all that are held once that token is stored. A layer that skips nothing reads no summaries."""
        skipped = self.skipped(position)
        read = int(blocks_for(self.summarized(position))[skipped.any(1)].sum()) * self.pairs
        return int(skipped.sum()) + self.summary_blocks(position + 1) - read


@dataclass(frozen=True)
class Summaries:
    plan: ReadPlan
    cache: SequenceCache  # its heads are [pairs, the cache's heads]; a method without summaries has one empty pair
    shares: bool = True  # under a codec they are written again, as their entries are

    @classmethod
    def of(cls, plan: ReadPlan, source: SequenceCache, fed: int) -> Summaries:
        """Of all full blocks of a cache that has just been made."""
        lengths = _rows(plan, fed)
        made = cls(plan, SequenceCache.of(source.pool, lengths, lengths), shares=source.tally is None)
        try:
            for place, blocks in enumerate(plan.summarized(fed)):
                made.write(source, place, np.zeros_like(blocks), blocks)
        except KVCError:
            made.cache.release()
            raise
        return made

    def growth(self, fed: int) -> int:
        """The blocks that it adds until so many tokens are fed."""
        return max(self.plan.summary_blocks(fed) - self.cache.blocks, 0)

    def blocks_to_go_on(self, consumes: bool, fed: int) -> int:
        return Branch.of(self.cache, consumes, self.shares).new_blocks + self.growth(fed)

    def going_on(self, consumes: bool, room: int) -> Summaries:
        """For a cache that goes on from this one's, by at most `room` tokens."""
        return replace(self, cache=branch([Branch.of(self.cache, consumes, self.shares, blocks_for(room))])[0])

    def grow(self, fed: int) -> None:
        if not np.array_equal(lengths := _rows(self.plan, fed), self.cache.host_lengths()):
            self.cache.extend(lengths)

    def write(self, source: SequenceCache, place: int, first: np.ndarray, end: np.ndarray) -> None:
        """Summarises one layer's blocks from `first` up to `end`, which are [heads]."""
        plan, pool, counts = self.plan, source.pool, end - first
        all_heads = np.arange(source.heads).repeat(counts)
        all_blocks = np.arange(len(all_heads)) - (counts.cumsum() - end)[all_heads]
        layer, dim, starts = plan.layer(place), plan.shape.head_dim, self._starts(source.heads)[place]
        for run in runs(len(all_heads), BLOCK_SIZE * dim, ENTRIES_AT_ONCE):
            heads, blocks = upload(np.stack([all_heads[run], all_blocks[run]]), pool.device)
            origins = source.table[source.starts[place * source.heads + heads] + blocks]
            entries = blocks_of(pool.keys, origins), blocks_of(pool.values, origins)
            for index, (name, function) in enumerate(plan.functions.items()):
                hook = f"{type(plan.method).__name__}.summaries()[{name!r}]"
                with naming(hook, layer):
                    found = function(*(map(Tensor.clone, entries) if plan.method.runs_outside_code else entries))
                found = checked(found, hook, layer, (len(origins), dim), "blocks, head_dim")
                half = pool.values if index % 2 else pool.keys
                half[self.cache.slots_from(starts[index // 2, heads], blocks)] = found.to(pool.device, half.dtype)

    def refresh(self, source: SequenceCache, before: Tally, fed: int) -> None:
        """Summarises anew the full blocks to which a codec has written since it stood at `before`."""
        assert source.tally is not None
        old, new, full = before.encoded, source.tally.encoded, self.plan.summarized(fed)
        first = np.where(new > old, old // BLOCK_SIZE, full[..., None]).min(-1).clip(None, full)
        end = np.where(new > old, blocks_for(new), 0).max(-1).clip(first, full)
        for place in (end > first).any(1).nonzero()[0].tolist():
            self.write(source, place, first[place], end[place])

    def places(self, heads: int) -> list[dict[str, tuple[Tensor, Tensor]]]:
        """By layer and name: the half of the pool, and the blocks [heads, n]. A short head goes on with any blocks."""
        pool, width = self.cache.pool, int(blocks_for(self.cache.host_lengths().max()))
        at = self._starts(heads)[..., None] + torch.arange(width, device=pool.device)
        by_pair = [pair.unbind() for pair in self.cache.table[at.clamp_(max=len(self.cache.table) - 1)].unbind(1)]
        halves, names = (pool.keys, pool.values), list(enumerate(self.plan.functions))
        return [{name: (halves[i % 2], by_pair[i // 2][place]) for i, name in names} for place in range(len(at))]

    def _starts(self, heads: int) -> Tensor:
        return self.cache.starts.view(len(self.plan.most_blocks), -1, heads)


def _rows(plan: ReadPlan, fed: int) -> np.ndarray:
    return np.tile(plan.summarized(fed), plan.pairs) if plan.pairs else np.zeros_like(plan.evicted)
