"""Rotary embeddings that keep no state, so a sequence's rotation never depends on its batch or on what ran before."""

from typing import Any

import torch
from torch import Tensor


class Rotary:
    def __init__(self, module: Any, device: torch.device) -> None:
        """`module` is transformers' own, as loaded."""
        rope = module.config.rope_parameters
        self.frequencies = module.inv_freq.to(device, torch.float32)  # [head_dim / 2]
        self.magnitude = module.attention_scaling
        self.base, self.trained = rope["rope_theta"], module.config.max_position_embeddings
        self.dynamic_factor = rope["factor"] if rope["rope_type"] == "dynamic" else None

    def __call__(self, positions: Tensor, lengths: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """(cos, sin), each [tokens, head_dim]. `lengths` is how long each token's sequence counts as when it is fed."""
        angles = positions[:, None] * self._frequencies(lengths[:, None])
        angles = torch.cat([angles, angles], dim=-1)
        return (angles.cos() * self.magnitude).to(dtype), (angles.sin() * self.magnitude).to(dtype)

    def _frequencies(self, lengths: Tensor) -> Tensor:
        if self.dynamic_factor is None:
            return self.frequencies
        dim = 2 * len(self.frequencies)
        stretch = self.dynamic_factor * lengths.clamp(min=self.trained) / self.trained - (self.dynamic_factor - 1)
        exponents = torch.arange(0, dim, 2, device=lengths.device) / dim
        return torch.where(
            lengths > self.trained, 1 / (self.base * stretch ** (dim / (dim - 2))) ** exponents, self.frequencies
        )
