"""Linear layers, as a back end hands them to the model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

Layer = Callable[[Tensor], Tensor]


class Product(ABC):
    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """From [tokens, inputs] to [tokens, outputs]."""

    @abstractmethod
    def matrix(self) -> Tensor:
        """The weights as [outputs, inputs]. It may be a copy."""

    def add_to(self, residual: Tensor, x: Tensor) -> None:
        residual += self(x)


class DenseProduct(Product):
    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        self.weight, self.bias = weight, bias

    def __call__(self, x: Tensor) -> Tensor:
        return functional.linear(x, self.weight, self.bias)

    def matrix(self) -> Tensor:
        return self.weight.data

    def add_to(self, residual: Tensor, x: Tensor) -> None:
        if self.bias is None and x.dtype != torch.float32:  # float32 keeps transformers' order of sums
            residual.addmm_(x, self.weight.T)
        else:
            super().add_to(residual, x)


class SideBySide(Product):
    """Layers on the same input whose weights cannot be joined."""

    def __init__(self, layers: Sequence[Layer], weights: Sequence[Callable[[], Tensor]]) -> None:
        self.layers, self.weights = layers, weights

    def matrix(self) -> Tensor:
        return joined([weight().float() for weight in self.weights])

    def __call__(self, x: Tensor) -> Tensor:
        return joined([layer(x) for layer in self.layers], dim=-1)


def joined(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)


def joined_bias(weights: Sequence[Tensor], biases: Sequence[Tensor | None]) -> Tensor | None:
    if all(bias is None for bias in biases):
        return None
    return joined([w.new_zeros(len(w)) if b is None else b for w, b in zip(weights, biases, strict=True)])
