"""What a context is inside the engine, and what every operation on one has in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from kvc.cache.rebuilding import Labels
from kvc.cache.selection import Selection
from kvc.cache.tables import SequenceCache
from kvc.engine.scoring import Scoring
from kvc.methods.compression import Compression
from kvc.methods.summaries import Summaries
from kvc.shape import BLOCK_SIZE, KNOWN_TOKENS_PER_STEP, ModelShape, blocks_for


class Size(NamedTuple):
    blocks: int = 0  # in the pool
    bytes: int = 0  # of those blocks, or else as a codec's are counted
    at_16_bits: int = 0  # the bytes of the same entries in a pool of 16 bits

    def at_least(self, other: Size) -> Size:
        return Size(*map(max, self, other))


@dataclass
class Resident:
    """All of a snapshot that lies on the device, and so goes when it is dropped."""

    caches: list[SequenceCache]  # beside the shape's parts: the layers that methods see, and any others
    state: Tensor | None  # the last fed token's hidden state, from which its logits follow
    scoring: Scoring | None = None  # of a prefill
    # What a method needs to cut the cache again: the entries that it held at the position `last_cut`.
    kept: Selection | Labels | None = None
    last_cut: int = 0
    last_round: int = 0  # the position at which a trigger last fired, whether or not there was anything to cut
    queries: Sequence[Tensor] = ()  # the latest, each [layers, heads, head_dim]
    prompt_length: int = 0
    carried: Any = None  # what the method's `carry_over` gave
    summaries: Summaries | None = None  # if its method skips blocks

    @property
    def all_caches(self) -> list[SequenceCache]:
        return [*self.caches, self.summaries.cache] if self.summaries else self.caches

    def size(self, shape: ModelShape, less: int = 0) -> Size:
        """With the blocks that it shares, but for `less` of them. All bytes that the engine reports come from here."""
        seen, blocks = self.caches[0], sum(cache.blocks for cache in self.all_caches) - less
        if seen.tally:
            counted = seen.tally.bytes + (blocks - seen.blocks) * shape.block_bytes(2)
            return Size(blocks, counted, counted)
        at_16_bits = (blocks + seen.extra_at_16_bits) * shape.block_bytes(2)
        return Size(blocks, blocks * shape.block_bytes(seen.pool.keys.itemsize), at_16_bits)

    def read_by(self, position: int, shape: ModelShape) -> Size:
        """What the token at this position, the last one fed, reads."""
        if not self.summaries:
            return self.size(shape)
        plan, tally = self.summaries.plan, self.caches[0].tally
        size = self.size(shape, plan.unread_blocks(position))
        # `size` has taken each skipped block off at 16 bits, which is more than a codec's block costs.
        saved = tally.saved_in(plan.skipped(position)) if tally else 0
        return Size(size.blocks, size.bytes + saved, size.at_16_bits + saved)

    def release(self) -> None:
        for cache in self.all_caches:
            cache.release()


class Snapshot:
    """Tokens as they lie in a cache, and the operation that puts them there: at first, and again after a drop.

    It holds blocks only while a handle or an operation refers to it.
    """

    def __init__(self, recipe: Operation, fed: int, compression: Compression | None) -> None:
        self.recipe, self.compression = recipe, compression
        self.origin: object = recipe.source.origin if recipe.source else object()  # one for all of a prefill's kin
        self.least_rope_length: int = recipe.source.least_rope_length if recipe.source else 0
        self.fed, self.builds = fed, 0
        self.unfed: list[int] = []  # an answer's last token, which the next operation feeds
        self.resident: Resident | None = None
        self.size = self.compressed_size = self.peak = Size()  # now; right after its compression; the most since
        self.handles: dict[object, bool] = {}  # true for one that a user holds
        self.users: dict[Operation, None] = {}  # the operations that wait to start from it

    @property
    def length(self) -> int:
        return self.fed + len(self.unfed)


class Operation(ABC):
    """It starts from `source`, when that is resident and all that it `awaits` are done, and may make an `output`."""

    room = 0  # the most tokens that it feeds after its source
    reserves = True  # if false, it takes blocks as it needs them, and may be preempted

    def __init__(self, shape: ModelShape, source: Snapshot | None, awaits: Sequence[Operation] = ()) -> None:
        self.shape, self.source, self.awaits = shape, source, awaits
        self.output: Snapshot | None = None  # only while it is being made, or the two would form a cycle
        self.resident: Resident | None = None  # only while it runs
        self.done = False
        self.error: Exception | None = None

    @abstractmethod
    def blocks(self, consumes: bool, room: int) -> int:
        """The free blocks that it needs to start, and for its cache to then gain `room` tokens."""

    @abstractmethod
    def token_ids(self) -> Sequence[int]:
        """What its output holds beyond its source."""

    def describe(self, output: Snapshot) -> None:
        """Notes on its output what it has made."""
        output.size = output.compressed_size = output.peak = self.now.size(self.shape)

    def forget(self) -> None:
        """It has lost its blocks, and will start again."""
        self.resident = None

    @property
    def now(self) -> Resident:
        assert self.resident is not None
        return self.resident

    @property
    def is_last_user(self) -> bool:
        """Whether it holds the last reference to its source, and so may consume it."""
        return self.source is not None and not self.source.handles and len(self.source.users) == 1

    @property
    def start_from(self) -> Resident:
        assert self.source is not None and self.source.resident is not None
        return self.source.resident


def growth(slots: np.ndarray, room: int, part: ModelShape, compression: Compression | None = None) -> int:
    """The most blocks that heads with so many filled slots add while they gain `room` tokens."""
    held, most = int(blocks_for(slots).sum()), int(blocks_for(slots + room).sum())
    if part.sliding_window:
        most = min(most, slots.size * blocks_for(part.sliding_window + BLOCK_SIZE + min(room, KNOWN_TOKENS_PER_STEP)))
    if compression and (gained := compression.blocks_gained):
        most = min(most, max(held, compression.head_blocks(part) * slots.size) + gained * slots.size)
    return most - held
