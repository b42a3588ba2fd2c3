"""What a method that reads only some blocks is shown, and what the engine requires of its answers."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kvc.errors import KVCError, first_line

Summary = Callable[[Tensor, Tensor], Tensor]
"""From full blocks' keys and values, each [blocks, 16, head_dim], to a vector for each block, [blocks, head_dim]."""


@dataclass(frozen=True)
class ReadView:
    """One token of one sequence, at one layer. The blocks are those before the token's own, in order of position."""

    layer: int
    """The model's number for it."""
    position: int
    queries: Tensor
    """[cache heads, group, head_dim], after RoPE, in the cache's precision."""
    summaries: dict[str, Tensor]
    """Each is [cache heads, blocks, head_dim], likewise. A head with fewer blocks ends in zeros, which are not read."""
    blocks: int
    scale: float
    """Of the logits."""


@contextlib.contextmanager
def naming(hook: str, layer: int) -> Iterator[None]:
    """A hook can be anyone's code, and its error then says where it arose."""
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        raise KVCError(f"{hook} raised {type(error).__name__} in layer {layer}: {first_line(error)}") from error


def checked(found: Any, hook: str, layer: int, size: tuple[int, int], axes: str) -> Tensor:
    if not isinstance(found, Tensor) or found.shape != size:
        given = tuple(found.shape) if isinstance(found, Tensor) else f"a {type(found).__name__}"
        raise KVCError(f"{hook} gave {given} in layer {layer}. It must give a tensor of {size}, which is ({axes}).")
    return found
