"""Reads narrow entries in Triton, straight into registers. kernels/narrow.py has the format; here it is data."""

import triton
import triton.language as tl

from kvc.kernels import narrow

HEADER = tl.constexpr(narrow.HEADER)


@triton.jit
def geometry(span, DIM: tl.constexpr):
    """The words of a key and of a value, and the entries of a page."""
    key_words, value_words = tl.cdiv(DIM * tl.load(span + 2), 32), tl.cdiv(DIM * tl.load(span + 3), 32)
    return key_words, value_words, 8 * DIM // (key_words + value_words + 2)


@triton.jit
def page_starts(blocks, pages, filled, half_words, DIM: tl.constexpr, PAGES: tl.constexpr):
    block = tl.load(blocks + pages // PAGES, mask=filled, other=0).to(tl.int64)
    return (pages % PAGES // (PAGES // 2)).to(tl.int64) * half_words + (
        block * (PAGES // 2) + pages % (PAGES // 2)
    ) * 8 * DIM


@triton.jit
def bfloat16_of(word, upper):
    return tl.where(upper, word & -65536, word << 16).to(tl.float32, bitcast=True)


@triton.jit
def scaling_row(words, DIM: tl.constexpr, WIDTH: tl.constexpr):
    """[1, WIDTH]: a head's mean or its spread."""
    dims = tl.arange(0, WIDTH)[None, :]
    return bfloat16_of(tl.load(words + dims // 2, mask=dims < DIM, other=0), dims % 2 == 1)


@triton.jit
def restored(codes, grids, filled, bits, words, DIM: tl.constexpr, WIDTH: tl.constexpr):
    """[n, WIDTH] in float32, from pointers [n] to each entry's first word and to its grid."""
    dims = tl.arange(0, WIDTH)[None, :]
    packed = tl.load(codes[:, None] + dims % words, mask=filled[:, None], other=0)
    grid = tl.load(grids, mask=filled, other=0)[:, None]
    levels = (packed >> (dims // words * bits % 32)) & ((1 << bits) - 1)
    return tl.where(dims < DIM, bfloat16_of(grid, True) + bfloat16_of(grid, False) * levels.to(tl.float32), 0.0)
