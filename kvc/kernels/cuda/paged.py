"""Triton kernels on the paged cache. Offsets into the pool are 64-bit: it can pass 2**31 elements.

Attention loads a group's keys and values once, and cuts a long head into stretches. It works through a list of the
stretches that exist, and adds `A` or `A²` to the scores without reading the keys again. Sums are in float32.
"""

import triton
import triton.language as tl

from kvc import shape
from kvc.kernels import heads
from kvc.kernels.cuda.narrow import HEADER, geometry, page_starts, restored, scaling_row
from kvc.kernels.cuda.softmax import absorbed, capped
from kvc.kernels.cuda.tiered import attend_tiered

SLOTS = tl.constexpr(shape.BLOCK_SIZE)
LEAST_SPLIT = tl.constexpr(heads.LEAST_SPLIT)
MAX_SPLITS = tl.constexpr(heads.MAX_SPLITS)
# These are a layer's part of a larger tensor. One binary must serve every layer.
_UNALIGNED = ["table", "starts", "lengths", "readers", "items", "count", "logit_starts", "spans", "sinks"]
_SWITCHES = ["logit_stride", "has_spans", "half_words", "has_sinks", "query_heads", "scores_per_block"]


@triton.jit(do_not_specialize=["count"], do_not_specialize_on_alignment=["rows", "slots"])
def copy_rows(
    keys, values, rows, pool_keys, pool_values, slots, count, DIM: tl.constexpr, WIDTH: tl.constexpr, TILE: tl.constexpr
):
    index = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    present = index < count
    dims = tl.arange(0, WIDTH)[None, :]
    origin = tl.load(rows + index, mask=present, other=0)[:, None] * DIM + dims
    target = tl.load(slots + index, mask=present, other=0)[:, None] * DIM + dims
    mask = present[:, None] & (dims < DIM)
    tl.store(pool_keys + target, tl.load(keys + origin, mask=mask), mask=mask)
    tl.store(pool_values + target, tl.load(values + origin, mask=mask), mask=mask)


@triton.jit
def _split_size(length):
    return tl.maximum(tl.cdiv(length, MAX_SPLITS * LEAST_SPLIT), 1) * LEAST_SPLIT


@triton.jit
def _span(spans, has_spans, reader):
    """The slot of the reader's first wide entry, and the narrow entries before it."""
    own, present = spans + 4 * reader, has_spans > 0
    return tl.load(own, mask=present, other=0), tl.load(own + 1, mask=present, other=0)


@triton.jit
def _key_bits(spans, has_spans, reader, entry):
    """0 if that entry is wide, and below 0 if it is tiered."""
    return tl.load(spans + 4 * reader + 2, mask=entry < _span(spans, has_spans, reader)[1], other=0)


@triton.jit
def _slots(blocks, places, filled):
    return tl.load(blocks + places // SLOTS, mask=filled, other=0).to(tl.int64) * SLOTS + places % SLOTS


@triton.jit(do_not_specialize=["reader_count", "layer_stride", "capacity"], do_not_specialize_on_alignment=_UNALIGNED)
def list_work(lengths, readers, items, count, logit_starts, reader_count, layer_stride, capacity, TILE: tl.constexpr):
    """A program lists one layer's stretches."""
    layer, splits = tl.program_id(0).to(tl.int64), tl.arange(0, MAX_SPLITS)[None, :]
    listed, scored_before = tl.zeros([], tl.int32), tl.zeros([], tl.int64)
    for first in range(0, reader_count, TILE):
        reader = first + tl.arange(0, TILE)
        present = reader < reader_count
        length = tl.load(lengths + layer * layer_stride + reader, mask=present, other=0)
        used = tl.cdiv(length, _split_size(length))
        places = (listed + tl.cumsum(used, 0) - used)[:, None] + splits
        tl.store(items + layer * capacity + places, reader[:, None] * MAX_SPLITS + splits, mask=splits < used[:, None])
        scored = tl.where(tl.load(readers + 3 * reader + 2, mask=present, other=0) > 0, length, 0).to(tl.int64)
        starts = scored_before + tl.cumsum(scored, 0) - scored
        tl.store(logit_starts + layer * reader_count + reader, starts, mask=present)
        listed += tl.sum(used)
        scored_before += tl.sum(scored)
    tl.store(count + layer, listed)


@triton.jit(do_not_specialize=_SWITCHES, do_not_specialize_on_alignment=_UNALIGNED)
def attend_split(
    query,  # [rows, DIM]
    pool_keys,
    pool_values,
    table,
    starts,
    lengths,
    readers,
    items,
    count,
    logit_starts,
    part_out,  # [items, GROUP, DIM]: each stretch's own softmax average
    part_log_total,  # [items, GROUP]
    logits,  # [GROUP, logit_stride], for the readers that score
    logit_stride,
    spans,
    has_spans,
    scale,
    cap,
    words,  # the pool, as narrow entries use it
    half_words: tl.int64,
    rotation,  # [DIM, DIM], of tiered entries
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,  # holds a head
    PAGES: tl.constexpr,  # of a block; 0 leaves out the code for narrow entries
    GROUP: tl.constexpr,
    ROWS: tl.constexpr,  # holds a group, and is at least 16, the least size of a dot
    TILE: tl.constexpr,
):
    """An item is one stretch of one cache head, for all the query heads that share it."""
    members, dims = tl.arange(0, ROWS), tl.arange(0, WIDTH)[None, :]
    inside = dims < DIM
    if PAGES > 0:  # Tiered entries have a loop of their own: within the next one, registers spill.
        for item in range(tl.program_id(0), tl.load(count), tl.num_programs(0)):
            reader, split = tl.load(items + item) // MAX_SPLITS, tl.load(items + item) % MAX_SPLITS
            size, narrow = _split_size(tl.load(lengths + reader)), _span(spans, has_spans, reader)[1]
            if _key_bits(spans, has_spans, reader, split * size) < 0:
                rows, parts = (
                    (tl.load(readers + 3 * reader) + members).to(tl.int64),
                    (item * GROUP + members).to(tl.int64),
                )
                attend_tiered(
                    query + rows * DIM, part_out + parts * DIM, part_log_total + parts,
                    members < tl.load(readers + 3 * reader + 1), spans + 4 * reader, table + tl.load(starts + reader),
                    split * size, tl.minimum(narrow, (split + 1) * size), words, half_words, rotation, scale, cap,
                    DIM, WIDTH, PAGES,
                )  # fmt: skip
        tl.debug_barrier()

    for item in range(tl.program_id(0), tl.load(count), tl.num_programs(0)):
        reader, split = tl.load(items + item) // MAX_SPLITS, tl.load(items + item) % MAX_SPLITS
        length = tl.load(lengths + reader)
        size = _split_size(length)
        rows = (tl.load(readers + 3 * reader) + members).to(tl.int64)
        in_group = members < tl.load(readers + 3 * reader + 1)
        scores = tl.load(readers + 3 * reader + 2) > 0
        q = tl.load(query + rows[:, None] * DIM + dims, mask=in_group[:, None] & inside, other=0.0)
        blocks = table + tl.load(starts + reader)
        own_logits = logits + members[:, None].to(tl.int64) * logit_stride + tl.load(logit_starts + reader)
        end = tl.minimum(length, (split + 1) * size)

        largest = tl.full([ROWS], float("-inf"), tl.float32)
        total = tl.zeros([ROWS], tl.float32)
        mixed = tl.zeros([ROWS, WIDTH], tl.float32)
        first_slot, narrow = _span(spans, has_spans, reader)
        if PAGES > 0:  # noqa: SIM102 - this one is decided when the kernel is compiled
            if _key_bits(spans, has_spans, reader, split * size) > 0:
                span = spans + 4 * reader
                key_words, value_words, per_page = geometry(span, DIM)
                scaling = words + tl.load(blocks).to(tl.int64) * (PAGES // 2) * 8 * DIM
                mean, spread = scaling_row(scaling, DIM, WIDTH), scaling_row(scaling + per_page * key_words, DIM, WIDTH)
                most = 65504.0 if q.dtype == tl.float16 else 3e38  # a grid reaches a little past its entry
                for first in range(split * size, tl.minimum(end, narrow), 16):
                    places = first + tl.arange(0, 16)
                    filled, at = places < tl.minimum(end, narrow), (places + HEADER) % per_page
                    page = words + page_starts(blocks, (places + HEADER) // per_page, filled, half_words, DIM, PAGES)
                    grids = page + per_page * (key_words + value_words) + at
                    wide = restored(page + at * key_words, grids, filled, tl.load(span + 2), key_words, DIM, WIDTH)
                    s = tl.dot(q, tl.trans(tl.clamp(wide * spread + mean, -most, most).to(q.dtype))) * scale
                    s = tl.where(filled[None, :], capped(s, cap), float("-inf"))
                    if scores:
                        tl.store(own_logits + places[None, :], s, mask=in_group[:, None] & filled[None, :])
                    weights, shrink, largest, total = absorbed(s, largest, total)
                    codes = page + per_page * key_words + at * value_words
                    wide = restored(codes, grids + per_page, filled, tl.load(span + 3), value_words, DIM, WIDTH)
                    mixed = mixed * shrink[:, None] + tl.dot(
                        weights.to(q.dtype), tl.clamp(wide, -most, most).to(q.dtype)
                    )

        for first in range(tl.maximum(split * size, narrow), end, TILE):
            places = first + tl.arange(0, TILE)
            filled = places < end
            entries = _slots(blocks, first_slot + places - narrow, filled)[:, None] * DIM + dims
            k = tl.load(pool_keys + entries, mask=filled[:, None] & inside, other=0.0)
            v = tl.load(pool_values + entries, mask=filled[:, None] & inside, other=0.0)
            s = tl.where(filled[None, :], capped(tl.dot(q, tl.trans(k)) * scale, cap), float("-inf"))
            if scores:
                tl.store(own_logits + places[None, :], s, mask=in_group[:, None] & filled[None, :])
            weights, shrink, largest, total = absorbed(s, largest, total)
            mixed = mixed * shrink[:, None] + tl.dot(weights.to(v.dtype), v)

        parts = (item * GROUP + members).to(tl.int64)
        own_out, written = part_out + parts[:, None] * DIM + dims, in_group[:, None] & inside
        if PAGES > 0:  # noqa: SIM102
            if _key_bits(spans, has_spans, reader, split * size) < 0:  # the tiered entries' average counts as one entry
                log_total = tl.load(part_log_total + parts, mask=in_group, other=0.0)
                share, shrink, largest, total = absorbed(log_total[:, None], largest, total)
                mixed = mixed * shrink[:, None] + share * tl.load(own_out, mask=written, other=0.0)
                tl.debug_barrier()
        tl.store(own_out, mixed / total[:, None], mask=written)
        tl.store(part_log_total + parts, largest + tl.log(total), mask=in_group)


@triton.jit(do_not_specialize=_SWITCHES, do_not_specialize_on_alignment=_UNALIGNED)
def join_splits(
    out,
    pool_scores,
    table,
    starts,
    lengths,
    readers,
    items,
    count,
    logit_starts,
    part_out,
    part_log_total,
    logits,
    logit_stride,
    spans,
    has_spans,
    sinks,
    has_sinks,
    query_heads,
    narrow_scores,
    scores_per_block,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    PAGES: tl.constexpr,
    GROUP: tl.constexpr,
    ROWS: tl.constexpr,
    TILE: tl.constexpr,
):
    """A head's first item joins its stretches. In a head that scores, each adds A or A**2 from the logits it left."""
    members, others = tl.arange(0, ROWS), tl.arange(0, MAX_SPLITS)[None, :]
    for item in range(tl.program_id(0), tl.load(count), tl.num_programs(0)):
        reader, split = tl.load(items + item) // MAX_SPLITS, tl.load(items + item) % MAX_SPLITS
        power = tl.load(readers + 3 * reader + 2)
        if (split == 0) | (power > 0):
            length = tl.load(lengths + reader)
            size = _split_size(length)
            used = tl.cdiv(length, size)
            in_group = members < tl.load(readers + 3 * reader + 1)
            # Padding repeats the first row, so that everything stays finite.
            parts = ((item - split) * GROUP + tl.where(in_group, members, 0)).to(tl.int64)
            totals = tl.load(part_log_total + parts[:, None] + others * GROUP, mask=others < used, other=float("-inf"))
            rows = (tl.load(readers + 3 * reader) + members).to(tl.int64)
            sink = tl.load(sinks + rows % query_heads, mask=in_group & (has_sinks > 0), other=float("-inf"))
            largest = tl.maximum(tl.max(totals, 1), sink)
            log_total = largest + tl.log(tl.sum(tl.exp(totals - largest[:, None]), 1) + tl.exp(sink - largest))

            if split == 0:
                dims = tl.arange(0, WIDTH)[None, :]
                mixed = tl.zeros([ROWS, WIDTH], tl.float32)
                for part in range(0, used):
                    share = tl.exp(tl.load(part_log_total + parts + part * GROUP) - log_total)
                    own = part_out + (parts[:, None] + part * GROUP) * DIM + dims
                    mixed += share[:, None] * tl.load(own, mask=dims < DIM, other=0.0)
                written = in_group[:, None] & (dims < DIM)
                tl.store(out + rows[:, None] * DIM + dims, mixed.to(out.dtype.element_ty), mask=written)

            blocks = table + tl.load(starts + reader)
            own_logits = logits + members[:, None].to(tl.int64) * logit_stride + tl.load(logit_starts + reader)
            first_slot, narrow = _span(spans, has_spans, reader)
            end = tl.where(power > 0, tl.minimum(length, (split + 1) * size), 0)
            for first in range(split * size, end, TILE):
                places = first + tl.arange(0, TILE)
                filled = places < end
                s = tl.load(own_logits + places[None, :], mask=in_group[:, None] & filled[None, :], other=float("-inf"))
                gain = tl.sum(tl.exp((s - log_total[:, None]) * power), 0)
                # Atomic, so that it is added once even if several threads hold the same element.
                wide = filled & (places >= narrow)
                slots = _slots(blocks, first_slot + places - narrow, wide)
                tl.atomic_add(pool_scores + slots, gain, mask=wide, sem="relaxed")
                if first < narrow:
                    per_block, place = geometry(spans + 4 * reader, DIM)[2] * PAGES, places + HEADER
                    block = tl.load(blocks + place // per_block, mask=filled & ~wide, other=0).to(tl.int64)
                    at = block * scores_per_block + place % per_block
                    tl.atomic_add(narrow_scores + at, gain, mask=filled & ~wide, sem="relaxed")
