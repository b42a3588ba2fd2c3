"""What the published baselines share: each head keeps the last positions and its best other candidates."""

from collections.abc import Hashable
from dataclasses import dataclass

import torch
from torch import Tensor

from kvc import AttentionSum, KVCError, Method, Prompt, Ranking, max_pool


@dataclass(frozen=True, kw_only=True)
class WindowedMethod(Method):
    """The base of the paper's baselines, which compress once, after the prefill.

    Each cache head keeps the last `window` positions, and on average its `n = C - window` best other entries, which are
    called candidates. With `layout="grouped"`, a group's scores are averaged and then pooled.
    """

    layout: str = "repeated"
    """These methods were published with a cache for each query head. Set `"grouped"` for one for each KV head."""
    window: int = 32
    """The number of last prompt tokens whose queries score the keys. Their own entries are always kept."""
    pooling: int = 7
    """A score becomes the maximum over this odd number of neighbouring positions. 1 turns pooling off."""
    whole_blocks: bool = False
    """Whether the heads' shares are rounded to whole blocks that add up to the budget. Otherwise uneven heads end in
    partial blocks, and hold a little more than C.
    """

    def __post_init__(self) -> None:
        if self.window < 1 or self.pooling < 1 or self.pooling % 2 == 0:
            raise KVCError(f"window must be positive and pooling odd, not {self.window} and {self.pooling}.")
        super().__post_init__()

    def statistics(self) -> tuple[AttentionSum, ...]:
        return (AttentionSum(power=1, window=self.window),)

    def score(self, prompt: Prompt) -> Tensor:
        sums = prompt.attention(self.statistics()[0])
        scores = sums.clone() if self.layout == "repeated" else prompt.sum_groups(sums) / prompt.shape.group_size
        if self.pooling > 1:
            candidates = scores[..., : prompt.length - self.window]
            candidates.copy_(max_pool(candidates, self.pooling))
        return scores

    def protected(self) -> int:
        return self.window

    def ranking_key(self) -> Hashable:
        """The shipped subclasses differ only in how they allocate. Another's scores may depend on any of its fields."""
        if self.runs_outside_code or self.scoring_hook != "score" or type(self).score is not WindowedMethod.score:
            return super().ranking_key()
        return WindowedMethod, self.statistics(), self.protected(), self.window, self.pooling, self.layout

    def allocate(self, ranking: Ranking, cache_size: int) -> Tensor:
        by_layer = self.layer_candidates(ranking, cache_size - self.window)
        if type(self).head_candidates is WindowedMethod.head_candidates:
            counts = self.share_candidates(ranking, by_layer)
        else:
            counts = torch.stack([self.head_candidates(ranking, layer, n) for layer, n in enumerate(by_layer)])
        counts = counts + self.window
        return ranking.round_to_blocks(counts, cache_size) if self.whole_blocks else counts

    def layer_candidates(self, ranking: Ranking, n: int) -> list[int]:
        """Returns how many candidates each layer's heads keep on average, given the mean `n` over all layers."""
        return [n] * ranking.layers

    def share_candidates(self, ranking: Ranking, by_layer: list[int]) -> Tensor:
        """Returns the candidates that each head keeps, as `[layers, heads]`, given each layer's mean."""
        return ranking.by_layer(by_layer)

    def head_candidates(self, ranking: Ranking, layer: int, n: int) -> Tensor:
        """Returns the same for one layer, as `[heads]`. A subclass may override this or `share_candidates`."""
        return self.share_candidates(ranking, [n] * ranking.layers)[layer]
