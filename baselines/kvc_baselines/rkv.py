"""The method `r-kv`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kvc import (
    Held,
    LayerView,
    Method,
    Triggers,
    max_pool,
    require_int,
)

_TILE_ELEMENTS = 1 << 22  # of the cosines, whose count is quadratic


@dataclass(frozen=True, kw_only=True)
class RKV(Method):
    """`r-kv` keeps what is important and not redundant, also while decoding (Cai et al. 2025, arXiv 2505.24133).

    An entry's importance is its pooled attention from the last `window` queries. Its redundancy is a softmax of its
    key's mean cosine with the head's other keys. The score is a weighted difference of the two, and every head keeps C
    entries.
    """

    window: int = 8
    """The number of latest queries that score the keys. Their own entries are always kept."""
    pooling: int = 7
    """An importance becomes the maximum over this odd number of neighbours."""
    importance_weight: float = 0.07
    """The weight of importance; redundancy gets the rest. The authors' code has the default, and their README 0.1."""
    threshold: float = 0.5
    """Keys with a cosine above it are alike. Of those that are like a given key, the last gains no redundancy from it.
    """
    compress_every: int = 128
    """The cache is cut back to its budget whenever the position is a multiple of this. With 0, only the prompt is
    compressed.
    """

    def __post_init__(self) -> None:
        require_int("window", self.window, 1)
        require_int("compress_every", self.compress_every, 0)
        super().__post_init__()

    def least_cache_size(self) -> int:
        return self.window + 1

    def latest_queries(self) -> int:
        return self.window

    def triggers(self) -> Triggers | None:
        return Triggers(every=self.compress_every, aligned=True) if self.compress_every else None

    def score_layer(self, layer: LayerView) -> Tensor:
        keys = layer.keys.transpose(0, 1).float()
        queries = layer.queries[-self.window :].transpose(0, 1).float().unflatten(0, (len(keys), -1))
        return self._scores(keys, queries @ keys[:, None].mT * layer.scale)

    def rescore(self, held: Held) -> Tensor:
        """The authors store survivors by falling score and then the window, and their neighbours follow that order."""
        order = (-held.scores).nan_to_num(torch.inf, torch.inf, torch.inf).argsort(stable=True)
        scores = self._scores(
            held.keys.float().take_along_dim(order[..., None], 2),
            held.logits().take_along_dim(order[:, :, None, None], 4),
        )
        return torch.empty_like(scores).scatter_(2, order, scores)

    def _scores(self, keys: Tensor, logits: Tensor) -> Tensor:
        """From keys [..., n, head_dim] and logits [..., group, queries, n]. The window scores infinity."""
        scores = keys.new_full(keys.shape[:-1], torch.inf)
        if (candidates := keys.shape[-2] - self.window) > 0:
            importance = max_pool(logits.amax(-3)[..., :candidates].softmax(-1).mean(-2), self.pooling)
            redundancy = self._redundancy(keys)[..., :candidates]
            scores[..., :candidates] = self.importance_weight * importance - (1 - self.importance_weight) * redundancy
        return scores

    def _redundancy(self, keys: Tensor) -> Tensor:
        units, count = keys / (keys.norm(dim=-1, keepdim=True) + 1e-8), keys.shape[-2]
        sums, places = torch.zeros_like(units[..., 0]), torch.arange(count, device=keys.device, dtype=torch.int32)
        # A CPU's tile stays in its cache. A GPU needs few launches, and has room for a tile as large as the keys.
        tile = _TILE_ELEMENTS if keys.is_cpu else max(_TILE_ELEMENTS, keys.numel())
        for rows in places.split(max(tile // sums.numel(), 1)):
            cosines = (units[..., rows, :] @ units.mT).masked_fill_(rows[:, None] == places, 0)
            last_alike = ((cosines > self.threshold) * places).amax(-1, keepdim=True)
            sums += cosines.scatter_(-1, last_alike.long(), 0).sum(-2)
        return (sums / count).softmax(-1)
