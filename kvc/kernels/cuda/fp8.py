"""A Triton product with FP8 weights, for cards that have no FP8 arithmetic. It widens them in registers."""

import triton
import triton.language as tl


@triton.jit(do_not_specialize=["rows"])
def widening_product(
    x,  # [rows, INPUTS]
    weight,  # [OUTPUTS, INPUTS]: the bytes of float8_e4m3fn
    scales,  # [OUTPUTS]
    out,
    rows,
    INPUTS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    TILE: tl.constexpr,
):
    tokens = (tl.program_id(0) * TILE + tl.arange(0, TILE)).to(tl.int64)[:, None]
    columns = (tl.program_id(1) * TILE + tl.arange(0, TILE)).to(tl.int64)[None, :]
    sums = tl.zeros([TILE, TILE], tl.float32)
    for first in range(0, INPUTS, TILE):
        depth = first + tl.arange(0, TILE)
        a = tl.load(x + tokens * INPUTS + depth[None, :], mask=(tokens < rows) & (depth[None, :] < INPUTS), other=0.0)
        present = (columns < OUTPUTS) & (depth[:, None] < INPUTS)
        bits = tl.load(weight + columns * INPUTS + depth[:, None], mask=present, other=0).to(tl.uint16)
        # Moved into a float16's fields, the bits are exactly the weight over 256, subnormal ones included.
        halves = ((bits & 0x80) << 8 | (bits & 0x7F) << 7).to(tl.uint16).to(tl.float16, bitcast=True)
        sums += tl.dot(a, (halves * 256).to(a.dtype))
    sums *= tl.load(scales + columns, mask=columns < OUTPUTS, other=0.0)
    tl.store(
        out + tokens * OUTPUTS + columns, sums.to(out.dtype.element_ty), mask=(tokens < rows) & (columns < OUTPUTS)
    )
