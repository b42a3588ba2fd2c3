"""The method `random`."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kvc import Method, Prompt


@dataclass(frozen=True, kw_only=True)
class Random(Method):
    """`random` keeps C positions drawn at random in each head, as a floor for other methods.

    The draw depends on the seed and the prompt alone, so it is the same on every device and shard.
    """

    seed: int = 0
    """It seeds the draw, together with the prompt's tokens."""
    window: int = 0
    """The number of last positions that are always kept."""

    def score(self, prompt: Prompt) -> Tensor:
        generator = np.random.default_rng([self.seed, *prompt.token_ids])
        size = prompt.shape.layers, prompt.shape.cache_heads(self.layout), prompt.length
        return torch.from_numpy(generator.random(size, dtype=np.float32)).to(prompt.device)

    def protected(self) -> int:
        return self.window
