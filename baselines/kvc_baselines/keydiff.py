"""KeyDiff (Park et al. 2025, arXiv 2504.15364): keep the keys that are least like their head's others."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional

from kvc import (
    LayerView,
    Method,
)


@dataclass(frozen=True, kw_only=True)
class KeyDiff(Method):
    def score_layer(self, layer: LayerView) -> Tensor:
        keys = functional.normalize(layer.keys.float(), dim=-1)
        return -(keys * functional.normalize(keys.mean(0), dim=-1)).sum(-1).T
