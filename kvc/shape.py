"""The sizes of a model and of its cache."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

BLOCK_SIZE = 16
GIB = 1 << 30
ENTRIES_AT_ONCE = 1 << 22  # sorts and copies take this many entries at a time: few launches, and bounded memory
SCORED_TOKENS = 32768  # of the prompts that keep their scores at once, beside the pool, while their drafts run
KNOWN_TOKENS_PER_STEP = 256  # of questions and probes; bounds a step's logits


def blocks_for(entries: Any) -> Any:
    """The blocks that hold `entries`: an int, or a tensor of them."""
    return (entries + BLOCK_SIZE - 1) // BLOCK_SIZE


@dataclass(frozen=True)
class ModelShape:
    layers: int
    query_heads: int
    kv_heads: int
    head_dim: int
    max_positions: int
    hidden_size: int
    mlp_size: int
    vocab_size: int
    sliding_window: int | None = None
    sliding_layers: tuple[int, ...] = ()  # in a model that has full layers too; else a window holds for every layer
    learned_positions: bool = False
    rope_switch: int | None = None  # a longer sequence takes LongRoPE's long factors
    fused: bool = True  # it runs on our own blocks, and not on transformers' layers
    routed_size: int = 0  # the elements of a token's copies on their way to its experts and back

    @property
    def group_size(self) -> int:
        return self.query_heads // self.kv_heads

    @property
    def context(self) -> int:
        """The positions over which the layers that methods see are plainly causal."""
        return min(self.max_positions, self.seen.sliding_window or self.max_positions)

    @cached_property
    def seen(self) -> "ModelShape":
        """The layers that methods see and budgets apply to: all but the sliding ones of a model with both kinds."""
        if not self.sliding_layers:
            return self
        return replace(self, layers=self.layers - len(self.sliding_layers), sliding_layers=(), sliding_window=None)

    @cached_property
    def parts(self) -> tuple["ModelShape", ...]:
        """A sequence has a cache for each: the layers that methods see, and any others."""
        sliding = replace(self, layers=len(self.sliding_layers), sliding_layers=())
        return (self.seen, sliding) if self.sliding_layers else (self,)

    @cached_property
    def places(self) -> tuple[tuple[int, int], ...]:
        """For each layer: its part, and its place in that part."""
        parts = [int(layer in self.sliding_layers) for layer in range(self.layers)]
        return tuple((part, parts[:layer].count(part)) for layer, part in enumerate(parts))

    def takes_long_rope(self, fed: int) -> bool:
        """Whether a sequence that is fed up to `fed` tokens in all uses LongRoPE's long factors.

        Cached keys are never rotated again, so a sequence that could cross the switch is past it throughout.
        """
        return 0 < (self.rope_switch or 0) < fed

    def dropped(self, length: int) -> int:
        """Of one part: the first entries, in whole blocks, that no token after `length` can see."""
        return max(length - self.sliding_window + 1, 0) // BLOCK_SIZE * BLOCK_SIZE if self.sliding_window else 0

    def whole_blocks(self, length: int, room: int = 0, layout: str = "grouped") -> int:
        """The most that an uncompressed prompt holds while it gains `room` tokens."""
        if self.sliding_layers:
            return self.seen.whole_blocks(length, room, layout) + self.window_blocks(length, room)
        entries = length - self.dropped(length) + room
        if self.sliding_window:
            entries = min(entries, self.sliding_window + BLOCK_SIZE + min(room, KNOWN_TOKENS_PER_STEP))
        return self.blocks(entries, layout)

    def window_blocks(self, length: int, room: int = 0) -> int:
        """The same for the layers that methods do not see."""
        return sum(part.whole_blocks(length, room) for part in self.parts[1:])

    def cache_heads(self, layout: str) -> int:
        return self.query_heads if layout == "repeated" else self.kv_heads

    def blocks(self, tokens: int, layout: str = "grouped") -> int:
        """The blocks of a cache with `tokens` entries in every head."""
        return blocks_for(tokens) * self.layers * self.cache_heads(layout)

    def tokens(self, blocks: int) -> int:
        """The tokens of full cache that `blocks` amount to, rounded up."""
        return -(-blocks // self.blocks(1)) * BLOCK_SIZE

    def block_bytes(self, itemsize: int) -> int:
        """One block's keys and values."""
        return 2 * BLOCK_SIZE * self.head_dim * itemsize


def runs(count: int, size: int, limit: int) -> list[slice]:
    """Cuts `count` things of one size into runs whose sizes add up to at most `limit`, or that hold one thing."""
    step = max(limit // max(size, 1), 1)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]
