"""What a method may see of the entries that it keeps."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as trees

from kvc.errors import KVCError


@dataclass(frozen=True)
class Held:
    """The entries that some layers of one cache hold, as `Method.rescore` and `Method.rewrite` see them.

    A head's entries are in the order of their positions. Heads that hold fewer than the longest are padded at the
    front. In the shapes here, `layers` counts only the layers of this call.
    """

    layers: slice
    """Which layers these are, among those that methods see."""
    keys: Tensor
    """`[layers, cache heads, entries, head_dim]`: the keys, after RoPE."""
    values: Tensor
    """`[layers, cache heads, entries, head_dim]`: the values."""
    positions: Tensor
    """`[layers, cache heads, entries]`: each entry's position in the sequence, or -1 for padding."""
    scores: Tensor
    """`[layers, cache heads, entries]`: each entry's score at the last cut, or NaN if it has met none. Under a `power`
    in `kvc.Triggers`, the scores also hold all the attention since.
    """
    queries: Tensor | None
    """`[layers, latest queries, query heads, head_dim]`: the queries that `Method.latest_queries` asks for, after RoPE,
    or None if it asks for none.
    """
    scales: Tensor
    """`[layers]`: the factor by which the product of a query and a key becomes a logit."""
    cap: float = 0.0
    """The model's soft cap, under which a logit becomes `cap * tanh(logit / cap)`, or 0 if it has none."""
    length: int = 0
    """The tokens fed so far, evicted ones too. It is also the next token's position."""
    prompt_length: int = 0
    """How many of those were prefilled. A question that was fed after the compression was not."""
    budget: int = 0
    """The entries that a head is cut to, on average."""
    carried: Any = None
    """In `rescore`, these layers' part of what `Method.carry_over` returned."""
    rounded_keys: Tensor | None = None
    """In `rewrite` under the codec `kvc.Tiered`, `keys` as attention will read them, in their shape and in float32."""

    def carrying(self, carried: Any, as_copy: bool) -> "Held":
        """For the engine: returns a copy that has its own layers' part of `carried`."""
        own = trees.tree_map_only(Tensor, lambda part: part[self.layers], carried)
        return replace(self, carried=trees.tree_map_only(Tensor, Tensor.clone, own) if as_copy else own)

    def logits(self, queries: Tensor | None = None, keys: Tensor | None = None) -> Tensor:
        """Returns `[layers, cache heads, group, latest queries, entries]` in float32: the logits of `queries` on
        `keys`, without a causal mask. Padding is -inf.

        You may give other `queries`, or other `keys` that have no padding, with the same axes as this cache's own.
        """
        queries, own = self.queries if queries is None else queries, keys is None
        if queries is None:
            raise KVCError("logits() has no queries. Define latest_queries() to return how many the method needs.")
        by_head = queries.float().transpose(1, 2).unflatten(1, (self.keys.shape[1], -1))
        logits = by_head.flatten(2, 3) @ (self.keys if keys is None else keys).float().mT
        logits = logits.unflatten(2, by_head.shape[2:4]).mul_(self.scales.view(-1, 1, 1, 1, 1))
        logits = logits.div_(self.cap).tanh_().mul_(self.cap) if self.cap else logits
        return logits.masked_fill_(self.positions[:, :, None, None] < 0, -torch.inf) if own else logits
