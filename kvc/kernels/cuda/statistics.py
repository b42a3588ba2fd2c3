"""Triton kernels for sums of attention by key, in two tiled passes and linear memory.

The queries are [queries, HEADS, DIM] and belong to the last of the `length` keys.
"""

import triton
import triton.language as tl


@triton.jit
def _tile(base, indices, count, head, HEADS: tl.constexpr, DIM: tl.constexpr):
    rows = indices.to(tl.int64)[:, None] * HEADS + head
    return tl.load(base + rows * DIM + tl.arange(0, DIM)[None, :], mask=(indices < count)[:, None], other=0.0)


@triton.jit(do_not_specialize=["queries", "length"])
def log_totals(
    query,
    key,
    out,  # [HEADS, queries]: the log of each query's softmax denominator
    scale,
    queries,
    length,
    HEADS: tl.constexpr,
    KV_HEADS: tl.constexpr,
    DIM: tl.constexpr,
    QUERY_TILE: tl.constexpr,
    KEY_TILE: tl.constexpr,
):
    tile, head = tl.program_id(0), tl.program_id(1)
    rows = tile * QUERY_TILE + tl.arange(0, QUERY_TILE)
    positions = length - queries + rows
    q = _tile(query, rows, queries, head, HEADS, DIM)
    largest = tl.full([QUERY_TILE], float("-inf"), tl.float32)
    total = tl.zeros([QUERY_TILE], tl.float32)
    # Every query sees key 0, so `largest` is finite from the first turn on.
    for first in range(0, tl.minimum(length, length - queries + (tile + 1) * QUERY_TILE), KEY_TILE):
        columns = first + tl.arange(0, KEY_TILE)
        k = _tile(key, columns, length, head // (HEADS // KV_HEADS), KV_HEADS, DIM)
        s = tl.where(columns[None, :] <= positions[:, None], tl.dot(q, tl.trans(k)) * scale, float("-inf"))
        new_largest = tl.maximum(largest, tl.max(s, 1))
        total = total * tl.exp(largest - new_largest) + tl.sum(tl.exp(s - new_largest[:, None]), 1)
        largest = new_largest
    tl.store(out + head * queries + rows, largest + tl.log(total), mask=rows < queries)


@triton.jit(do_not_specialize=["queries", "length"])
def sum_by_key(
    query,
    key,
    log_total,
    rules,  # [statistics, 3]: window, power, skip
    out,  # [statistics, HEADS, length]
    scale,
    queries,
    length,
    HEADS: tl.constexpr,
    KV_HEADS: tl.constexpr,
    DIM: tl.constexpr,
    QUERY_TILE: tl.constexpr,
    KEY_TILE: tl.constexpr,
):
    """A program owns its keys' sums: no atomics, so the same bits on every run."""
    tile, head, statistic = tl.program_id(0), tl.program_id(1), tl.program_id(2)
    first_row = tl.maximum(queries - tl.load(rules + 3 * statistic), 0)
    power, skip = tl.load(rules + 3 * statistic + 1), tl.load(rules + 3 * statistic + 2)
    columns = tile * KEY_TILE + tl.arange(0, KEY_TILE)
    k = _tile(key, columns, length, head // (HEADS // KV_HEADS), KV_HEADS, DIM)
    sums = tl.zeros([KEY_TILE], tl.float32)
    for first in range(tl.maximum(first_row, tile * KEY_TILE + skip - (length - queries)), queries, QUERY_TILE):
        rows = first + tl.arange(0, QUERY_TILE)
        q = _tile(query, rows, queries, head, HEADS, DIM)
        log_attention = (
            tl.dot(k, tl.trans(q)) * scale
            - tl.load(log_total + head * queries + rows, mask=rows < queries, other=0.0)[None, :]
        )
        counts = (rows < queries)[None, :] & (length - queries + rows[None, :] >= columns[:, None] + skip)
        sums += tl.sum(tl.exp(tl.where(counts, log_attention * power, float("-inf"))), 1)
    tl.store(out + (statistic * HEADS + head).to(tl.int64) * length + columns, sums, mask=columns < length)
