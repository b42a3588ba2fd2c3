"""What a method may see of the entries that it keeps."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as trees


@dataclass(frozen=True)
class Held:
    """Some layers of one cache. A head's entries are in the order of their positions, and are padded at the front."""

    layers: slice
    keys: Tensor
    """[layers, cache heads, n, head_dim], after RoPE."""
    values: Tensor
    positions: Tensor
    """[layers, cache heads, n]; -1 is padding."""
    scores: Tensor
    """Beside `positions`: each entry's score at the last cut, or NaN if it has met none.

    With a `Triggers.power` they are instead those scores with all the attention since.
    """
    queries: Tensor | None
    """[layers, latest queries, query heads, head_dim], after RoPE, if the method asks for any."""
    scales: Tensor
    """[layers]: of the logits."""
    cap: float = 0.0
    length: int = 0
    """The tokens fed so far, evicted ones too, and so the next token's position."""
    prompt_length: int = 0
    """Those among them that were prefilled. A question that was fed after the compression is not."""
    budget: int = 0
    """The entries that a head is cut to, on average."""
    carried: Any = None
    """In `rescore`: these layers' part of what the method's `carry_over` returned."""
    rounded_keys: Tensor | None = None
    """In `rewrite`, under the codec `tiered`: `keys` as attention will read them, in float32."""

    def carrying(self, carried: Any, as_copy: bool) -> "Held":
        """For the engine: with its own layers' part of `carried`."""
        own = trees.tree_map_only(Tensor, lambda part: part[self.layers], carried)
        return replace(self, carried=trees.tree_map_only(Tensor, Tensor.clone, own) if as_copy else own)

    def logits(self, queries: Tensor | None = None, keys: Tensor | None = None) -> Tensor:
        """[layers, cache heads, group, queries, n] in float32, without a causal mask. Padding is -inf.

        Other `queries`, and other `keys` that have no padding, are shaped like this cache's own.
        """
        queries, own = self.queries if queries is None else queries, keys is None
        assert queries is not None, "the method's latest_queries() is 0"
        by_head = queries.float().transpose(1, 2).unflatten(1, (self.keys.shape[1], -1))
        logits = by_head.flatten(2, 3) @ (self.keys if keys is None else keys).float().mT
        logits = logits.unflatten(2, by_head.shape[2:4]).mul_(self.scales.view(-1, 1, 1, 1, 1))
        logits = logits.div_(self.cap).tanh_().mul_(self.cap) if self.cap else logits
        return logits.masked_fill_(self.positions[:, :, None, None] < 0, -torch.inf) if own else logits
