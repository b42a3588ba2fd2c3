"""What a method that reads only some blocks is shown, and what the engine requires of its answers."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kvc.errors import KVCError, first_line
from kvc.kernels.interface import Kernels
from kvc.kernels.storage import blocks_of
from kvc.shape import blocks_for

Summary = Callable[[Tensor, Tensor], Tensor]
"""A function that notes what `Method.read` needs of a block. It turns the keys and values of full blocks, each
`[blocks, 16, head_dim]`, into `[blocks, head_dim]`.
"""


@dataclass(frozen=True)
class ReadView:
    """One token of one sequence at one layer, as `Method.read` sees it. The blocks are those before the token's own, in
    the order of their positions.
    """

    layer: int
    """The layer's number in the model."""
    position: int
    """The token's position."""
    queries: Tensor
    """`[cache heads, group, head_dim]`: the token's queries, after RoPE, in the cache's precision."""
    blocks: int
    """The number of blocks in the longest head. A shorter head's summaries end in zeros, whose scores do not count."""
    scale: float
    """The factor by which the product of a query and a key becomes a logit."""
    _places: dict[str, tuple[Tensor, Tensor]]  # by summary: a half of the pool, and its blocks [heads, n]
    _padding: Tensor | None  # bool [heads, blocks]
    _kernels: Kernels

    def summary(self, name: str) -> Tensor:
        """Returns `[cache heads, blocks, head_dim]`: a copy of one of `Method.summaries`, in the cache's precision."""
        found = blocks_of(*self._place_of(name)).flatten(1, 2)[:, : self.blocks]
        return found if self._padding is None else found.masked_fill_(self._padding[..., None], 0)

    def dots(self, name: str, vectors: Tensor) -> Tensor:
        """Returns `[cache heads, n, blocks]` in float32: the products of `vectors`, of `[cache heads, n, head_dim]`,
        with each block's summary.

        It equals `vectors @ summary(name).mT`. On a CPU it is faster, as it makes no copy.
        """
        heads, _, dim = self.queries.shape
        if vectors.ndim != 3 or vectors.shape[::2] != (heads, dim):
            raise KVCError(f"dots takes vectors of ({heads}, n, {dim}), not {tuple(vectors.shape)}.")
        found = self._kernels.block_dots(vectors.float(), *self._place_of(name))[..., : self.blocks]
        return found if self._padding is None else found.masked_fill_(self._padding[:, None], 0)

    def _place_of(self, name: str) -> tuple[Tensor, Tensor]:
        if name not in self._places:
            raise KVCError(f"There is no summary {name!r}. Add it to what summaries() gives.")
        (half, table), width = self._places[name], blocks_for(self.blocks)
        return half, table if table.shape[1] == width else table[:, :width]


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
