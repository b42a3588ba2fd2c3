"""The attention of replayed queries in plain PyTorch and linear memory, and the refit of values to its outputs.

All is in float32 and for one KV head. A row is one query head of one fed token.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from kvc.shape import ENTRIES_AT_ONCE, runs

FIT_BLOCK = 512  # entries whose values are solved for together
_LEAST_LOGIT = -40.0  # below a row's largest: a CPU is slow with the subnormal squares of smaller weights


def tile_elements(on_cpu: bool) -> int:
    """A GPU wants few launches, and a CPU what fits its caches."""
    return ENTRIES_AT_ONCE // 8 if on_cpu else 4 * ENTRIES_AT_ONCE


@dataclass(frozen=True)
class Queries:
    """Queries, each with what its own chunk adds to its softmax."""

    scaled: Tensor  # [rows, head_dim], times the scale of the logits
    own_mass: Tensor  # [rows, 1]: the log of the sum of exp(logit) over the chunk, and over any sink
    own_output: Tensor  # [rows, head_dim]: the output if there were nothing else to attend to
    cap: float

    def logits(self, keys: Tensor, rows: slice = slice(None)) -> Tensor:
        return capped(self.scaled[rows] @ keys.T, self.cap)

    def attend(self, keys: Tensor, values: Tensor, row_weights: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The outputs, the log of each softmax's denominator, and each key's sum of (weight x row's weight) squared."""
        outputs, masses = torch.empty_like(self.own_output), torch.empty_like(self.own_mass)
        squares = keys.new_zeros(len(keys))
        for rows in runs(len(outputs), len(keys), tile_elements(keys.is_cpu)):
            logits, own_mass = self.logits(keys, rows), self.own_mass[rows]
            peak = logits.amax(1, keepdim=True).maximum(own_mass)
            shares, own_share = logits.sub_(peak).clamp_(min=_LEAST_LOGIT).exp_(), (own_mass - peak).exp_()
            total = shares.sum(1, keepdim=True) + own_share
            outputs[rows] = (shares @ values + own_share * self.own_output[rows]) / total
            masses[rows] = peak + total.log()
            if row_weights is not None:
                squares += (row_weights[rows] / total[:, 0]).square_() @ shares.square_()
        return outputs, masses, squares


def capped(logits: Tensor, cap: float) -> Tensor:
    return logits.div_(cap).tanh_().mul_(cap) if cap else logits


def refitted(queries: Queries, wanted: Tensor, keys: Tensor, values: Tensor, ridge: float) -> Tensor:
    """The values that minimise |outputs - wanted|^2 + ridge |move|^2.

    That is exact for up to FIT_BLOCK entries. More are solved block by block, each for the error that is left.
    """
    outputs, masses, _ = queries.attend(keys, values)
    error, fitted = wanted - outputs, values.clone()
    for block in _even_blocks(len(keys)):
        weights = queries.logits(keys[block]).sub_(masses).clamp_(min=_LEAST_LOGIT).exp_()
        gram = weights.T @ weights
        gram.diagonal().add_(ridge)
        move = torch.linalg.solve_ex(gram, weights.T @ error).result
        fitted[block] += move
        if block.stop < len(keys):
            error -= weights @ move
    return fitted


def _even_blocks(count: int) -> Iterator[slice]:
    """A block costs the square of its size."""
    blocks = -(-count // FIT_BLOCK)
    return (slice(count * index // blocks, count * (index + 1) // blocks) for index in range(blocks))
