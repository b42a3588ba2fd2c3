"""The attention statistics that a method can ask of the prefill."""

from dataclasses import dataclass

from kvc.errors import KVCError, require_int


@dataclass(frozen=True)
class AttentionSum:
    """A statistic of attention: for each query head and key, the sum of the weights that the queries give that key.

    Ask for it in `Method.statistics`, or pass it to `LayerView.attention`.
    """

    power: int = 1
    """The power to which each weight is raised first, 1 or 2."""
    window: int | None = None
    """How many of the last queries count. None is all of them."""
    skip: int = 0
    """A query counts for a key only if it comes at least so many positions after it."""

    def __post_init__(self) -> None:
        if self.power not in (1, 2):
            raise KVCError(f"power must be 1 or 2, not {self.power!r}.")
        if self.window is not None:
            require_int("window", self.window, 1)
        require_int("the excluded window", self.skip, 0)

    @property
    def code(self) -> int:
        """For the engine: what the kernels are told to compute, which is the power of a sum, or 0 for a maximum."""
        return self.power

    def query_count(self, queries: int) -> int:
        """Returns how many of so many queries lie in the window."""
        return min(self.window or queries, queries)


@dataclass(frozen=True)
class AttentionMax(AttentionSum):
    """The largest weight that any of those queries gives a key, in place of the sum. It takes no `power`."""

    def __post_init__(self) -> None:
        if self.power != 1:
            raise KVCError("AttentionMax takes no power. Raise its result to one instead.")
        super().__post_init__()

    @property
    def code(self) -> int:
        return 0
