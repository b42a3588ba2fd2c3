"""The kernel interface on Triton. Nothing here waits for the device."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from triton import cdiv, next_power_of_2

from kvc.cache.pool import BlockPool
from kvc.kernels.cuda import paged, statistics
from kvc.kernels.interface import Kernels, PagedHeads, observed_queries
from kvc.methods.statistics import AttentionSum

MAX_SPLITS = 32  # 8 KV heads of one long sequence then make 256 programs


class TritonKernels(Kernels):
    name = "triton"

    def launch(self, kernel: Any, grid: tuple[int, ...], *arguments: Any, **settings: int) -> None:
        self.run(kernel, grid, arguments, {"num_warps": 4, "num_stages": 2} | settings)

    def run(self, kernel: Any, grid: tuple[int, ...], arguments: tuple[Any, ...], settings: dict[str, int]) -> None:
        """Every launch passes through here, so that tests can compile exactly what the engine runs."""
        kernel[grid](*arguments, **settings)

    def copy_rows(self, keys: Tensor, values: Tensor, rows: Tensor, pool: BlockPool, slots: Tensor) -> None:
        if count := len(slots):
            arguments = keys.contiguous(), values.contiguous(), rows.long().contiguous(), pool.keys, pool.values
            self.launch(
                paged.copy_rows,
                (cdiv(count, 32),),
                *arguments,
                slots.long().contiguous(),
                count,
                DIM=keys.shape[1],
                TILE=32,
            )

    def paged_attention(self, query: Tensor, pool: BlockPool, heads: PagedHeads, scale: float) -> Tensor:
        query = query.contiguous()
        rows, dim, readers = query.shape[0] * query.shape[1], query.shape[2], len(heads.lengths)
        splits, scoring = min(MAX_SPLITS, cdiv(heads.longest, paged.LEAST_SPLIT.value)), heads.scored_entries > 0
        out = torch.empty_like(query)
        part_out = query.new_empty(rows, splits, dim, dtype=torch.float32)
        part_log_total = query.new_empty(rows, splits, dtype=torch.float32)
        logits, logit_starts = part_log_total, heads.starts  # placeholders, untouched without scoring
        if scoring:
            scored = heads.lengths * (heads.readers[:, 2] > 0)
            logits = query.new_empty(heads.largest_group, heads.scored_entries, dtype=torch.float32)
            logit_starts = scored.cumsum(0) - scored
        shared = heads.table, heads.starts, heads.lengths, heads.readers, part_out, part_log_total, logits, logit_starts
        sizes, group = (splits, heads.scored_entries), next_power_of_2(heads.largest_group)
        settings = {"DIM": dim, "MAX_SPLITS": MAX_SPLITS, "SCORING": scoring}
        cache = pool.keys, pool.values
        self.launch(
            paged.attend_split,
            (readers, splits),
            query,
            *cache,
            *shared,
            scale,
            *sizes,
            GROUP=max(group, 16),
            TILE=64,
            **settings,
        )
        self.launch(
            paged.join_splits,
            (readers, splits if scoring else 1),
            out,
            pool.scores,
            *shared,
            *sizes,
            GROUP=group,
            TILE=128,
            **settings,
        )
        return out

    def attention_sums(self, query: Tensor, key: Tensor, scale: float, wanted: Sequence[AttentionSum]) -> Tensor:
        query, key = observed_queries(query, wanted).contiguous(), key.contiguous()
        (queries, heads, dim), (length, kv_heads, _) = query.shape, key.shape
        sums = query.new_empty(len(wanted), heads, length, dtype=torch.float32)
        if not wanted:
            return sums
        log_total = query.new_empty(heads, queries, dtype=torch.float32)
        settings = {"HEADS": heads, "KV_HEADS": kv_heads, "DIM": dim, "QUERY_TILE": 64, "KEY_TILE": 64}
        self.launch(
            statistics.log_totals, (cdiv(queries, 64), heads), query, key, log_total, scale, queries, length, **settings
        )
        for out, statistic in zip(sums, wanted, strict=True):
            rule = queries - statistic.query_count(queries), statistic.power, min(statistic.skip, length)
            self.launch(
                statistics.sum_by_key,
                (cdiv(length, 64), heads),
                query,
                key,
                log_total,
                out,
                scale,
                queries,
                length,
                *rule,
                **settings,
            )
        return sums
