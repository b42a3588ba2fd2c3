"""SnapKV (Li et al. 2024, arXiv 2404.14469)."""

from dataclasses import dataclass

from kvc_baselines.windowed import WindowedMethod


@dataclass(frozen=True, kw_only=True)
class SnapKV(WindowedMethod):
    """Pooled attention of the last `window` queries, with the same budget in every head."""
