"""A codec of one's own: each key and each value in 4 bits a number, with one scale."""

from dataclasses import dataclass

import torch

import kvc


@dataclass(frozen=True, kw_only=True)
class Int4(kvc.Codec):
    def encode(self, keys: torch.Tensor, values: torch.Tensor, layer: int) -> dict[str, torch.Tensor]:
        both = torch.stack([keys, values])  # [2, heads, entries, head_dim]
        scales = (both.abs().amax(-1, keepdim=True) / 7).clamp(min=1e-6).half()
        codes = (both / scales).round().clamp(-8, 7) + 8
        return {"codes": kvc.pack_bits(codes, 4), "scales": scales}

    def decode(self, stored: dict[str, torch.Tensor], layer: int) -> tuple[torch.Tensor, torch.Tensor]:
        keys, values = (kvc.unpack_bits(stored["codes"], 4).float() - 8) * stored["scales"]
        return keys, values
