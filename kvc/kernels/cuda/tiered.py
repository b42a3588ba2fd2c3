"""Reads tiered entries in Triton. kernels/tiered.py has the format; here its widths are data."""

import triton
import triton.language as tl

from kvc.kernels.cuda.narrow import bfloat16_of, page_starts, scaling_row
from kvc.kernels.cuda.softmax import absorbed, capped


@triton.jit
def _record_words(widths, DIM: tl.constexpr):
    """A tier's `widths` are the last two hexadecimal digits."""
    return 1 + tl.cdiv(DIM * (widths & 15), 32) + tl.cdiv(DIM * (widths >> 4 & 15), 32)


@triton.jit
def _first_place(offset, record, DIM: tl.constexpr):
    per_page = 8 * DIM // record
    return offset // (8 * DIM) * per_page + tl.minimum(tl.cdiv(offset % (8 * DIM), record), per_page)


@triton.jit
def _levels(codes, filled, bits, channels, DIM: tl.constexpr):
    """[n, channels] in float32, from pointers [n] to each stream of codes. They are exact in 16 bits."""
    first_bits, mask = tl.minimum(channels, DIM - 1) * bits, (1 << bits) - 1
    first_bytes = codes.to(tl.pointer_type(tl.uint8))[:, None] + (first_bits >> 3)
    low = tl.load(first_bytes, mask=filled[:, None], other=0).to(tl.int32)
    high = tl.load(first_bytes + 1, mask=filled[:, None], other=0).to(tl.int32)  # at worst, of the pool's spare slot
    return (((low | high << 8) >> (first_bits & 7)) & mask).to(tl.float32) - 0.5 * mask


@triton.jit
def _rotated(rows, in_group, divisor, rotation, row_step, column_step, dim, DIM: tl.constexpr, WIDTH: tl.constexpr):
    """[ROWS, WIDTH], from pointers [ROWS] to vectors. The matrix is read in strips, as it may not fit whole."""
    dims = tl.arange(0, WIDTH)[None, :]
    out = tl.zeros([rows.shape[0], WIDTH], tl.float32)
    for first in tl.range(0, dim, 16, num_stages=1):
        channels = first + tl.arange(0, 16)
        inside = channels < DIM
        x = tl.load(rows[:, None] + channels[None, :], mask=in_group[:, None] & inside[None, :], other=0.0)
        x = x.to(tl.float32)
        if divisor is not None:
            x *= bfloat16_of(tl.load(divisor + channels // 2, mask=inside, other=0), channels % 2 == 1)[None, :]
        strip = rotation + channels[:, None] * row_step + dims * column_step
        out += tl.dot(x, tl.load(strip, mask=inside[:, None] & (dims < DIM), other=0.0))
    return out


@triton.jit
def attend_tiered(
    query_rows,  # pointers [ROWS]
    out_rows,  # pointers [ROWS] to DIM float32 each
    log_totals,  # pointers [ROWS]
    in_group,
    span,
    blocks,
    begin,
    end,
    words,
    half_words,
    rotation,
    scale,
    cap,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,
    PAGES: tl.constexpr,
):
    """Writes the softmax average of a head's entries from `begin` to `end`, and the logarithm of its total."""
    dims, widths, fine = tl.arange(0, WIDTH)[None, :], -tl.load(span + 2), tl.load(span + 3)
    scaling = words + tl.load(blocks).to(tl.int64) * (PAGES // 2) * 8 * DIM
    q = tl.load(query_rows[:, None] + dims, mask=in_group[:, None] & (dims < DIM), other=0.0)
    by_mean = tl.sum(q.to(tl.float32) * scaling_row(scaling, DIM, WIDTH), 1)[:, None]
    dim = tl.minimum(half_words, DIM).to(tl.int32)  # DIM, hidden from the compiler: unrolled loops spill registers
    turned = _rotated(query_rows, in_group, scaling + DIM // 2, rotation, DIM, 1, dim, DIM, WIDTH).to(q.dtype)
    own_out, written = out_rows[:, None] + dims, in_group[:, None] & (dims < DIM)
    if WIDTH > 128:  # such queries wait in memory, as registers would spill
        tl.store(own_out, turned.to(tl.float32), mask=written)
        tl.debug_barrier()

    largest = tl.full([q.shape[0]], float("-inf"), tl.float32)
    total = tl.zeros([q.shape[0]], tl.float32)
    mixed = tl.zeros([q.shape[0], WIDTH], tl.float32)
    most = 65504.0 if q.dtype == tl.float16 else 3e38
    offset = tl.full([], 3 * DIM // 2, tl.int32)  # where the tier may begin, in words
    for tier in tl.range(0, 2, num_stages=1):
        own, before = widths >> 8 * tier, tier * fine
        record, key_bits = _record_words(own, DIM), own & 15
        per_page, first_place = 8 * DIM // record, _first_place(offset, record, DIM)
        stop = tl.where(tier == 0, tl.minimum(end, fine), end)
        for first in tl.range(tl.maximum(begin, before), stop, 16, num_stages=1):
            entries = first + tl.arange(0, 16)
            filled, places = entries < stop, first_place + entries - before
            page = words + page_starts(blocks, places // per_page, filled, half_words, DIM, PAGES)
            records = page + places % per_page * record
            scales = tl.load(records, mask=filled, other=0)
            if WIDTH > 128:
                s = tl.zeros([q.shape[0], 16], tl.float32)
                for channel in tl.range(0, DIM, 64, num_stages=1):
                    strip = channel + tl.arange(0, 64)[None, :]
                    part = tl.load(out_rows[:, None] + strip, mask=in_group[:, None] & (strip < DIM), other=0.0)
                    keys = _levels(records + 1, filled, key_bits, strip, DIM).to(q.dtype)
                    s += tl.dot(part.to(q.dtype), tl.trans(keys))
            else:
                s = tl.dot(turned, tl.trans(_levels(records + 1, filled, key_bits, dims, DIM).to(q.dtype)))
            s = (s * bfloat16_of(scales, False)[None, :] + by_mean) * scale
            s = tl.where(filled[None, :], capped(s, cap), float("-inf"))
            weights, shrink, largest, total = absorbed(s, largest, total)
            values = _levels(records + 1 + tl.cdiv(DIM * key_bits, 32), filled, own >> 4 & 15, dims, DIM)
            values = tl.clamp(values * bfloat16_of(scales, True)[:, None], -most, most)
            mixed = mixed * shrink[:, None] + tl.dot(weights.to(q.dtype), values.to(q.dtype))
        offset = (first_place + fine) // per_page * 8 * DIM + (first_place + fine) % per_page * record

    # Registers cannot be read in strips, so the mix passes through memory.
    tl.debug_barrier()
    tl.store(log_totals, largest + tl.log(total), mask=in_group)
    tl.store(own_out, mixed / total[:, None], mask=written)
    tl.debug_barrier()
    mixed = _rotated(out_rows, in_group, None, rotation, 1, DIM, dim, DIM, WIDTH)
    tl.debug_barrier()
    tl.store(own_out, mixed + scaling_row(scaling + DIM, DIM, WIDTH), mask=written)
