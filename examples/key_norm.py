"""A method of one's own: keep the keys with the smallest norm (Devoto et al. 2024, arXiv 2406.11430)."""

from dataclasses import dataclass

import torch

import kvc


@dataclass(frozen=True, kw_only=True)
class KeyNorm(kvc.Method):
    window: int = 8

    def score(self, prompt: kvc.Prompt) -> torch.Tensor:
        """[layers, KV heads, length]; higher is kept sooner."""
        return -torch.stack([prompt.keys(layer).float().norm(dim=-1).T for layer in range(prompt.shape.layers)])

    def protected(self) -> int:
        return self.window
