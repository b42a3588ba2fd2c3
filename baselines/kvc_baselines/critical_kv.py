"""The method `critical-kv`: CriticalKV on top of Ada-SnapKV."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from kvc import (
    BLOCK_SIZE,
    AttentionSum,
    KVCError,
    LayerView,
    Method,
    ModelShape,
    Prompt,
    Ranking,
    require_int,
)


@dataclass(frozen=True, kw_only=True)
class CriticalKV(Method):
    """`critical-kv` chooses by attention, then by what a value adds to the output (Feng et al. 2025, arXiv 2502.03805).

    A layer's heads compete for its budget by SnapKV's scores, which also fill the first part of each head's share. The
    rest is filled by that score times the L1 norm of the value after the output projection. It keeps the same entries
    as kvpress's `CriticalAdaKVPress(SnapKVPress())`.
    """

    window: int = 64
    """The number of last prompt tokens whose queries score the keys. Their own entries get the highest attention score.
    """
    pooling: int = 5
    """A score becomes the mean over this odd number of neighbouring positions."""
    alpha: float = 0.2
    """The share of the budget that every head is sure of."""
    first_stage: float = 0.5
    """The share of a head's entries that attention alone chooses."""
    epsilon: float = 1e-4
    """It is added to the attention before that is multiplied by the value's norm."""

    def __post_init__(self) -> None:
        require_int("window", self.window, 1)
        if not (0 <= self.alpha <= 1 and 0 <= self.first_stage <= 1 and self.pooling > 0 and self.pooling % 2):
            raise KVCError("alpha and first_stage must be between 0 and 1, and pooling must be odd.")
        super().__post_init__()

    def score_layer(self, layer: LayerView) -> tuple[Tensor, Tensor]:
        scores = layer.attention(AttentionSum(window=self.window)) / self.window
        candidates = slice(max(layer.length - self.window, 0))
        if candidates.stop:
            scores[:, candidates] = functional.avg_pool1d(scores[:, candidates], self.pooling, 1, self.pooling // 2)
        scores = scores.unflatten(0, (layer.shape.kv_heads, -1)).mean(1)
        scores[:, candidates.stop :] = scores[:, candidates].max() + 1 if candidates.stop else 1
        return scores, layer.value_output_norms

    def score_for_budget(self, prompt: Prompt, cache_size: int) -> Tensor:
        """Returns 1 for an entry that is kept, and 0 for any other."""
        attention, norms = prompt.layer_scores
        ranking, floor = Ranking(attention, 0), max(int(self.alpha * cache_size), int(self.alpha > 0))
        counts = ranking.compete(cache_size * ranking.heads, floor)[..., None]
        is_sure = ranking.ranks() < (counts * self.first_stage).long().clamp(min=floor)
        weighted = ((attention + self.epsilon) * norms).masked_fill_(is_sure, torch.inf)
        return (Ranking(weighted, 0).ranks() < counts).float()

    def allocate(self, ranking: Ranking, cache_size: int) -> Tensor:
        return ranking.scores.count_nonzero(dim=2)

    def mean_entries(self, shape: ModelShape, cache_size: int) -> int:
        return cache_size + BLOCK_SIZE  # each head ends in a partial block
