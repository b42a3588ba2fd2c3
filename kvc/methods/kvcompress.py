"""KV-Compress, the method of the paper."""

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
    """KV-Compress evicts whole blocks, which all layers and heads share freely (Rehg 2024, arXiv 2410.00161).

    The defaults are `kvc-w8-l2`. An entry's score is the sum of its squared attention from the last `window` queries.
    It is pooled for each query head, and then summed over the group, as in the paper's code. A sequence may hold
    `ceil(C / 16)` blocks for each layer and KV head. Each head's slots are ordered (empty, by rising score, protected)
    and cut into sixteens. Those with the lowest maximum are evicted, over all layers and heads.

    The prompt is always compressed at once. If one of the `compress_` triggers is set, each decoding step also adds its
    attention, raised to `power` and unpooled, to every entry's score. The sequence is evicted back to its budget
    whenever a trigger fires.

    An accuracy run must not depend on its batch, so the last two triggers act only where sequences may be preempted, as
    in `kvc bench`, in `kvc serve` or with `LLM(preempt=True)`. There a round of compression takes the longest
    uncompressed sequences first, up to `engine.max_round_entries`, which is raised to at least one sequence of full
    length.
    """

    window: int | None = 8
    """The number of last prompt tokens whose queries score the keys. `None` takes all queries."""
    power: int = 2
    """Attention is raised to this power, 1 or 2, before it is summed. These are the paper's L1 and L2."""
    pooling: int = 7
    """A score becomes the maximum over this odd number of neighbouring positions. 1 turns pooling off."""
    excluded_window: int = 0
    """A query counts for a key only if it is at least this far after it."""
    protected_window: int | None = None
    """The number of last positions that are never evicted. `None` means `window`, or 32 without one."""
    compress_every: int = 0
    """It compresses again every so many of the sequence's decoding steps. 0 turns this trigger off."""
    compress_after_tokens: int = 0
    """It compresses again once so many tokens are uncompressed: those of the whole batch in `kvc bench`, and those of
    the sequence in `kvc run`. 0 turns this trigger off.
    """
    compress_on_prefill: bool = False
    """Whether it compresses again whenever another prompt has been prefilled."""
    compress_on_pressure: bool = False
    """Whether it compresses again whenever a sequence would otherwise be preempted."""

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
        """Pools `sums`, which are `[layers, query heads, length]`, and then adds up each group's heads."""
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
