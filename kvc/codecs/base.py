"""The public codec interface: store entries in fewer bits, and read them back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from kvc.kernels.heads import Form


@dataclass(frozen=True, kw_only=True)
class Codec(ABC):
    """A quantiser. Subclasses are frozen dataclasses that keep no state, and define `encode` and `decode`.

    Attention reads what `decode` gives. The bytes are counted from the tensors that `encode` returns.
    """

    @abstractmethod
    def encode(self, keys: Tensor, values: Tensor, layer: int) -> dict[str, Tensor]:
        """Both are [heads, entries, head_dim]: heads of one layer that hold equally many, in order of position.

        They are float32 in any run, and keys are after RoPE. `layer` is the model's own number. Keys and values
        differ in their entries only where `stay_wide` makes them, and either may then have none.
        """

    @abstractmethod
    def decode(self, stored: dict[str, Tensor], layer: int) -> tuple[Tensor, Tensor]:
        """Keys and values in the shapes that `encode` was given, from nothing but what it returned."""

    def stay_wide(self, keys: int, values: int, layer: int, layers: int) -> tuple[int, int]:
        """Of a head's so many wide keys and wide values, how many of the latest stay wide. The others are encoded.

        It is asked after the prompt has been compressed, and after each later token has attended.
        """
        return 0, 0

    def narrow_form(self, head_dim: int, itemsize: int) -> Form | None:
        """For the engine: a form that its kernels read. Such entries really lie narrow, and are not counted."""
        return None
