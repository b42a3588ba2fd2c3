"""Quest (Tang et al. 2024, arXiv 2406.10774): keep every entry, and read the blocks whose keys could score highest."""

from dataclasses import dataclass

from torch import Tensor

from kvc import Method, ReadView, Summary, require_int


@dataclass(frozen=True, kw_only=True)
class Quest(Method):
    """The budget is the entries that a head reads at a step."""

    dense_layers: int = 2
    """So many of the model's first layers read everything."""

    def __post_init__(self) -> None:
        require_int("dense_layers", self.dense_layers, 0)
        super().__post_init__()

    def summaries(self) -> dict[str, Summary]:
        return {"least": lambda keys, _: keys.amin(1), "most": lambda keys, _: keys.amax(1)}

    def read_budget(self, layer: int, cache_size: int) -> int | None:
        return None if layer < self.dense_layers else cache_size

    def read(self, view: ReadView) -> Tensor:
        """No key of a block passes sum(max(q * least, q * most)). The bounds of a group's queries are added up."""
        queries = view.queries.float()
        positive, negative = queries.clamp(min=0).sum(1, keepdim=True), queries.clamp(max=0).sum(1, keepdim=True)
        return (view.dots("most", positive) + view.dots("least", negative))[:, 0]
