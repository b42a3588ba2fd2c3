"""The methods of Ada-KV: `ada-snapkv` and `ada-pyramidkv`."""

from dataclasses import dataclass

from torch import Tensor

from kvc import BLOCK_SIZE, KVCError, ModelShape, Ranking
from kvc_baselines.pyramidkv import PyramidKV
from kvc_baselines.snapkv import SnapKV


@dataclass(frozen=True, kw_only=True)
class AdaSnapKV(SnapKV):
    """`ada-snapkv` is SnapKV in which a layer's heads compete for its budget (Feng et al. 2024, arXiv 2407.11550).

    Each head is sure of the share `alpha` of the layer's mean. The rest follows its share of the layer's best scores.
    Heads end in partial blocks, so the cache holds a little more than C, unless `whole_blocks` is set.
    """

    alpha: float = 0.5
    """The share of the layer's mean that every head is sure of."""

    def __post_init__(self) -> None:
        if not 0 <= self.alpha <= 1:
            raise KVCError(f"alpha must be between 0 and 1, not {self.alpha}.")
        super().__post_init__()

    def share_candidates(self, ranking: Ranking, by_layer: list[int]) -> Tensor:
        shares = ranking.shares([ranking.heads * n for n in by_layer])
        sure = ranking.by_layer([int(n * self.alpha) for n in by_layer])
        return (shares.double() * (1 - self.alpha) + sure).round().long()

    def mean_entries(self, shape: ModelShape, cache_size: int) -> int:
        return super().mean_entries(shape, cache_size) + BLOCK_SIZE  # each head ends in a partial block


@dataclass(frozen=True, kw_only=True)
class AdaPyramidKV(AdaSnapKV, PyramidKV):
    """`ada-pyramidkv` gives each layer PyramidKV's budget, and shares it among the heads as `AdaSnapKV` does.

    It is from Ada-KV (Feng et al. 2024, arXiv 2407.11550).
    """
