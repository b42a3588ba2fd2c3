"""The sizes of a model and of its cache."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

BLOCK_SIZE = 16
"""The number of unquantised entries in one block of the cache."""
GIB = 1 << 30
"""The bytes of a gibibyte."""
ENTRIES_AT_ONCE = 1 << 22  # sorts and copies take this many entries at a time: few launches, and bounded memory
SCORED_TOKENS = 32768  # of the prompts that keep their scores at once, beside the pool, while their drafts run
KNOWN_TOKENS_PER_STEP = 256  # of questions and probes; bounds a step's logits


def blocks_for(entries: Any) -> Any:
    """The blocks that hold `entries`: an int, or a tensor of them."""
    return (entries + BLOCK_SIZE - 1) // BLOCK_SIZE


@dataclass(frozen=True)
class ModelShape:
    """The sizes of a model and of its cache. A method finds them in `prompt.shape`, and a caller in `llm.shape`."""

    layers: int
    """The number of layers."""
    query_heads: int
    """The number of query heads in a layer."""
    kv_heads: int
    """The number of key and value heads in a layer."""
    head_dim: int
    """The channels of one head's query, key or value."""
    max_positions: int
    """The most tokens that the model takes."""
    hidden_size: int
    """The width of the residual stream."""
    mlp_size: int
    """The inner width of a layer's MLP, by which memory is planned."""
    vocab_size: int
    """The number of token ids."""
    sliding_window: int | None = None
    """The keys that a query of a sliding layer sees, or None if no layer slides."""
    sliding_layers: tuple[int, ...] = ()
    """The layers that slide, in a model that has full layers too. If it is empty, any window holds for every layer."""
    learned_positions: bool = False
    """Whether positions are a learned table, as in GPT-2, so that none exists past `max_positions`."""
    rope_switch: int | None = None
    """The length past which a sequence takes LongRoPE's long factors, or None without LongRoPE."""
    fused: bool = True
    """Whether the model runs on our own blocks, and not on transformers' layers."""
    routed_size: int = 0
    """In a mixture of experts, the elements of a token's copies on their way to its experts and back."""

    @property
    def group_size(self) -> int:
        """The number of query heads that share a KV head."""
        return self.query_heads // self.kv_heads

    @property
    def context(self) -> int:
        """The positions over which the layers that methods see are plainly causal."""
        return min(self.max_positions, self.seen.sliding_window or self.max_positions)

    @cached_property
    def seen(self) -> "ModelShape":
        """The shape of the layers that methods see and budgets apply to: all but the sliding ones of a model with both
        kinds.
        """
        if not self.sliding_layers:
            return self
        return replace(self, layers=self.layers - len(self.sliding_layers), sliding_layers=(), sliding_window=None)

    @cached_property
    def parts(self) -> tuple["ModelShape", ...]:
        """The shapes of a sequence's caches: one for the layers that methods see, and one for any others."""
        sliding = replace(self, layers=len(self.sliding_layers), sliding_layers=())
        return (self.seen, sliding) if self.sliding_layers else (self,)

    @cached_property
    def places(self) -> tuple[tuple[int, int], ...]:
        """For each layer, the index of its part and its place in that part."""
        parts = [int(layer in self.sliding_layers) for layer in range(self.layers)]
        return tuple((part, parts[:layer].count(part)) for layer, part in enumerate(parts))

    def takes_long_rope(self, fed: int) -> bool:
        """Whether a sequence that is fed up to `fed` tokens in all uses LongRoPE's long factors.

        Cached keys are never rotated again, so a sequence that could cross the switch is past it throughout.
        """
        return 0 < (self.rope_switch or 0) < fed

    def dropped(self, length: int) -> int:
        """Returns how many of one part's first entries, in whole blocks, no token after `length` can see."""
        return max(length - self.sliding_window + 1, 0) // BLOCK_SIZE * BLOCK_SIZE if self.sliding_window else 0

    def whole_blocks(self, length: int, room: int = 0, layout: str = "grouped") -> int:
        """Returns the most blocks that an uncompressed prompt holds while it gains `room` tokens."""
        if self.sliding_layers:
            return self.seen.whole_blocks(length, room, layout) + self.window_blocks(length, room)
        entries = length - self.dropped(length) + room
        if self.sliding_window:
            entries = min(entries, self.sliding_window + BLOCK_SIZE + min(room, KNOWN_TOKENS_PER_STEP))
        return self.blocks(entries, layout)

    def window_blocks(self, length: int, room: int = 0) -> int:
        """Returns the part of `whole_blocks` that lies in the layers that methods do not see."""
        return sum(part.whole_blocks(length, room) for part in self.parts[1:])

    def cache_heads(self, layout: str) -> int:
        """Returns the heads of a layer's cache: the query heads under the layout "repeated", and otherwise the KV
        heads.
        """
        return self.query_heads if layout == "repeated" else self.kv_heads

    def blocks(self, tokens: int, layout: str = "grouped") -> int:
        """Returns the blocks of a cache with `tokens` entries in every head."""
        return blocks_for(tokens) * self.layers * self.cache_heads(layout)

    def tokens(self, blocks: int) -> int:
        """Returns the tokens of full cache that `blocks` amount to, rounded up."""
        return -(-blocks // self.blocks(1)) * BLOCK_SIZE

    def block_bytes(self, itemsize: int) -> int:
        """Returns the bytes of one block's keys and values, at `itemsize` bytes a number."""
        return 2 * BLOCK_SIZE * self.head_dim * itemsize


def runs(count: int, size: int, limit: int) -> list[slice]:
    """Cuts `count` things of one size into runs whose sizes add up to at most `limit`, or that hold one thing."""
    step = max(limit // max(size, 1), 1)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]
