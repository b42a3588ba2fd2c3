"""What the engine asks of a back end. Tokens come first: queries are [tokens, heads, head_dim], contiguous."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from kvc.cache.pool import BlockPool
from kvc.kernels.fused_attention import causal_attention
from kvc.methods.statistics import AttentionSum

Layer = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class PagedHeads:
    """One layer's cache heads, as a step's tokens read them."""

    table: Tensor  # int32
    starts: Tensor  # int64 [readers], into table
    lengths: Tensor  # int32 [readers]
    readers: Tensor  # int32 [readers, 3]: first row of the query as [tokens * heads], rows, power of A to score
    longest: int  # bounds lengths
    largest_group: int
    scored_entries: int  # bounds the sum of the lengths whose power is not 0


class Kernels(ABC):
    name: str

    @abstractmethod
    def copy_rows(self, keys: Tensor, values: Tensor, rows: Tensor, pool: BlockPool, slots: Tensor) -> None:
        """Writes `rows` of keys and values [n, head_dim] to `slots`. No slot is both read and written."""

    @abstractmethod
    def paged_attention(self, query: Tensor, pool: BlockPool, heads: PagedHeads, scale: float) -> Tensor:
        """Attention over the cache. Adds A**power, summed over a reader's rows, to its entries' scores."""

    @abstractmethod
    def attention_sums(self, query: Tensor, key: Tensor, scale: float, wanted: Sequence[AttentionSum]) -> Tensor:
        """[statistics, query heads, keys] in float32. The queries are those of the last keys."""

    def prefill(
        self, query: Tensor, key: Tensor, value: Tensor, scale: float, wanted: Sequence[AttentionSum], last_only: bool
    ) -> tuple[Tensor, Tensor]:
        """One prompt's causal attention, for its last token only if so asked, and its `attention_sums`."""
        out = causal_attention(query, key, value, scale)
        return out[-1:] if last_only else out, self.attention_sums(query, key, scale, wanted)

    # A back end may replace the per-token operations below with faster ones.

    def linear(self, weights: Sequence[Tensor], biases: Sequence[Tensor | None]) -> Layer:
        """Linear layers on the same input, as one whose output joins theirs."""
        # Joining the weights would leave holes in the one segment of GPU memory that they were loaded into.
        return side_by_side(
            [partial(functional.linear, weight=w, bias=b) for w, b in zip(weights, biases, strict=True)]
        )

    def rms_norm(self, x: Tensor, weight: Tensor, epsilon: float) -> Tensor:
        return functional.rms_norm(x, weight.shape, weight, epsilon)

    def gated_silu(self, gate_up: Tensor) -> Tensor:
        gate, up = gate_up.chunk(2, dim=-1)
        return functional.silu(gate).mul_(up)

    def rotate(self, x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        """Rotary embedding; cos and sin are [tokens, head_dim]."""
        low, high = x.chunk(2, dim=-1)
        return torch.cat([-high, low], dim=-1).mul_(sin[:, None]).addcmul_(x, cos[:, None])


def side_by_side(layers: Sequence[Layer]) -> Layer:
    return layers[0] if len(layers) == 1 else lambda x: torch.cat([layer(x) for layer in layers], dim=-1)


def observed_queries(query: Tensor, wanted: Sequence[AttentionSum]) -> Tensor:
    """The last queries, as many as any statistic needs and at least one."""
    return query[-max((statistic.query_count(len(query)) for statistic in wanted), default=1) :]
