"""One int64 key that orders a head's slots: empty ones, then entries by score and position, then protected."""

import torch
from torch import Tensor

POSITION_BITS = 24
EMPTY = -(1 << 60)
PROTECTED = 1 << 60


def rank_keys(scores: Tensor, positions: Tensor, protected: Tensor) -> Tensor:
    """A larger key is kept sooner. Among equal scores that is the later position."""
    bits = (scores.float() + 0.0).view(torch.int32).long()  # adding 0 turns -0 into 0
    ordered = bits ^ ((bits >> 31) & 0x7FFFFFFF)  # negative floats count down
    return torch.where(protected, PROTECTED, ordered << POSITION_BITS) + positions


def key_positions(keys: Tensor) -> Tensor:
    return keys & ((1 << POSITION_BITS) - 1)
