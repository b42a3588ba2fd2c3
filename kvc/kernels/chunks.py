"""The attention of chunks that each follow the same prompt, and see nothing of each other."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from kvc.kernels.heads import AttentionRule, Projections
from kvc.kernels.transfer import upload
from kvc.shape import ENTRIES_AT_ONCE, runs

LEAST_LOGIT = -40.0  # below a row's total: a CPU is slow with the subnormal squares of smaller weights


class Chunks(NamedTuple):
    """The fed tokens are a stem, with which every chunk begins, and then the rest of each chunk."""

    stem: int
    firsts: Tensor  # int32 [fed]: where the token's own chunk begins, or 0 in the stem

    @classmethod
    def of(cls, sizes: Sequence[int], device: torch.device) -> Self:
        """The first size is the stem's, and may be 0."""
        starts = itertools.accumulate(sizes, initial=0)
        firsts = [start for start, size in zip(starts, sizes, strict=False) for _ in range(size)]
        return cls(sizes[0], upload(firsts, device, torch.int32))


class ChunkAttention(NamedTuple):
    out: Tensor  # like the queries
    own_out: Tensor  # what that would be without the prompt
    own_mass: Tensor  # float32 [query heads, fed]: the log of that softmax's denominator, with any sink
    squares: Tensor  # float32 [query heads, prompt]: the sum of (attention x its token's weight) squared


def tile_elements(on_cpu: bool) -> int:
    """A GPU wants few launches, and a CPU what fits its caches."""
    return ENTRIES_AT_ONCE // 4 if on_cpu else 2 * ENTRIES_AT_ONCE


def plain_chunk_attention(
    fed: Projections, chunks: Chunks, weights: Tensor, scale: float, rule: AttentionRule
) -> ChunkAttention:
    query, key, value = fed
    (count, heads, _), before = query.shape, len(key) - len(query)
    keys, values = (x.transpose(0, 1).float().contiguous() for x in (key, value))
    out, own_out = torch.empty_like(query), torch.empty_like(query)
    own_masses, squares = keys.new_empty(heads, count), keys.new_zeros(heads, before)

    def by_group(x: Tensor, matrices: Tensor) -> Tensor:
        return (x.reshape(len(keys), -1, x.shape[2]) @ matrices).view(heads, x.shape[1], -1)

    for rows in runs(count, heads * len(key), tile_elements(query.is_cpu)):
        tokens, end = torch.arange(rows.stop, device=query.device), before + rows.stop
        logits = rule.capped(by_group(query[rows].transpose(0, 1).float() * scale, keys[:, :end].mT))
        of_others = (tokens >= chunks.stem) & (tokens < chunks.firsts[rows, None])
        own = logits[..., before:].masked_fill(of_others | (tokens > tokens[rows, None]), -torch.inf)
        own_mass = own.logsumexp(-1, keepdim=True)
        if rule.sinks is not None:
            own_mass = own_mass.logaddexp(rule.sinks[:, None, None])
        mass = logits[..., :before].logsumexp(-1, keepdim=True).logaddexp(own_mass)
        attention = (logits[..., :before] - mass).clamp_(min=LEAST_LOGIT).exp_()
        alone = by_group(own.sub_(own_mass).exp_(), values[:, before:end])
        mixed = by_group(attention, values[:, :before]) + (own_mass - mass).exp() * alone
        out[rows], own_out[rows], own_masses[:, rows] = mixed.transpose(0, 1), alone.transpose(0, 1), own_mass[..., 0]
        squares += weights[rows].square() @ attention.square_()
    return ChunkAttention(out, own_out, own_masses, squares)
