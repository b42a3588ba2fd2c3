"""The method `defensive-kv`."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from kvc import (
    BLOCK_SIZE,
    KVCError,
    LayerView,
    Method,
    ModelShape,
    Prompt,
    Ranking,
    require_int,
)


@dataclass(frozen=True, kw_only=True)
class DefensiveKV(Method):
    """`defensive-kv` scores an entry by its worst case among the last queries (Feng et al. 2025, arXiv 2510.13334).

    That is its highest pooled attention from any of the last `window` queries of its group, raised to at least the
    head's mean of those maxima. It is multiplied by the norm of the value after the output projection. The entries that
    hold most of a head's attention rank first, together with the window. A layer's heads compete for its budget.
    """

    window: int = 32
    """The number of last prompt tokens whose queries score the keys."""
    pooling: int = 5
    """Each query's attention becomes the mean over this odd number of neighbouring positions."""
    across_layers: bool = False
    """Whether the layers compete too, as in the authors' Layer-DefensiveKV."""

    def __post_init__(self) -> None:
        require_int("window", self.window, 1)
        if self.pooling < 1 or self.pooling % 2 == 0:
            raise KVCError(f"pooling must be an odd number, not {self.pooling}.")
        super().__post_init__()

    def score_layer(self, layer: LayerView) -> tuple[Tensor, Tensor]:
        """Returns each entry's score, and its place among those that hold most of the attention, or infinity."""
        kv_heads, candidates = layer.shape.kv_heads, layer.length - self.window
        scores = layer.keys.new_zeros(kv_heads, layer.length, dtype=torch.float32)
        places = torch.full_like(scores, torch.inf)
        if candidates <= 0:
            return scores, places
        rows = layer.window_attention(self.window)[..., :candidates]
        pooled = functional.avg_pool1d(rows, self.pooling, 1, self.pooling // 2)
        pooled *= rows.sum(-1, keepdim=True) / pooled.sum(-1, keepdim=True).clamp(min=1e-30)
        worst, norms = pooled.view(kv_heads, -1, candidates).amax(1), layer.value_output_norms[:, :candidates]
        scores[:, :candidates] = worst.maximum(worst.mean(1, keepdim=True)) * norms / norms.sum(0).clamp(min=1e-30)

        mean = rows.mean(1).unflatten(0, (kv_heads, -1)).mean(1)
        shares, order = functional.normalize(mean, p=1, dim=1).sort(descending=True, stable=True)
        is_marked = shares.cumsum(1) < 0.9 - mean[:, -self.window :].sum(1).mean()
        places.scatter_(1, order, torch.arange(candidates, device=order.device).float().where(is_marked, torch.inf))
        return scores, places

    def score_for_budget(self, prompt: Prompt, cache_size: int) -> Tensor:
        scores, places = prompt.layer_scores
        is_sure = places < int(
            (prompt.length - self.window) * self._kept_share(prompt.length, cache_size) - self.window
        )
        is_sure[..., -self.window :] = True
        return scores.amax((1, 2), keepdim=True).where(is_sure, scores)

    def allocate(self, ranking: Ranking, cache_size: int) -> Tensor:
        heads = ranking.heads * (ranking.layers if self.across_layers else 1)
        total = cache_size * heads if self.exact_share is None else int(ranking.length * (1 - self.exact_share) * heads)
        return ranking.compete(total, across_layers=self.across_layers)

    def mean_entries(self, shape: ModelShape, cache_size: int) -> int:
        return cache_size + BLOCK_SIZE  # each head ends in a partial block

    def _kept_share(self, length: int, cache_size: int) -> float:
        return cache_size / length if self.exact_share is None else 1 - self.exact_share
