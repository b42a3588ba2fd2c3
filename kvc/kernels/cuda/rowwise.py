"""Triton kernels for what lies between a layer's matrix products. Each computes in float32 and rounds once."""

import triton
import triton.language as tl


@triton.jit
def rms_norm(x, weight, out, epsilon, WIDTH: tl.constexpr, TILE: tl.constexpr):
    """A program takes one row, and `TILE` holds all of it."""
    columns = tl.arange(0, TILE)
    at, inside = tl.program_id(0).to(tl.int64) * WIDTH + columns, columns < WIDTH
    row = tl.load(x + at, mask=inside, other=0.0).to(tl.float32)
    scaled = row * tl.rsqrt(tl.sum(row * row) / WIDTH + epsilon) * tl.load(weight + columns, mask=inside).to(tl.float32)
    tl.store(out + at, scaled.to(out.dtype.element_ty), mask=inside)


@triton.jit
def gated_silu(gate_up, out, WIDTH: tl.constexpr, TILE: tl.constexpr):
    row, columns = tl.program_id(0).to(tl.int64), tl.program_id(1) * TILE + tl.arange(0, TILE)
    inside = columns < WIDTH
    gate = tl.load(gate_up + 2 * row * WIDTH + columns, mask=inside, other=0.0).to(tl.float32)
    up = tl.load(gate_up + (2 * row + 1) * WIDTH + columns, mask=inside, other=0.0).to(tl.float32)
    gated = gate / (1 + tl.exp(-tl.maximum(gate, -80.0))) * up
    tl.store(out + row * WIDTH + columns, gated.to(out.dtype.element_ty), mask=inside)


@triton.jit
def _transformed(heads, present, cos, sin, weight, epsilon, rotates, norms, DIM: tl.constexpr, WIDTH: tl.constexpr):
    """`heads` [n, 1] points at each head's first channel. RoPE pairs a channel with the one half a head away."""
    dims = tl.arange(0, WIDTH)[None, :] % DIM
    partners, present = (dims + DIM // 2) % DIM, present & (tl.arange(0, WIDTH)[None, :] < DIM)
    x = tl.load(heads + dims, mask=present, other=0.0).to(tl.float32)
    partner = tl.load(heads + partners, mask=present, other=0.0).to(tl.float32)
    if norms:
        factor = tl.rsqrt(tl.sum(x * x, 1) / DIM + epsilon)[:, None]
        x = x * factor * tl.load(weight + dims).to(tl.float32)
        partner = partner * factor * tl.load(weight + partners).to(tl.float32)
    if rotates:
        turned = tl.where(dims < DIM // 2, -partner, partner) * tl.load(sin + dims).to(tl.float32)
        x = x * tl.load(cos + dims).to(tl.float32) + turned
    return x.to(heads.dtype.element_ty)


@triton.jit(do_not_specialize=["rotates", "norms", "copies"], do_not_specialize_on_alignment=["slots"])
def store(
    qkv,  # [tokens, (GROUP + 2) * KV heads, DIM]
    query,
    key,
    value,
    pool_keys,
    pool_values,
    slots,  # [tokens, KV heads, copies]
    cos,
    sin,
    query_weight,
    key_weight,
    epsilon,
    rotates,
    norms,
    copies,
    DIM: tl.constexpr,
    WIDTH: tl.constexpr,  # holds a head
    GROUP: tl.constexpr,
    TILE: tl.constexpr,  # holds a group
):
    """One token's KV head, with the query heads that share it."""
    token, head, kv_heads = tl.program_id(0).to(tl.int64), tl.program_id(1), tl.num_programs(1)
    members, dims = tl.arange(0, TILE)[:, None], tl.arange(0, WIDTH)[None, :]
    inside = dims < DIM
    row, own = token * kv_heads + head, qkv + token * (GROUP + 2) * kv_heads * DIM
    cos, sin = cos + token * DIM, sin + token * DIM

    in_group = members < GROUP
    queries = own + (head * GROUP + members) * DIM
    q = _transformed(queries, in_group, cos, sin, query_weight, epsilon, rotates, norms, DIM, WIDTH)
    tl.store(query + (row * GROUP + members) * DIM + dims, q, mask=in_group & inside)

    one = tl.arange(0, 1)[:, None]
    keys = own + (GROUP * kv_heads + head + one) * DIM
    k = _transformed(keys, one == 0, cos, sin, key_weight, epsilon, rotates, norms, DIM, WIDTH)
    v = tl.load(keys + kv_heads * DIM + dims, mask=inside)
    tl.store(key + row * DIM + dims, k, mask=inside)
    tl.store(value + row * DIM + dims, v, mask=inside)
    for copy in range(0, copies):
        slot = tl.load(slots + row * copies + copy)
        if slot >= 0:
            tl.store(pool_keys + slot * DIM + dims, k, mask=inside)
            tl.store(pool_values + slot * DIM + dims, v, mask=inside)
