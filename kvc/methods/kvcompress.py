"""KV-Compress (Rehg 2024, arXiv 2410.00161): whole blocks, shared freely among layers and heads."""

from dataclasses import dataclass

from torch import Tensor

from kvc.errors import KVCError, require_int
from kvc.kernels.statistics import AttentionSum
from kvc.methods.base import Method, Triggers
from kvc.methods.prompt import Prompt
from kvc.methods.ranking import Ranking, max_pool, require_pooling
from kvc.shape import BLOCK_SIZE, blocks_for


@dataclass(frozen=True, kw_only=True)
class KVCompress(Method):
    """The defaults are the paper's KVC-w8-L2."""

    window: int | None = 8
    """The last queries whose attention is summed; None is all of them."""
    power: int = 2
    pooling: int = 7
    excluded_window: int = 0
    """A query counts for a key only if it is at least this far after it."""
    protected_window: int | None = None
    """The latest positions, which are never evicted. None is `window`, or 32 without one."""
    compress_every: int = 0
    """Compress again every so many decoding steps. 0 turns a trigger off."""
    compress_after_tokens: int = 0
    """Compress again once so many tokens are uncompressed."""
    compress_on_prefill: bool = False
    """Compress again whenever another prompt has been prefilled."""
    compress_on_pressure: bool = False
    """Compress again whenever a sequence would otherwise be preempted."""

    def __post_init__(self) -> None:
        self.statistics()
        require_pooling(self.pooling)
        require_int("protected_window", self.protected(), 1)
        require_int("compress_every", self.compress_every, 0)
        require_int("compress_after_tokens", self.compress_after_tokens, 0)
        if self.layout != "grouped":
            raise KVCError("KV-Compress works on the grouped layout only. Leave layout unset.")
        super().__post_init__()

    def statistics(self) -> tuple[AttentionSum, ...]:
        return (AttentionSum(self.power, self.window, self.excluded_window),)

    def score(self, prompt: Prompt) -> Tensor:
        return self.pool_and_group(prompt, prompt.attention(self.statistics()[0]))

    def pool_and_group(self, prompt: Prompt, sums: Tensor) -> Tensor:
        # Pooling comes first, as in the paper's code; its equations sum the group first.
        return prompt.sum_groups(max_pool(sums, self.pooling))

    def protected(self) -> int:
        return (self.window or 32) if self.protected_window is None else self.protected_window

    def allocate(self, ranking: Ranking, cache_size: int) -> Tensor:
        return ranking.evict_blocks(cache_size)

    def least_cache_size(self) -> int:
        return (blocks_for(self.protected()) - 1) * BLOCK_SIZE + 1

    def fits(self, length: int, cache_size: int) -> bool:
        return blocks_for(length) <= blocks_for(cache_size)

    def triggers(self) -> Triggers | None:
        when = self.compress_every, self.compress_after_tokens, self.compress_on_prefill, self.compress_on_pressure
        return Triggers(self.power, *when) if any(when) else None
