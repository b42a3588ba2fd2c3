"""The sizes of a model and of its cache."""

from dataclasses import dataclass
from typing import Any

BLOCK_SIZE = 16
GIB = 1 << 30
ENTRIES_AT_ONCE = 1 << 22  # sorts and copies take this many entries at a time: few launches, and bounded memory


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

    @property
    def group_size(self) -> int:
        return self.query_heads // self.kv_heads

    @property
    def context(self) -> int:
        """The positions over which the model's attention is plainly causal."""
        return min(self.max_positions, self.sliding_window or self.max_positions)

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
