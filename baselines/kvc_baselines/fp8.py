"""The codec `fp8`."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from kvc import Codec, KVCError, require_choice

_TYPES = {"e4m3": torch.float8_e4m3fn, "e5m2": torch.float8_e5m2}


@dataclass(frozen=True, kw_only=True)
class FP8(Codec):
    """The codec `fp8` casts each number to 8 bits, as vLLM's `kv_cache_dtype` does.

    Unlike vLLM, it reads no scales from a checkpoint and never quantises queries. A number past the format's range
    becomes its largest. The whole prefill attends exactly, and a new token sees its own entry before that is quantised,
    whereas vLLM can read an entry quantised as soon as it is written.
    """

    format: str = "e4m3"
    """The bits of exponent and mantissa: `"e4m3"` or `"e5m2"`."""
    scale: float = 1.0
    """Every number is divided by it first. vLLM's is 1, unless the checkpoint brings scales."""

    def __post_init__(self) -> None:
        require_choice("FP8 format", self.format, _TYPES)
        if not (isinstance(self.scale, int | float) and 0 < self.scale < math.inf):
            raise KVCError(f"FP8's scale must be a number above 0, not {self.scale!r}.")

    def encode(self, keys: Tensor, values: Tensor, layer: int) -> dict[str, Tensor]:
        most = torch.finfo(_TYPES[self.format]).max
        return {"both": (torch.stack([keys, values]) / self.scale).clamp(-most, most).to(_TYPES[self.format])}

    def decode(self, stored: dict[str, Tensor], layer: int) -> tuple[Tensor, Tensor]:
        keys, values = stored["both"].float() * self.scale
        return keys, values
