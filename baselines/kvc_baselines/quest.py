"""The method `quest`."""

from dataclasses import dataclass

from torch import Tensor

from kvc import Method, ReadView, Summary, require_int


@dataclass(frozen=True, kw_only=True)
class Quest(Method):
    """`quest` evicts nothing, and reads the blocks whose keys could score highest (Tang et al. 2024, arXiv 2406.10774).

    Its budget C is the entries that a head reads at a step, rounded up to whole blocks of 16. It notes the least and
    the greatest key of each full block, channel by channel, as `m` and `M`. No key of that block can give a query `q` a
    product above `sum(max(q * m, q * M))`. A token reads its own block, and the earlier blocks with the highest bounds.

    The two vectors add a sixteenth to the bytes held in the sparse layers. A step that skips blocks reads all of those
    vectors, and `read_bytes` counts them. If C covers a request's prompt and longest answer, the cell is the full cache
    and holds none. Sliding layers read their window as usual. Quest takes a codec other than `tiered`, but not
    `key_bits` or `value_bits`.

    It differs from the authors' code in these ways:

    - They pick blocks for each query head. We add up the bounds of a KV head's queries, which then read the same
      blocks. `layout="repeated"` picks for each query head, and holds a cache for each.
    - A token's own block is always read, inside the budget, as in their CUDA kernels. Their evaluation code pins no
      block, and can drop one although the cache is below the budget.
    - They read at least three blocks. We read as few as the budget says.
    - They attend densely in any call of several tokens. Here every token after the prefill is sparse, so a hidden
      question is too. For LongBench they feed the prompt's last 100 characters or so sparsely, and we prefill all that
      is not hidden.
    """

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
        """Returns each block's bound, summed over a group's queries."""
        queries = view.queries.float()
        positive, negative = queries.clamp(min=0).sum(1, keepdim=True), queries.clamp(max=0).sum(1, keepdim=True)
        return (view.dots("most", positive) + view.dots("least", negative))[:, 0]
