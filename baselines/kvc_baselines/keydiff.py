"""The method `keydiff`."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional

from kvc import (
    LayerView,
    Method,
)


@dataclass(frozen=True, kw_only=True)
class KeyDiff(Method):
    """`keydiff` keeps the keys that are least like their head's others (Park et al. 2025, arXiv 2504.15364).

    An entry's score is minus the cosine between its key and the mean of the head's normalised keys. Every head keeps C
    entries, the same as under kvpress's `KeyDiffPress()`.
    """

    def score_layer(self, layer: LayerView) -> Tensor:
        keys = functional.normalize(layer.keys.float(), dim=-1)
        return -(keys * functional.normalize(keys.mean(0), dim=-1)).sum(-1).T
