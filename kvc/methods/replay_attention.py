"""The refit of kept values to the outputs that the replayed queries had on the whole prompt.

All is in float32 and for one KV head. A row is one query head of one fed token.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from kvc.kernels.chunks import LEAST_LOGIT
from kvc.kernels.heads import AttentionRule
from kvc.shape import ENTRIES_AT_ONCE

FIT_BLOCK = 512  # entries whose values are solved for together
HELD_WEIGHTS = 4 * ENTRIES_AT_ONCE  # more than so many are computed anew for each use, a block at a time
_STRIP = 128  # rows of a Gram matrix


@dataclass(frozen=True)
class Queries:
    """Queries, each with what its own chunk adds to its softmax."""

    scaled: Tensor  # [rows, head_dim], times the scale of the logits
    own_mass: Tensor  # [rows, 1]: the log of the sum of exp(logit) over the chunk, and over any sink
    own_output: Tensor  # [rows, head_dim]: the output if there were nothing else to attend to
    cap: float

    def attend(self, keys: Tensor, values: Tensor) -> tuple[Tensor, Callable[[slice], Tensor]]:
        """The outputs, and a function that gives the weights [rows, block] of any block of these entries."""
        if len(self.scaled) * len(keys) <= HELD_WEIGHTS:
            logits = self._logits(functional.pad(keys, (0, 0, 0, 1)))
            logits[:, -1:] = self.own_mass
            held = torch.softmax(logits, 1, out=logits).clamp_(min=math.exp(LEAST_LOGIT))
            return torch.addmm(held[:, -1:] * self.own_output, held[:, :-1], values), lambda block: held[:, block]

        mass, blocks = self.own_mass, _even_blocks(len(keys))
        for block in blocks:
            mass = mass.logaddexp(self._logits(keys[block]).logsumexp(1, keepdim=True))

        def weights(block: slice) -> Tensor:
            return self._logits(keys[block]).sub_(mass).clamp_(min=LEAST_LOGIT).exp_()

        outputs = (self.own_mass - mass).exp() * self.own_output
        for block in blocks:
            outputs.addmm_(weights(block), values[block])
        return outputs, weights

    def _logits(self, keys: Tensor) -> Tensor:
        return AttentionRule(cap=self.cap).capped(self.scaled @ keys.T)


def refitted(queries: Queries, wanted: Tensor, keys: Tensor, values: Tensor, ridge: float) -> Tensor:
    """The values that minimise |outputs - wanted|^2 + ridge |move|^2.

    That is exact for up to FIT_BLOCK entries. More are solved block by block, each for the error that is left.
    """
    outputs, weights_of = queries.attend(keys, values)
    error, fitted = wanted - outputs, values.clone()
    for block in _even_blocks(len(keys)):
        weights = weights_of(block)
        gram = _gram(weights)
        gram.diagonal().add_(ridge)
        move = torch.linalg.solve_ex(gram, weights.T @ error).result
        fitted[block] += move
        if block.stop < len(keys):
            error.addmm_(weights, move, alpha=-1)
    return fitted


def _gram(x: Tensor) -> Tensor:
    """x.T @ x. It is symmetric, so a CPU computes little more than half, in strips. A GPU wants few launches."""
    if not x.is_cpu:
        return x.T @ x
    gram = x.new_empty(x.shape[1], x.shape[1])
    for first in range(0, len(gram), _STRIP):
        strip = slice(first, first + _STRIP)
        part = x[:, strip].T @ x[:, first:]
        gram[first:, strip], gram[strip, first:] = part.T, part
    return gram


def _even_blocks(count: int) -> list[slice]:
    """A block costs the square of its size."""
    blocks = -(-count // FIT_BLOCK)
    return [slice(count * index // blocks, count * (index + 1) // blocks) for index in range(blocks)]
