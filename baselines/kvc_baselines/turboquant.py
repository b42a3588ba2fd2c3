"""The codec `turboquant`."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from kvc import Codec, KVCError, pack_bits, require_int, unpack_bits


@dataclass(frozen=True, kw_only=True)
class TurboQuant(Codec):
    """The codec `turboquant` is TurboQuant as vLLM stores it (Zandieh et al. 2025, arXiv 2504.19874).

    A key is stored as its norm, and a Lloyd-Max code for each number after a Hadamard rotation. A value gets one
    min-max grid. At the defaults and a head size of 128, a quantised number takes 4.19 bits. The rotation needs a head
    size that is a power of 2.

    vLLM's presets are the default (`4bit_nc`), `key_bits=3` (`k3v4_nc`), both at 3 bits (`3bit_nc`), and `key_bits=8`
    (`k8v4`). `make test-vllm` checks that the first three store the same bytes as vLLM's kernel.

    It differs from its sources in these ways:

    - Like vLLM, it has neither the authors' random rotation nor their 1-bit sketch of the residual.
    - It also takes 2 bits, and values of 8.
    - The whole prefill attends exactly, and a new token sees its own entry before that is quantised. vLLM can read an
      entry quantised as soon as it is written, also within a long prompt.
    """

    key_bits: int = 4
    """The bits of a key's codes: 2, 3 or 4. With 8, keys are cast to FP8 instead, with no rotation."""
    value_bits: int = 4
    """The bits of a value's codes: 2, 3, 4 or 8."""
    wide_layers: int = 2
    """So many first layers stay unquantised, and so many last ones."""

    def __post_init__(self) -> None:
        require_int("wide_layers", self.wide_layers, 0)
        for name in ("key_bits", "value_bits"):
            require_int(name, bits := getattr(self, name), 1)
            if bits not in (2, 3, 4, 8):
                raise KVCError(f"TurboQuant's {name} must be 2, 3, 4 or 8, not {bits}.")

    def stay_wide(self, keys: int, values: int, layer: int, layers: int) -> tuple[int, int]:
        return (0, 0) if self.wide_layers <= layer < layers - self.wide_layers else (keys, values)

    def encode(self, keys: Tensor, values: Tensor, layer: int) -> dict[str, Tensor]:
        low, top = values.amin(2, keepdim=True), 2**self.value_bits - 1
        step = ((values.amax(2, keepdim=True) - low) / top).clamp(min=1e-8)
        codes = ((values - low) / step + 0.5).floor().clamp(0, top)
        stored = {"values": pack_bits(codes, self.value_bits), "steps": step.half(), "lows": low.half()}
        if self.key_bits == 8:
            return stored | {"keys": keys.clamp(-448, 448).to(torch.float8_e4m3fn)}
        rotation, centroids = _tables(keys.shape[2], self.key_bits, keys.device)
        norms = keys.norm(dim=2, keepdim=True)
        codes = torch.bucketize(keys / (norms + 1e-8) @ rotation, (centroids[1:] + centroids[:-1]) / 2, right=True)
        return stored | {"keys": pack_bits(codes, self.key_bits), "norms": norms.half()}

    def decode(self, stored: dict[str, Tensor], layer: int) -> tuple[Tensor, Tensor]:
        values = unpack_bits(stored["values"], self.value_bits) * stored["steps"].float() + stored["lows"]
        if self.key_bits == 8:
            return stored["keys"].float(), values
        rotation, centroids = _tables(values.shape[2], self.key_bits, values.device)
        directions = functional.normalize(centroids[unpack_bits(stored["keys"], self.key_bits).long()], dim=2)
        return directions @ rotation * stored["norms"], values


@functools.cache
def _tables(head_dim: int, bits: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Sylvester's Hadamard matrix, which is its own inverse, and the centroids of a rotated unit vector's numbers."""
    if head_dim < 8 or head_dim & (head_dim - 1):
        raise KVCError(f"Its rotation needs a head size that is a power of 2, not {head_dim}. Set key_bits=8.")
    signs = [[(-1) ** (row & column).bit_count() for column in range(head_dim)] for row in range(head_dim)]
    rotation, centroids = (torch.tensor(part, device="cpu") / math.sqrt(head_dim) for part in (signs, _lloyd_max(bits)))
    return rotation.to(device), centroids.to(device)


def _lloyd_max(bits: int) -> list[float]:
    """For a standard normal, with vLLM's start, rounds and trapezoids: they shift a centroid's fourth digit."""
    centroids = 7 * (np.arange(2**bits) + 0.5) / 2**bits - 3.5
    for _ in range(200):
        edges = np.array([-10.5, *(centroids[1:] + centroids[:-1]) / 2, 10.5])
        points = np.linspace(edges[:-1], edges[1:], 201)
        weights = np.exp(-(points**2) / 2)
        weights[[0, -1]] /= 2
        centroids = (points * weights).sum(0) / weights.sum(0)
    return centroids.tolist()
