"""The method `h2o`."""

from dataclasses import dataclass

from kvc import AttentionSum, KVCError
from kvc_baselines.windowed import WindowedMethod


@dataclass(frozen=True, kw_only=True)
class H2O(WindowedMethod):
    """`h2o` keeps the entries with the most attention in all (Zhang et al. 2023, arXiv 2306.14048).

    An entry's score is the sum of its attention from all of the prompt's queries. As in the KV-Compress paper, it is
    applied once, to the prompt. Every head keeps the last `window` positions and its `C - window` best others.
    """

    pooling: int = 1
    queries: str = "all"
    """The queries that are summed: `"all"`, or `"window"` as in the code behind the KV-Compress paper's Table 1."""

    def __post_init__(self) -> None:
        if self.queries not in ("all", "window"):
            raise KVCError(f"H2O's queries must be all or window, not {self.queries!r}.")
        super().__post_init__()

    def statistics(self) -> tuple[AttentionSum, ...]:
        return (AttentionSum(power=1, window=self.window if self.queries == "window" else None),)
