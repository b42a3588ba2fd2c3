"""The codec `tiered`: rotated entries, of which the best get more bits. kernels/tiered.py has the format."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from kvc.codecs.base import Codec
from kvc.errors import KVCError
from kvc.kernels import tiered
from kvc.kernels.hadamard import rotation_matrix
from kvc.kernels.tiered import STEPS, TieredForm, Widths
from kvc.kernels.transfer import upload


@dataclass(frozen=True)
class TierTuning:
    """What a method may tell the codec `tiered` about a prompt."""

    query_rms: Tensor | None = None
    """[layers, cache heads, head_dim]: of the queries to come, after RoPE. None goes by the prompt's latest."""
    widths: Mapping[int, tuple[int, int, int, int]] = field(default_factory=dict)
    """By layer of the scores: the bits of its fine keys, fine values, coarse keys and coarse values."""


@dataclass(frozen=True, kw_only=True)
class Tiered(Codec):
    """Its entries lie narrow in the pool, and the kernels read them as they are."""

    key_bits: int = 3
    value_bits: int = 2
    fine_key_bits: int = 6
    fine_value_bits: int = 4
    fine_share: float = 0.2
    """The best so many of the kept entries, over all layers and heads, get the fine widths."""

    def __post_init__(self) -> None:
        require_widths("Tiered", self.widths)
        if not isinstance(self.fine_share, int | float) or not 0 <= self.fine_share <= 1:
            raise KVCError(f"Tiered's fine_share must be from 0 to 1, such as 0.2, not {self.fine_share!r}.")

    @property
    def widths(self) -> Widths:
        return Widths(self.fine_key_bits, self.fine_value_bits, self.key_bits, self.value_bits)

    def narrow_form(self, head_dim: int, itemsize: int) -> TieredForm:
        if head_dim < 16 or head_dim % 2:
            raise KVCError(
                f"The codec tiered needs an even head size of 16 or more, not {head_dim}. Leave it out, or set the "
                "method's codec to null (None in Python)."
            )
        return TieredForm(self.widths, self.fine_share, head_dim, itemsize)

    def rounded_keys(self, keys: Tensor, query_rms: Tensor, bits: int) -> Tensor:
        """All of a layer's keys [heads, n, head_dim], as attention would read them at that width, in float32."""
        return tiered.rounded_keys(keys, tiered.scaling_of(keys, keys, query_rms), _rotation(keys), bits)

    def encode(self, keys: Tensor, values: Tensor, layer: int) -> dict[str, Tensor]:
        """For use without the engine, and so without scores or queries: the latest entries are the fine ones."""
        scaling, rotation = tiered.scaling_of(keys, values, torch.ones_like(keys[:, 0])), _rotation(keys)
        cut = keys.shape[1] - int(keys.shape[1] * self.fine_share)
        fine = tiered.encode(
            keys[:, cut:], values[:, cut:], scaling, rotation, self.fine_key_bits, self.fine_value_bits
        )
        coarse = tiered.encode(keys[:, :cut], values[:, :cut], scaling, rotation, self.key_bits, self.value_bits)
        return {"scaling": scaling, "fine": fine, "coarse": coarse}

    def decode(self, stored: dict[str, Tensor], layer: int) -> tuple[Tensor, Tensor]:
        scaling, parts = stored["scaling"], zip(("fine", "coarse"), self.widths.tiers, strict=True)
        fine, coarse = (tiered.decode(stored[name], scaling, _rotation(scaling), *tier) for name, tier in parts)
        return torch.cat([coarse[0], fine[0]], 1), torch.cat([coarse[1], fine[1]], 1)


def require_widths(owner: str, widths: tuple[int, ...]) -> None:
    if len(widths) != 4 or not all(isinstance(bits, int) and bits in STEPS for bits in widths):
        raise KVCError(f"{owner} needs four widths, each a whole number of bits from 2 to 8, not {tuple(widths)}.")


def _rotation(like: Tensor) -> Tensor:
    return upload(rotation_matrix(like.shape[-1]), like.device, torch.float32)
