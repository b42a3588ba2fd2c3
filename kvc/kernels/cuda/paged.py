"""Triton kernels on the paged cache. Offsets into the pool are 64-bit: it can pass 2**31 elements."""

import triton
import triton.language as tl

SLOTS = tl.constexpr(16)  # BLOCK_SIZE
LEAST_SPLIT = tl.constexpr(256)


@triton.jit(do_not_specialize=["count"])
def copy_rows(keys, values, rows, pool_keys, pool_values, slots, count, DIM: tl.constexpr, TILE: tl.constexpr):
    index = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    present = index < count
    dims = tl.arange(0, DIM)[None, :]
    origin = tl.load(rows + index, mask=present, other=0)[:, None] * DIM + dims
    target = tl.load(slots + index, mask=present, other=0)[:, None] * DIM + dims
    mask = present[:, None]
    tl.store(pool_keys + target, tl.load(keys + origin, mask=mask), mask=mask)
    tl.store(pool_values + target, tl.load(values + origin, mask=mask), mask=mask)


@triton.jit
def _split_size(length, MAX_SPLITS: tl.constexpr):
    """It depends on the head's own length alone, so a result does not change with the batch."""
    return tl.cdiv(length, MAX_SPLITS * LEAST_SPLIT) * LEAST_SPLIT


@triton.jit
def _slots(blocks, places, filled):
    return tl.load(blocks + places // SLOTS, mask=filled, other=0).to(tl.int64) * SLOTS + places % SLOTS


@triton.jit(do_not_specialize=["splits", "logit_stride"], do_not_specialize_on_alignment=["starts", "lengths"])
def attend_split(
    query,  # [rows, DIM]
    pool_keys,
    pool_values,
    table,
    starts,
    lengths,
    readers,
    part_out,  # [rows, splits, DIM]: each split's own softmax average
    part_log_total,  # [rows, splits]
    logits,  # [group, logit_stride], for the readers that score
    logit_starts,
    scale,
    splits,
    logit_stride,
    DIM: tl.constexpr,
    GROUP: tl.constexpr,  # at least 16, the least size of a dot
    TILE: tl.constexpr,
    MAX_SPLITS: tl.constexpr,
    SCORING: tl.constexpr,
):
    """One stretch of one cache head, for all the query heads that share it."""
    reader, split = tl.program_id(0), tl.program_id(1)
    length = tl.load(lengths + reader)
    size = _split_size(length, MAX_SPLITS)
    if split * size < length:
        members, dims = tl.arange(0, GROUP), tl.arange(0, DIM)[None, :]
        rows = (tl.load(readers + 3 * reader) + members).to(tl.int64)
        in_group = members < tl.load(readers + 3 * reader + 1)
        q = tl.load(query + rows[:, None] * DIM + dims, mask=in_group[:, None], other=0.0)
        blocks = table + tl.load(starts + reader)
        end = tl.minimum(length, (split + 1) * size)

        largest = tl.full([GROUP], float("-inf"), tl.float32)
        total = tl.zeros([GROUP], tl.float32)
        mixed = tl.zeros([GROUP, DIM], tl.float32)
        for first in range(split * size, end, TILE):
            places = first + tl.arange(0, TILE)
            filled = places < end
            entries = _slots(blocks, places, filled)[:, None] * DIM + dims
            k = tl.load(pool_keys + entries, mask=filled[:, None], other=0.0)
            v = tl.load(pool_values + entries, mask=filled[:, None], other=0.0)
            s = tl.where(filled[None, :], tl.dot(q, tl.trans(k)) * scale, float("-inf"))
            if SCORING:
                kept = in_group[:, None] & filled[None, :] & (tl.load(readers + 3 * reader + 2) > 0)
                at = members[:, None].to(tl.int64) * logit_stride + tl.load(logit_starts + reader) + places[None, :]
                tl.store(logits + at, s, mask=kept)
            new_largest = tl.maximum(largest, tl.max(s, 1))
            shrink = tl.exp(largest - new_largest)
            weights = tl.exp(s - new_largest[:, None])
            total = total * shrink + tl.sum(weights, 1)
            mixed = mixed * shrink[:, None] + tl.dot(weights.to(v.dtype), v)
            largest = new_largest

        parts = rows * splits + split
        tl.store(part_out + parts[:, None] * DIM + dims, mixed / total[:, None], mask=in_group[:, None])
        tl.store(part_log_total + parts, largest + tl.log(total), mask=in_group)


@triton.jit(do_not_specialize=["splits", "logit_stride"], do_not_specialize_on_alignment=["starts", "lengths"])
def join_splits(
    out,
    pool_scores,
    table,
    starts,
    lengths,
    readers,
    part_out,
    part_log_total,
    logits,
    logit_starts,
    splits,
    logit_stride,
    DIM: tl.constexpr,
    GROUP: tl.constexpr,
    TILE: tl.constexpr,
    MAX_SPLITS: tl.constexpr,
    SCORING: tl.constexpr,
):
    """Joins a head's splits. With SCORING, each split adds A or A**2 from the logits that it left."""
    reader, split = tl.program_id(0), tl.program_id(1)
    length = tl.load(lengths + reader)
    size = _split_size(length, MAX_SPLITS)
    if split * size < length:
        members, others = tl.arange(0, GROUP), tl.arange(0, MAX_SPLITS)[None, :]
        in_group = members < tl.load(readers + 3 * reader + 1)
        # Padding repeats the first row, so that everything stays finite.
        rows = (tl.load(readers + 3 * reader) + tl.where(in_group, members, 0)).to(tl.int64)
        used = tl.cdiv(length, size)
        log_totals = tl.load(part_log_total + rows[:, None] * splits + others, mask=others < used, other=float("-inf"))
        largest = tl.max(log_totals, 1)
        log_total = largest + tl.log(tl.sum(tl.exp(log_totals - largest[:, None]), 1))

        if split == 0:
            dims = tl.arange(0, DIM)[None, :]
            mixed = tl.zeros([GROUP, DIM], tl.float32)
            for part in range(0, used):
                share = tl.exp(tl.load(part_log_total + rows * splits + part) - log_total)
                mixed += share[:, None] * tl.load(part_out + (rows[:, None] * splits + part) * DIM + dims)
            tl.store(out + rows[:, None] * DIM + dims, mixed.to(out.dtype.element_ty), mask=in_group[:, None])

        if SCORING:
            power = tl.load(readers + 3 * reader + 2)
            blocks = table + tl.load(starts + reader)
            own_logits = logits + members[:, None].to(tl.int64) * logit_stride + tl.load(logit_starts + reader)
            end = tl.where(power > 0, tl.minimum(length, (split + 1) * size), 0)
            for first in range(split * size, end, TILE):
                places = first + tl.arange(0, TILE)
                filled = places < end
                s = tl.load(own_logits + places[None, :], mask=in_group[:, None] & filled[None, :], other=float("-inf"))
                gain = tl.sum(tl.exp((s - log_total[:, None]) * power), 0)
                # Atomic, so that it is added once even if several threads hold the same element.
                tl.atomic_add(pool_scores + _slots(blocks, places, filled), gain, mask=filled, sem="relaxed")
