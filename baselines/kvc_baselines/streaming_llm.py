"""The method `streaming-llm`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kvc import Held, KVCError, Method, Prompt, Triggers, later_field, require_int


@dataclass(frozen=True, kw_only=True)
class StreamingLLM(Method):
    """`streaming-llm` keeps the first and the latest positions (Xiao et al. 2023, arXiv 2309.17453).

    It serves as a floor for other methods. Every head keeps C entries. Keys keep their positions, as in every method
    here.
    """

    sinks: int = 4
    """The number of first positions that are always kept."""
    compress_every: int = later_field(0)
    """The cache is cut back to its budget every so many decoding steps. With 0, only the prompt is compressed."""

    def __post_init__(self) -> None:
        if self.sinks < 0:
            raise KVCError(f"sinks must not be negative, not {self.sinks}.")
        require_int("compress_every", self.compress_every, 0)
        super().__post_init__()

    def score(self, prompt: Prompt) -> Tensor:
        # Among equal scores the later position is kept.
        is_sink = torch.arange(prompt.length, device=prompt.device) < self.sinks
        return is_sink.float().expand(prompt.shape.layers, prompt.shape.cache_heads(self.layout), -1)

    def triggers(self) -> Triggers | None:
        return Triggers(every=self.compress_every) if self.compress_every else None

    def rescore(self, held: Held) -> Tensor:
        return (held.positions < self.sinks).float()

    def protected(self) -> int:
        return 1

    def least_cache_size(self) -> int:
        return self.sinks + 1
