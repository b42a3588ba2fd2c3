"""The codec `kivi`."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from kvc import Codec, KVCError, pack_bits, require_int, unpack_bits


@dataclass(frozen=True, kw_only=True)
class KIVI(Codec):
    """The codec `kivi` quantises keys by channel and values by token (Liu et al. 2024, arXiv 2402.02750).

    Each group of numbers gets a min-max grid in float16, so a number takes `bits + 1` bits at the default group size.
    The latest entries stay unquantised. A short prompt therefore gains little, and a budget of 64 or less buys no more
    entries than it does without the codec. As in KIVI, the prefill attends exactly, and a new token sees its own entry
    before that is quantised.

    It differs from the authors' code in these ways:

    - A constant group is kept exactly, where they divide by zero.
    - If `group_size` does not divide the head size, a value's groups take their greatest common divisor.
    - After an eviction, a key's group spans the positions that survive.
    """

    bits: int = 2
    """The bits of each code, from 1 to 8."""
    group_size: int = 32
    """How many numbers share a grid: positions of one channel of the keys, or channels of one value."""
    residual: int = 128
    """So many of the latest values stay unquantised. Keys wait until there are so many, and are then all quantised. It
    is a multiple of `group_size`.
    """

    def __post_init__(self) -> None:
        for name in ("bits", "group_size", "residual"):
            require_int(name, getattr(self, name), 1)
        if self.bits > 8:
            raise KVCError(f"KIVI's bits must be from 1 to 8, not {self.bits}.")
        if self.residual % self.group_size:
            raise KVCError(f"KIVI's group_size, {self.group_size}, must divide its residual, {self.residual}.")

    def stay_wide(self, keys: int, values: int, layer: int, layers: int) -> tuple[int, int]:
        return keys % self.residual, self.residual

    def encode(self, keys: Tensor, values: Tensor, layer: int) -> dict[str, Tensor]:
        key_codes, key_grids = self._rounded(keys.mT, self.group_size)
        value_codes, value_grids = self._rounded(values, math.gcd(self.group_size, values.shape[2]))
        return {"keys": key_codes, "key_grids": key_grids, "values": value_codes, "value_grids": value_grids}

    def decode(self, stored: dict[str, Tensor], layer: int) -> tuple[Tensor, Tensor]:
        keys = self._restored(stored["keys"], stored["key_grids"], self.group_size).mT
        return keys, self._restored(stored["values"], stored["value_grids"], math.gcd(self.group_size, keys.shape[2]))

    def _rounded(self, rows: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """Each `size` numbers along the last axis get a min-max grid, in float16 as in the source."""
        groups, top = rows.half().unflatten(2, (rows.shape[2] // size, size)), 2**self.bits - 1
        low = groups.amin(3, keepdim=True)
        step = (groups.amax(3, keepdim=True) - low) / top
        codes = ((groups - low) / step).nan_to_num(0).clamp(0, top).round()  # a constant group has no step
        return pack_bits(codes.flatten(2), self.bits), torch.cat([step, low], 3)

    def _restored(self, packed: Tensor, grids: Tensor, size: int) -> Tensor:
        codes = unpack_bits(packed, self.bits, grids.shape[2] * size).unflatten(2, (grids.shape[2], size))
        step, low = grids.float().unbind(3)
        return (codes * step[..., None] + low[..., None]).flatten(2)
