"""What the engine asks of a back end. Tokens come first: queries are [tokens, heads, head_dim], contiguous."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from kvc.kernels.chunks import ChunkAttention, Chunks, plain_chunk_attention
from kvc.kernels.fused_attention import causal_attention, fused_backends
from kvc.kernels.heads import (
    LEAST_SPLIT,
    MAX_SPLITS,
    PLAIN,
    AttentionRule,
    HeadTransform,
    PagedHeads,
    Projections,
    ShortTables,
    WorkList,
)
from kvc.kernels.products import DenseProduct, Product, joined, joined_bias
from kvc.kernels.statistics import AttentionSum
from kvc.kernels.storage import Storage, blocks_of

TILE_ELEMENTS = 1 << 23


class Kernels(ABC):
    name: str
    takes_work_lists = False

    @abstractmethod
    def store(self, qkv: Tensor, transform: HeadTransform, out: Projections, pool: Storage, slots: Tensor) -> None:
        """Splits `qkv` [tokens, all heads * head_dim] into `out`, transformed, and caches its keys and values.

        Each goes to all of its `slots`, int64 [tokens, KV heads, copies], where -1 stands for none.
        """

    @abstractmethod
    def copy_rows(self, keys: Tensor, values: Tensor, rows: Tensor, pool: Storage, slots: Tensor) -> None:
        """Writes `rows` of keys and values [n, head_dim] to `slots`. A slot that is read gets no other's contents."""

    @abstractmethod
    def paged_attention(
        self, query: Tensor, pool: Storage, heads: PagedHeads, scale: float, rule: AttentionRule = PLAIN
    ) -> Tensor:
        """Attention over the cache. Adds A**power, summed over a reader's rows, to its entries' scores.

        A window is already in `heads`.
        """

    @abstractmethod
    def attention_sums(
        self, query: Tensor, key: Tensor, scale: float, wanted: Sequence[AttentionSum], rule: AttentionRule = PLAIN
    ) -> Tensor:
        """[statistics, query heads, keys] in float32. The queries are those of the last keys."""

    def prefill(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        scale: float,
        wanted: Sequence[AttentionSum],
        last_only: bool,
        rule: AttentionRule = PLAIN,
    ) -> tuple[Tensor, Tensor]:
        """The attention of the last keys' queries, or of the very last if so asked, and their `attention_sums`."""
        is_plain = rule.is_plain(len(key)) and len(query) == len(key)
        if is_plain and fused_backends(query.dtype, query.device, query.shape[2]):
            out = causal_attention(query, key, value, scale)
        else:
            out = self.ruled_attention(query[-1:] if last_only else query, key, value, scale, rule)
        return out[-1:] if last_only else out, self.attention_sums(query, key, scale, wanted, rule)

    # A back end may replace the operations below with faster ones.

    def ruled_attention(self, query: Tensor, key: Tensor, value: Tensor, scale: float, rule: AttentionRule) -> Tensor:
        """What PyTorch's fused kernels do not take: a rule, fewer queries than keys, or bfloat16 on an old card."""
        out = torch.empty_like(query)
        for rows, seen, weights in weight_tiles(query, key, scale, rule):
            mixed = weights.view(key.shape[1], -1, weights.shape[-1]) @ value[seen].transpose(0, 1).float()
            out[rows] = mixed.view(query.shape[1], -1, query.shape[2]).transpose(0, 1)
        return out

    def chunk_attention(
        self, fed: Projections, chunks: Chunks, weights: Tensor, scale: float, rule: AttentionRule = PLAIN
    ) -> ChunkAttention:
        """The keys and values are the prompt's and then the queries' own. `weights` is float32 [fed], and above 0.

        The rule's window does not apply.
        """
        return plain_chunk_attention(fed, chunks, weights, scale, rule)

    def list_work(self, heads: PagedHeads) -> WorkList:
        """For all layers at once. A stretch depends on its head's length alone, so no result depends on the batch."""
        lengths = heads.lengths.long()
        size = (-(-lengths // (MAX_SPLITS * LEAST_SPLIT))).clamp(min=1) * LEAST_SPLIT
        splits, scored = -(-lengths // size), lengths * (heads.readers[:, 2] > 0)
        ends = splits.cumsum(1)
        places = torch.arange(heads.most_splits, device=lengths.device).repeat(len(lengths), 1)
        readers = torch.searchsorted(ends, places, right=True).clamp(max=lengths.shape[1] - 1)
        items = readers * MAX_SPLITS + places - (ends - splits).gather(1, readers)
        return WorkList(items.int(), ends[:, -1].int(), scored.cumsum(1) - scored)

    def block_dots(self, vectors: Tensor, rows: Tensor, table: Tensor) -> Tensor:
        """Float32 `vectors` [heads, n, head_dim] times each row of their head's blocks: [heads, n, blocks * 16].

        `rows` are a pool's keys or values, and `table` is int32 [heads, blocks].
        """
        return vectors @ blocks_of(rows, table).flatten(1, 2).float().mT

    def pick_blocks(self, scores: Tensor, tables: ShortTables, has_nan: Tensor) -> None:
        """Lists each head's best blocks before its own, in order, and fills the rest of its list with its own.

        `scores` is float32 [heads, blocks]; of equal ones the later wins. A NaN sets `has_nan`, which is bool [].
        """
        table, starts, own, first, most = tables
        blocks, own = scores.shape[1], own[:, None]
        padding = torch.arange(blocks, device=scores.device) >= own
        scores = scores.clamp(min=torch.finfo(torch.float32).min).masked_fill_(padding, -torch.inf)
        has_nan |= scores.isnan().any()
        best = scores.argsort(stable=True)[:, blocks - most + 1 :].sort().values
        picked = torch.cat([best.minimum(own), own], 1).add_(starts[:, None]).flatten()
        table[first : first + len(picked)] = table[picked]

    def linear(self, weights: Sequence[Tensor], biases: Sequence[Tensor | None]) -> Product:
        """Linear layers on the same input, as one whose output joins theirs."""
        return DenseProduct(joined(weights), joined_bias(weights, biases))

    def fp8_product(self, x: Tensor, weight: Tensor, scales: Tensor) -> Tensor:
        """For FP8 weights [outputs, inputs] and wide activations. `scales` is float32 [outputs]."""
        return functional.linear(x, weight.to(x.dtype).mul_(scales[:, None]))

    def rms_norm(self, x: Tensor, weight: Tensor, epsilon: float) -> Tensor:
        return functional.rms_norm(x, weight.shape, weight, epsilon)

    def gated_silu(self, gate_up: Tensor) -> Tensor:
        gate, up = gate_up.chunk(2, dim=-1)
        return functional.silu(gate).mul_(up)


def weight_tiles(
    query: Tensor, key: Tensor, scale: float, rule: AttentionRule
) -> Iterator[tuple[slice, slice, Tensor]]:
    """The attention of the last keys' queries, a few at a time: their rows, the keys that they see, their weights."""
    before, step = len(key) - len(query), max(1, min(128, TILE_ELEMENTS // (query.shape[1] * len(key))))
    for start in range(0, len(query), step):
        rows = slice(start, min(start + step, len(query)))
        seen = slice(max(before + start + 1 - (rule.window or len(key)), 0), before + rows.stop)
        yield rows, seen, rule.weights(query[rows], key[seen], scale)


def observed_queries(query: Tensor, wanted: Sequence[AttentionSum]) -> Tensor:
    """The last queries, as many as any statistic needs and at least one."""
    return query[-max((statistic.query_count(len(query)) for statistic in wanted), default=1) :]
