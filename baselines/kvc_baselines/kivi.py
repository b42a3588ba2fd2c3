"""KIVI (Liu et al. 2024, arXiv 2402.02750): keys rounded by channel, values by token, and the latest left wide."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from kvc import Codec, KVCError, pack_bits, require_int, unpack_bits


@dataclass(frozen=True, kw_only=True)
class KIVI(Codec):
    bits: int = 2
    group_size: int = 32
    """The numbers that share a grid: positions of one channel of the keys, or channels of one value."""
    residual: int = 128
    """So many of the latest values stay wide. Keys are encoded whenever so many are wide."""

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
