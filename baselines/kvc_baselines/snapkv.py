"""The method `snapkv`."""

from dataclasses import dataclass

from kvc_baselines.windowed import WindowedMethod


@dataclass(frozen=True, kw_only=True)
class SnapKV(WindowedMethod):
    """`snapkv` keeps what the prompt's last queries attend to (Li et al. 2024, arXiv 2404.14469).

    An entry's score is the sum of its attention from the last `window` queries, pooled over its neighbours. Every head
    keeps the window and its `C - window` best other entries. With `layout="grouped"`, a group's scores are averaged and
    then pooled. The defaults are those behind Table 2 of the KV-Compress paper.
    """
