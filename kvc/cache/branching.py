"""Caches that go on from others: in their blocks, on shared ones, or in a copy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch

from kvc.cache.tables import SequenceCache, allocate_caches, ragged_range
from kvc.kernels.transfer import upload
from kvc.shape import BLOCK_SIZE, blocks_for


@dataclass(frozen=True)
class Branch:
    source: SequenceCache
    how: Literal["take", "share", "copy"]  # a source that is taken must have no borrowers, and is left empty
    room: int = 0  # the entries that each head may gain

    @classmethod
    def of(cls, source: SequenceCache, consumes: bool, shares: bool = True, room: int = 0) -> "Branch":
        if consumes and not source.borrowers:
            return cls(source, "take", room)
        return cls(source, "share" if shares else "copy", room)

    @property
    def reused(self) -> np.ndarray:
        """[rows]: the first blocks of the source that the branch holds too."""
        lengths = self.source.host_lengths().flatten()
        if self.how == "take":
            return blocks_for(lengths)
        if self.how == "copy":
            return 0 * lengths
        # A codec will yet write to the entries that it has left wide.
        return (self.source.tally.settled if self.source.tally else lengths) // BLOCK_SIZE

    @property
    def new_blocks(self) -> int:
        return self.source.blocks - int(self.reused.sum())


def branch(branches: Sequence[Branch]) -> list[SequenceCache]:
    """Each gets a table of its own. The launches do not depend on how many there are."""
    if not branches:
        return []
    sources, pool = [b.source for b in branches], branches[0].source.pool
    lengths, reused = [source.host_lengths() for source in sources], [b.reused for b in branches]
    most = [own + b.room for own, b in zip(lengths, branches, strict=True)]
    caches, together = allocate_caches(pool, [0 * own for own in lengths], most)

    distinct = list(dict.fromkeys(sources))
    sizes = np.array([len(source.table) for source in distinct])
    offsets = dict(zip(distinct, sizes.cumsum() - sizes, strict=True))
    by_row = [np.full(len(s.lengths), offsets[s]) for s in sources], [own.flatten() for own in lengths], reused
    first_origins, all_lengths, first_copied = upload(np.stack([np.concatenate(x) for x in by_row]), pool.device)
    first_origins = first_origins + torch.cat([source.starts for source in sources])
    rows, places = ragged_range(blocks_for(all_lengths), sum(source.blocks for source in sources))
    origins = torch.cat([source.table for source in distinct])[first_origins[rows] + places]
    together.table[together.starts[rows] + places] = origins
    together.lengths.copy_(all_lengths)
    if copied := sum(b.new_blocks for b in branches):
        rows, places = ragged_range(blocks_for(all_lengths) - first_copied, copied)
        at, copies = (together.starts + first_copied)[rows] + places, pool.allocate(copied)
        pool.copy_blocks(together.table[at], copies)
        together.table[at] = copies

    for cache, b, own, shared in zip(caches, branches, lengths, reused, strict=True):
        source = b.source
        cache.blocks, cache.known_lengths, cache.slid = source.blocks, own, source.slid
        cache.form, cache.spans, cache.extra_at_16_bits = source.form, source.spans, source.extra_at_16_bits
        cache.tally = source.tally
        if b.how == "share":
            cache.borrow(source, shared)
        elif b.how == "take":
            cache.borrow(source.lender, source.borrowed)
            source.borrow(None, 0 * shared)
            source.blocks, source.known_lengths = 0, 0 * own
    return caches
