"""The kernel interface on Triton. Nothing here waits for the device.

A kernel's binary depends on the model's sizes and precision, and on whether a batch may have narrow entries. The
check at start-up therefore runs each one that a run can use.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from triton import cdiv, next_power_of_2

from kvc.kernels.chunks import ChunkAttention, Chunks
from kvc.kernels.cuda import fp8, paged, prefill, rowwise
from kvc.kernels.heads import PLAIN, AttentionRule, HeadTransform, PagedHeads, Projections, WorkList
from kvc.kernels.interface import Kernels, observed_queries
from kvc.kernels.statistics import AttentionSum
from kvc.kernels.storage import Storage
from kvc.kernels.transfer import upload

MOST_PROGRAMS = 2048  # they share a longer work list; this is several waves on the largest cards
_ALL_QUERIES = 1 << 30


class TritonKernels(Kernels):
    name = "triton"
    takes_work_lists = True

    def launch(self, kernel: Any, grid: tuple[int, ...], *arguments: Any, **settings: int) -> None:
        self.run(kernel, grid, arguments, {"num_warps": 4, "num_stages": 2} | settings)

    def run(self, kernel: Any, grid: tuple[int, ...], arguments: tuple[Any, ...], settings: dict[str, int]) -> None:
        """Every launch passes through here, so that tests can compile exactly what the engine runs."""
        kernel[grid](*arguments, **settings)

    def store(self, qkv: Tensor, transform: HeadTransform, out: Projections, pool: Storage, slots: Tensor) -> None:
        (tokens, kv_heads, dim), unused = out.key.shape, (qkv, qkv)
        group = out.query.shape[1] // kv_heads
        operands = *(transform.rotation or unused), *(transform.norms or unused), transform.epsilon
        switches = len(transform.rotation), len(transform.norms), slots.shape[2]
        sizes = _head_sizes(dim) | {"GROUP": group, "TILE": next_power_of_2(group), "num_warps": 2}
        cache = pool.keys, pool.values, slots
        self.launch(rowwise.store, (tokens, kv_heads), qkv, *out, *cache, *operands, *switches, **sizes)

    def copy_rows(self, keys: Tensor, values: Tensor, rows: Tensor, pool: Storage, slots: Tensor) -> None:
        if count := len(slots):
            origin = keys.contiguous(), values.contiguous(), rows.long().contiguous()
            target = pool.keys, pool.values, slots.long().contiguous()
            self.launch(
                paged.copy_rows, (cdiv(count, 32),), *origin, *target, count, TILE=32, **_head_sizes(keys.shape[1])
            )

    def list_work(self, heads: PagedHeads) -> WorkList:
        lengths, capacity = heads.lengths, heads.most_splits
        layers, readers = lengths.shape
        work = WorkList(
            lengths.new_empty(layers, capacity), lengths.new_empty(layers), heads.starts.new_empty(layers, readers)
        )
        sizes = readers, lengths.stride(0), capacity
        self.launch(paged.list_work, (layers,), lengths, heads.readers, *work, *sizes, TILE=128)
        return work

    def paged_attention(
        self, query: Tensor, pool: Storage, heads: PagedHeads, scale: float, rule: AttentionRule = PLAIN
    ) -> Tensor:
        query = query.contiguous()
        dim, group, splits = query.shape[2], heads.largest_group, heads.most_splits
        work = heads.work or [part[0] for part in self.list_work(replace(heads, lengths=heads.lengths[None]))]
        out = torch.empty_like(query)
        scratch = (
            query.new_empty(splits, group, dim, dtype=torch.float32),
            query.new_empty(splits, group, dtype=torch.float32),
            query.new_empty(group, max(heads.scored_entries, 1), dtype=torch.float32),
        )
        shared = heads.table, heads.starts, heads.lengths, heads.readers, *work, *scratch, heads.scored_entries
        spans = (heads.readers, 0) if heads.spans is None else (heads.spans, 1)
        grid, rows, sizes = (min(splits, MOST_PROGRAMS),), next_power_of_2(group), _head_sizes(dim) | {"GROUP": group}
        reading = pool.keys, pool.values, *shared, *spans, scale, float(rule.cap), pool.words, len(pool.words) // 2
        tiles = {"ROWS": max(rows, 16), "TILE": 64 if dim <= 128 else 32, "PAGES": query.itemsize * bool(heads.forms)}
        warps = 4 if dim <= (64 if heads.forms else 128) else 8  # with fewer, registers spill
        self.launch(paged.attend_split, grid, query, *reading, pool.rotation, **tiles, **sizes, num_warps=warps)
        narrow_scores = pool.narrow_scores if pool.narrow_scores.numel() else pool.scores, pool.narrow_scores.shape[1]
        joining = pool.scores, *shared, *spans, *_sinks(rule, query), query.shape[1], *narrow_scores
        sizes |= {"maxnreg": 255}  # left to itself, the assembler aims at few registers, and spills
        self.launch(paged.join_splits, grid, out, *joining, ROWS=rows, TILE=128, PAGES=query.itemsize, **sizes)
        return out

    def ruled_attention(self, query: Tensor, key: Tensor, value: Tensor, scale: float, rule: AttentionRule) -> Tensor:
        return self._attend(query.contiguous(), key.contiguous(), value.contiguous(), scale, rule)[0]

    def attention_sums(
        self, query: Tensor, key: Tensor, scale: float, wanted: Sequence[AttentionSum], rule: AttentionRule = PLAIN
    ) -> Tensor:
        query, key = observed_queries(query, wanted).contiguous(), key.contiguous()
        if not wanted:
            return query.new_empty(0, query.shape[1], len(key), dtype=torch.float32)
        log_totals = self._attend(query, key, None, scale, rule)[1]
        return self._sum_by_key(query, key, log_totals, scale, wanted, rule, len(key) - len(query))

    def chunk_attention(
        self, fed: Projections, chunks: Chunks, weights: Tensor, scale: float, rule: AttentionRule = PLAIN
    ) -> ChunkAttention:
        """Two softmaxes, joined. A token's weight enters the sums as a divisor of its total."""
        query, key, value = fed
        before, own_rule, prompt_rule = len(key) - len(query), rule._replace(window=0), AttentionRule(0, rule.cap)
        own_out, own_mass = self._attend(query, key[before:], value[before:], scale, own_rule, chunks=chunks)
        out, prompt_mass = self._attend(query, key[:before], value[:before], scale, prompt_rule, before)
        own_share = (own_mass - prompt_mass).sigmoid().T[..., None]
        out.copy_(out.float().lerp_(own_out.float(), own_share))
        log_totals = prompt_mass.logaddexp(own_mass) - weights.log()
        [squares] = self._sum_by_key(query, key[:before], log_totals, scale, [AttentionSum(2)], prompt_rule, before)
        return ChunkAttention(out, own_out, own_mass, squares)

    def _attend(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor | None,
        scale: float,
        rule: AttentionRule,
        before: int | None = None,
        chunks: Chunks | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The output, if there are values, and the log of each softmax's denominator, [query heads, queries]."""
        (queries, heads, _), sizes = query.shape, _prompt_sizes(query, key) | {"MIXES": value is not None}
        value, out = (key, query) if value is None else (value, torch.empty_like(query))
        log_totals = query.new_empty(heads, queries, dtype=torch.float32)
        cuts = (chunks.firsts, 1, chunks.stem) if chunks else (query.new_empty(1, dtype=torch.int32), 0, 0)
        numbers = _prompt_numbers(query, key, scale, rule, len(key) - queries if before is None else before)
        operands = query, key, value, out, log_totals, *_sinks(rule, query), *cuts, *numbers
        self.launch(prefill.attend, (cdiv(queries, sizes["QUERY_TILE"]), heads), *operands, **sizes)
        return out, log_totals

    def _sum_by_key(
        self,
        query: Tensor,
        key: Tensor,
        log_totals: Tensor,
        scale: float,
        wanted: Sequence[AttentionSum],
        rule: AttentionRule,
        before: int,
    ) -> Tensor:
        sums, sizes = log_totals.new_empty(len(wanted), len(log_totals), len(key)), _prompt_sizes(query, key)
        grid = cdiv(len(key), sizes["KEY_TILE"]), len(log_totals), len(wanted)
        rules, numbers = _rules(tuple(wanted), query.device), _prompt_numbers(query, key, scale, rule, before)
        self.launch(prefill.sum_by_key, grid, query, key, log_totals, rules, sums, *numbers, **sizes)
        return sums

    def fp8_product(self, x: Tensor, weight: Tensor, scales: Tensor) -> Tensor:
        rows, (outputs, inputs) = len(x), weight.shape
        out = x.new_empty(rows, outputs)
        operands = x.contiguous(), weight.view(torch.uint8), scales, out, rows
        grid = cdiv(rows, 64), cdiv(outputs, 64)
        self.launch(fp8.widening_product, grid, *operands, INPUTS=inputs, OUTPUTS=outputs, TILE=64, num_stages=3)
        return out

    def rms_norm(self, x: Tensor, weight: Tensor, epsilon: float) -> Tensor:
        x, width = x.contiguous(), len(weight)
        out, sizes = torch.empty_like(x), {"WIDTH": width, "TILE": next_power_of_2(width), "num_warps": 8}
        self.launch(rowwise.rms_norm, (x.numel() // width,), x, weight, out, epsilon, **sizes)
        return out

    def gated_silu(self, gate_up: Tensor) -> Tensor:
        rows, width = len(gate_up), gate_up.shape[1] // 2
        out = gate_up.new_empty(rows, width)
        self.launch(rowwise.gated_silu, (rows, cdiv(width, 1024)), gate_up.contiguous(), out, WIDTH=width, TILE=1024)
        return out


def _head_sizes(dim: int) -> dict[str, int]:
    return {"DIM": dim, "WIDTH": next_power_of_2(dim)}


def _prompt_sizes(query: Tensor, key: Tensor) -> dict[str, int]:
    tile = 64 if query.shape[2] <= 128 else 32
    tiles = {"QUERY_TILE": tile, "KEY_TILE": tile, "num_warps": 4 if query.shape[2] <= 64 else 8}
    return {"HEADS": query.shape[1], "KV_HEADS": key.shape[1]} | _head_sizes(query.shape[2]) | tiles


def _prompt_numbers(query: Tensor, key: Tensor, scale: float, rule: AttentionRule, before: int) -> tuple[float, ...]:
    return scale, float(rule.cap), rule.window or before + len(query), len(query), before, len(key)


def _sinks(rule: AttentionRule, like: Tensor) -> tuple[Tensor, int]:
    """Without any, a pointer of their type that is not read."""
    return (like.new_empty(1, dtype=torch.float32), 0) if rule.sinks is None else (rule.sinks, 1)


@functools.lru_cache(maxsize=64)
def _rules(wanted: tuple[AttentionSum, ...], device: torch.device) -> Tensor:
    rows = [(min(s.window or _ALL_QUERIES, _ALL_QUERIES), s.code, min(s.skip, _ALL_QUERIES)) for s in wanted]
    return upload(rows, device, torch.int32)
