"""The kernel interface on the C++ library."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from kvc.errors import KVCError
from kvc.kernels.chunks import ChunkAttention, Chunks
from kvc.kernels.cpu.library import OUTDATED, Library, load_library
from kvc.kernels.heads import PLAIN, AttentionRule, HeadTransform, PagedHeads, Projections, ShortTables
from kvc.kernels.interface import Kernels, observed_queries
from kvc.kernels.products import Product, joined, joined_bias
from kvc.kernels.statistics import AttentionSum
from kvc.kernels.storage import Storage, large_empty
from kvc.kernels.tiered import TieredForm
from kvc.shape import BLOCK_SIZE

_ARENA_WORDS = 1 << 24


class PackedProduct(Product):
    def __init__(self, library: Library, panels: Tensor, bias: Tensor | None, outputs: int, dtype: torch.dtype) -> None:
        self.library, self.panels, self.bias, self.outputs, self.dtype = library, panels, bias, outputs, dtype

    def matrix(self) -> Tensor:
        columns = self.library.panel_columns
        by_panel = self.panels.view(-(-self.outputs // columns), -1, columns)
        return by_panel.transpose(1, 2).flatten(0, 1)[: self.outputs].contiguous().view(self.dtype)

    def __call__(self, x: Tensor) -> Tensor:
        out = x.new_empty(x.shape[0], self.outputs)
        self.library.call("linear", x.dtype, x.contiguous(), self.panels, self.bias, out, *x.shape, self.outputs, 0)
        return out

    def add_to(self, residual: Tensor, x: Tensor) -> None:
        operands = x.contiguous(), self.panels, self.bias, residual
        self.library.call("linear", x.dtype, *operands, *x.shape, self.outputs, 1)


class CpuKernels(Kernels):
    name = "cpu"

    def __init__(self, library: Library | None = None) -> None:
        library = library or load_library()
        if library is None:
            raise KVCError("The C++ kernels were not built. Reinstall with a C++17 compiler that has OpenMP.")
        self.library = library
        self._arena = large_empty(0, torch.int32, torch.device("cpu"))

    def store(self, qkv: Tensor, transform: HeadTransform, out: Projections, pool: Storage, slots: Tensor) -> None:
        operands = *(transform.rotation or (None, None)), *(transform.norms or (None, None))
        sizes = *slots.shape, *out.query.shape[1:], transform.epsilon
        self.library.call("store", qkv.dtype, qkv, *out, pool.keys, pool.values, slots, *operands, *sizes)

    def copy_rows(self, keys: Tensor, values: Tensor, rows: Tensor, pool: Storage, slots: Tensor) -> None:
        arguments = keys, values, pool.keys, pool.values, rows.long(), slots.long(), len(slots), keys.shape[1]
        self.library.call("copy_rows", keys.dtype, *arguments)

    def paged_attention(
        self, query: Tensor, pool: Storage, heads: PagedHeads, scale: float, rule: AttentionRule = PLAIN
    ) -> Tensor:
        if not self.library.reads_tiered and any(isinstance(form, TieredForm) for form in heads.forms):
            raise KVCError(OUTDATED)
        out = torch.empty_like(query)
        cache = pool.keys, pool.values, pool.scores, heads.table, heads.starts, heads.lengths, heads.readers
        sizes = len(heads.lengths), heads.longest, heads.largest_group, query.shape[2]
        rest = rule.cap, rule.sinks, query.shape[1], heads.spans, pool.narrow_scores, pool.narrow_scores.shape[1]
        self.library.call("paged_attention", query.dtype, query, out, *cache, *sizes, scale, *rest, pool.rotation)
        return out

    def block_dots(self, vectors: Tensor, rows: Tensor, table: Tensor) -> Tensor:
        (heads, count, dim), width = vectors.shape, table.shape[1]
        out = vectors.new_empty(heads, count, width * BLOCK_SIZE)
        operands = vectors.contiguous(), rows, table.contiguous(), out
        self.library.call("block_dots", rows.dtype, *operands, heads, count, width, dim)
        return out

    def pick_blocks(self, scores: Tensor, tables: ShortTables, has_nan: Tensor) -> None:
        operands = scores.contiguous(), tables.own, tables.starts, tables.table, has_nan
        self.library.call("pick_blocks", scores.dtype, *operands, tables.first, *scores.shape, tables.most)

    def attention_sums(
        self, query: Tensor, key: Tensor, scale: float, wanted: Sequence[AttentionSum], rule: AttentionRule = PLAIN
    ) -> Tensor:
        query = observed_queries(query, wanted).contiguous()
        return self._attend(query, key.contiguous(), None, None, scale, wanted, rule)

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
        query = observed_queries(query, wanted) if last_only else query
        out = torch.empty_like(query)
        sums = self._attend(query, key, value, out, scale, wanted, rule)
        return out[-1:] if last_only else out, sums

    def chunk_attention(
        self, fed: Projections, chunks: Chunks, weights: Tensor, scale: float, rule: AttentionRule = PLAIN
    ) -> ChunkAttention:
        query, (count, heads, dim), (length, kv_heads, _) = fed.query, fed.query.shape, fed.key.shape
        outs = torch.empty_like(query), torch.empty_like(query), weights.new_empty(heads, count)
        sums, sizes = weights.new_empty(heads, length), (chunks.stem, count, length, heads, kv_heads, dim)
        operands = *fed, *outs, sums, chunks.firsts, weights
        self.library.call("chunk_attention", query.dtype, *operands, *sizes, scale, rule.cap, rule.sinks)
        return ChunkAttention(*outs, sums[:, : length - count])

    def _attend(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor | None,
        out: Tensor | None,
        scale: float,
        wanted: Sequence[AttentionSum],
        rule: AttentionRule,
    ) -> Tensor:
        (queries, heads, dim), (length, kv_heads, _) = query.shape, key.shape
        rows = [(s.code, length - s.query_count(queries), min(s.skip, length)) for s in wanted]
        statistics = torch.tensor(rows, dtype=torch.int64, device=query.device)
        sums = query.new_empty(len(wanted), heads, length, dtype=torch.float32)
        sizes = len(wanted), queries, length, heads, kv_heads, dim
        self.library.call("prefill", query.dtype, query, key, value, out, statistics, sums, *sizes, scale, *rule)
        return sums

    def linear(self, weights: Sequence[Tensor], biases: Sequence[Tensor | None]) -> Product:
        # PyTorch's products use the matrix units of CPUs that have them, and ours do not.
        has_matrix_units = getattr(torch.cpu, "_is_amx_tile_supported", lambda: False)()
        if weights[0].shape[1] % 2 or (has_matrix_units and weights[0].dtype == torch.bfloat16):
            return super().linear(weights, biases)
        weight = joined(weights)
        outputs, columns = len(weight), self.library.panel_columns
        words = functional.pad(weight, (0, 0, 0, -outputs % columns)).contiguous().view(torch.int32)
        if len(self._arena) < words.numel():  # one layer's weights are too few for huge pages
            self._arena = large_empty(max(words.numel(), _ARENA_WORDS), torch.int32, words.device)
        panels, self._arena = self._arena[: words.numel()], self._arena[words.numel() :]
        panels.view(-1, words.shape[1], columns).copy_(words.view(-1, columns, words.shape[1]).transpose(1, 2))
        return PackedProduct(self.library, panels, joined_bias(weights, biases), outputs, weight.dtype)

    def rms_norm(self, x: Tensor, weight: Tensor, epsilon: float) -> Tensor:
        x = x.contiguous()
        out = torch.empty_like(x)
        self.library.call("rms_norm", x.dtype, x, weight, out, x.numel() // weight.numel(), weight.numel(), epsilon)
        return out

    def gated_silu(self, gate_up: Tensor) -> Tensor:
        out = gate_up.new_empty(gate_up.shape[0], gate_up.shape[1] // 2)
        self.library.call("gated_silu", out.dtype, gate_up, out, *out.shape)
        return out
