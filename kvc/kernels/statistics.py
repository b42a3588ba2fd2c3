"""The attention statistics that a method can ask of the prefill."""

from dataclasses import dataclass

from kvc.errors import KVCError, require_int


@dataclass(frozen=True)
class AttentionSum:
    """For each query head and key j: the sum of A**power over the last `window` queries i with i >= j + skip.

    `window=None` is all queries.
    """

    power: int = 1
    window: int | None = None
    skip: int = 0

    def __post_init__(self) -> None:
        if self.power not in (1, 2):
            raise KVCError(f"power must be 1 or 2, not {self.power!r}.")
        if self.window is not None:
            require_int("window", self.window, 1)
        require_int("the excluded window", self.skip, 0)

    @property
    def code(self) -> int:
        """How the kernels are told what to compute: the power of a sum, or 0 for a maximum."""
        return self.power

    def query_count(self, queries: int) -> int:
        return min(self.window or queries, queries)


@dataclass(frozen=True)
class AttentionMax(AttentionSum):
    """The largest A among those queries, in place of a sum."""

    def __post_init__(self) -> None:
        if self.power != 1:
            raise KVCError("AttentionMax takes no power. Raise its result to one instead.")
        super().__post_init__()

    @property
    def code(self) -> int:
        return 0
