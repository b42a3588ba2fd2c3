"""The public method interface: score the prompt's entries, then say how many each head keeps."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from kvc.errors import KVCError, require_int
from kvc.kernels.statistics import AttentionSum
from kvc.methods.prompt import Prompt
from kvc.methods.ranking import Ranking
from kvc.shape import BLOCK_SIZE, ModelShape


@dataclass(frozen=True)
class Triggers:
    """When a sequence is compressed again while it decodes, and the power of A that its scores gain."""

    power: int
    every: int = 0
    after_tokens: int = 0
    on_prefill: bool = False
    on_pressure: bool = False

    @property
    def interval(self) -> int | None:
        """The most tokens between two compressions, whatever else is in the batch."""
        return min(filter(None, (self.every, self.after_tokens)), default=None)


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """An eviction method with its budget. Subclasses are frozen dataclasses, and define at least `score`."""

    cache_size: int | None = None
    """C: the entries that a cache head keeps, on average."""
    compression_rate: float | None = None
    """In place of `cache_size`: C follows from the prompt's length. Rate 1 keeps everything."""
    min_cache_size: int = 128
    """The least C that a rate gives."""
    layout: str = "grouped"
    """The cache heads are the KV heads ("grouped") or the query heads ("repeated")."""

    def __post_init__(self) -> None:
        name = type(self).__name__
        if (self.cache_size is None) == (self.compression_rate is None):
            raise KVCError(f"{name} needs exactly one of cache_size and compression_rate.")
        if self.layout not in ("grouped", "repeated"):
            raise KVCError(f"layout must be grouped or repeated, not {self.layout!r}.")
        if self.compression_rate is not None and not 1 <= self.compression_rate < math.inf:
            raise KVCError(f"compression_rate must be at least 1, not {self.compression_rate}.")
        setting = "min_cache_size" if self.cache_size is None else "cache_size"
        size, least = getattr(self, setting), self.least_cache_size()
        require_int(setting, size, 1)
        if size < least:
            raise KVCError(
                f"{name} protects {self.protected()} positions, so its least budget is {least}, not {size}. "
                f"Raise {setting} or shorten the window."
            )

    def statistics(self) -> tuple[AttentionSum, ...]:
        """What `score` will ask of `prompt.attention`. Cells that ask for the same share it."""
        return ()

    @abstractmethod
    def score(self, prompt: Prompt) -> Tensor:
        """[layers, cache heads, prompt.length]; higher is kept sooner. It must not depend on the budget."""

    def protected(self) -> int:
        """How many of the latest positions rank above every score."""
        return 0

    def allocate(self, ranking: Ranking, cache_size: int) -> Tensor:
        """[layers, cache heads]: how many of its best entries each head keeps, the protected ones included."""
        return torch.full((ranking.layers, ranking.heads), cache_size, device=ranking.device)

    def least_cache_size(self) -> int:
        return max(self.protected(), 1)

    def fits(self, length: int, cache_size: int) -> bool:
        """Whether a prompt is kept whole, unscored."""
        return length <= cache_size

    def mean_entries(self, shape: ModelShape, cache_size: int) -> int:
        """A bound on a head's mean entries, partial blocks included. The pool is checked against it ahead."""
        return cache_size

    def triggers(self) -> Triggers | None:
        """None compresses once, after the prefill."""
        return None

    def draft_lengths(self) -> tuple[int, ...]:
        """Drafts to decode in turn on the compressed cache. `score` runs again after each."""
        return ()

    def ranking_key(self) -> Hashable:
        """Cells with equal keys have the same scores and protection, and share one sort."""
        budget = ("cache_size", "compression_rate", "min_cache_size")
        return type(self), *(repr(getattr(self, field.name)) for field in fields(self) if field.name not in budget)

    def budget(self, prompt_length: int) -> int | None:
        """C for this prompt, or None to keep everything."""
        if self.compression_rate is None:
            return self.cache_size
        if self.compression_rate == 1:
            return None
        return max(self.min_cache_size, (int(prompt_length / self.compression_rate) - 1) // BLOCK_SIZE * BLOCK_SIZE)
