"""PyramidKV (Cai et al. 2024, arXiv 2406.02069): SnapKV's scores, with more entries in the early layers."""

from dataclasses import dataclass

from kvc import BLOCK_SIZE, KVCError, ModelShape, Ranking
from kvc_baselines.snapkv import SnapKV


@dataclass(frozen=True, kw_only=True)
class PyramidKV(SnapKV):
    steps: str = "layers-1"
    """What the slope is divided by: layers-1 in Ada-KV's code, layers in PyramidKV's own."""
    flat_when_short: bool = False
    """Give all layers the same where the prompt is under twice the mean, as PyramidKV's own code does."""

    def __post_init__(self) -> None:
        if self.steps not in ("layers", "layers-1"):
            raise KVCError(f"PyramidKV's steps must be layers or layers-1, not {self.steps!r}.")
        super().__post_init__()

    def layer_candidates(self, ranking: Ranking, n: int) -> list[int]:
        if ranking.layers == 1 or (self.flat_when_short and ranking.length < 2 * n):
            return [n] * ranking.layers
        high = min(2 * n - n // 20, ranking.length - self.window)
        low = 2 * n - high
        slope = (high - low) // (ranking.layers - (self.steps == "layers-1"))
        return [high - layer * slope for layer in range(ranking.layers)]

    def mean_entries(self, shape: ModelShape, cache_size: int) -> int:
        # The slope is rounded down, which lifts the mean; with steps=layers it also stops a step short.
        return cache_size + shape.layers // 2 + (self.steps == "layers") * cache_size // shape.layers + BLOCK_SIZE
