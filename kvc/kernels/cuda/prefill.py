"""Triton kernels over one prompt, in tiles and linear memory: its attention, and sums of that attention by key.

The queries are [queries, HEADS, DIM], and the first has the position `before` among the `length` keys, or after them.
WIDTH holds a head.
"""

import triton
import triton.language as tl

from kvc.kernels.cuda.softmax import absorbed, capped

_SWITCHES = ["queries", "before", "length", "window", "has_sinks", "has_chunks", "stem"]


@triton.jit
def _tile(base, indices, count, head, HEADS: tl.constexpr, DIM: tl.constexpr, WIDTH: tl.constexpr):
    rows, dims = indices.to(tl.int64)[:, None] * HEADS + head, tl.arange(0, WIDTH)[None, :]
    return tl.load(base + rows * DIM + dims, mask=(indices < count)[:, None] & (dims < DIM), other=0.0)


@triton.jit(do_not_specialize=_SWITCHES)
def attend(
    query,
    key,
    value,
    out,  # like query, if MIXES
    log_total,  # [HEADS, queries]: of each query's softmax
    sinks,
    has_sinks,
    firsts,  # these three are kernels/chunks.py's, where the keys are the queries' own
    has_chunks,
    stem,
    scale,
    cap,
    window,
    queries,
    before,
    length,
    HEADS: tl.constexpr,
    KV_HEADS: tl.constexpr,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    QUERY_TILE: tl.constexpr,
    KEY_TILE: tl.constexpr,
    MIXES: tl.constexpr,
):
    head, first_row = tl.program_id(1), tl.program_id(0) * QUERY_TILE
    rows, start = first_row + tl.arange(0, QUERY_TILE), before + first_row
    positions = before + tl.minimum(rows, queries - 1)
    own_firsts = tl.load(firsts + tl.minimum(rows, queries - 1), mask=has_chunks > 0, other=0)
    begin = tl.maximum(tl.maximum(start - window + 1, stem), tl.min(own_firsts))
    q = _tile(query, rows, queries, head, HEADS, DIM, WIDTH)
    # `largest` is finite from the start, as a query may see none of a tile's keys.
    largest = tl.zeros([QUERY_TILE], tl.float32) + tl.load(sinks + head, mask=has_sinks > 0, other=-1e30)
    total = tl.zeros([QUERY_TILE], tl.float32) + has_sinks
    mixed = tl.zeros([QUERY_TILE, WIDTH], tl.float32)
    for first in range(begin - stem, tl.minimum(length, start + QUERY_TILE), KEY_TILE):
        columns = first + tl.arange(0, KEY_TILE)
        columns = tl.where(columns < begin, columns - (begin - stem), columns)  # the stem stands in for what is skipped
        k = _tile(key, columns, length, head // (HEADS // KV_HEADS), KV_HEADS, DIM, WIDTH)
        distance = positions[:, None] - columns[None, :]
        lowest = tl.where(columns[None, :] < stem, 0, own_firsts[:, None])
        seen = (distance >= 0) & (distance < window) & (columns[None, :] >= lowest) & (columns < length)[None, :]
        s = tl.where(seen, capped(tl.dot(q, tl.trans(k)) * scale, cap), float("-inf"))
        weights, shrink, largest, total = absorbed(s, largest, total)
        if MIXES:
            v = _tile(value, columns, length, head // (HEADS // KV_HEADS), KV_HEADS, DIM, WIDTH)
            mixed = mixed * shrink[:, None] + tl.dot(weights.to(v.dtype), v)
    if MIXES:
        dims = tl.arange(0, WIDTH)[None, :]
        at, written = (rows.to(tl.int64)[:, None] * HEADS + head) * DIM + dims, (rows < queries)[:, None] & (dims < DIM)
        tl.store(out + at, (mixed / total[:, None]).to(out.dtype.element_ty), mask=written)
    tl.store(log_total + head * queries + rows, largest + tl.log(total), mask=rows < queries)


@triton.jit(do_not_specialize=_SWITCHES)
def sum_by_key(
    query,
    key,
    log_total,
    rules,  # [statistics, 3]: the last queries that count, the power or 0 for a maximum, skip
    out,  # [statistics, HEADS, length]
    scale,
    cap,
    window,
    queries,
    before,
    length,
    HEADS: tl.constexpr,
    KV_HEADS: tl.constexpr,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    QUERY_TILE: tl.constexpr,
    KEY_TILE: tl.constexpr,
):
    """A program owns its keys' sums: no atomics, so the same bits on every run."""
    tile, head, statistic = tl.program_id(0), tl.program_id(1), tl.program_id(2)
    first_row = tl.maximum(queries - tl.load(rules + 3 * statistic), 0)
    power, skip = tl.load(rules + 3 * statistic + 1), tl.load(rules + 3 * statistic + 2)
    columns = tile * KEY_TILE + tl.arange(0, KEY_TILE)
    k = _tile(key, columns, length, head // (HEADS // KV_HEADS), KV_HEADS, DIM, WIDTH)
    sums = tl.zeros([KEY_TILE], tl.float32)
    for first in range(tl.maximum(first_row, tile * KEY_TILE + skip - before), queries, QUERY_TILE):
        rows = first + tl.arange(0, QUERY_TILE)
        q = _tile(query, rows, queries, head, HEADS, DIM, WIDTH)
        log_attention = (
            capped(tl.dot(k, tl.trans(q)) * scale, cap)
            - tl.load(log_total + head * queries + rows, mask=rows < queries, other=0.0)[None, :]
        )
        distance = before + rows[None, :] - columns[:, None]
        counts = (rows < queries)[None, :] & (distance >= skip) & (distance < window)
        attention = tl.exp(tl.where(counts, log_attention * tl.maximum(power, 1), float("-inf")))
        sums = tl.maximum(sums, tl.max(attention, 1)) if power == 0 else sums + tl.sum(attention, 1)
    tl.store(out + (statistic * HEADS + head).to(tl.int64) * length + columns, sums, mask=columns < length)
