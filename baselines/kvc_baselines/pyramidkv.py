"""The method `pyramidkv`."""

from dataclasses import dataclass

from kvc import BLOCK_SIZE, KVCError, ModelShape, Ranking
from kvc_baselines.snapkv import SnapKV


@dataclass(frozen=True, kw_only=True)
class PyramidKV(SnapKV):
    """`pyramidkv` is SnapKV with more entries in the early layers (Cai et al. 2024, arXiv 2406.02069).

    With `n = C - window`, the entries that a head keeps beside its window fall evenly from `2n - n // 20` in the first
    layer to about `n // 20` in the last. The slope is rounded down and heads end in partial blocks, so the cache holds
    a little more than C, unless `whole_blocks` is set.
    """

    steps: str = "layers-1"
    """What the slope is divided by: `"layers-1"` as in Ada-KV's code, or `"layers"` as in PyramidKV's own."""
    flat_when_short: bool = False
    """Whether all layers keep the same number if the prompt is shorter than `2n`, as in PyramidKV's own code."""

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
