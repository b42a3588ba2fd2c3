"""The method `tova`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kvc import (
    AttentionSum,
    Held,
    Method,
    Prompt,
    Triggers,
    require_int,
)


@dataclass(frozen=True, kw_only=True)
class TOVA(Method):
    """`tova` keeps what the last query attends to (Oren et al. 2024, arXiv 2401.06104).

    An entry's score is that attention, as a mean over the layer's heads, so all of them keep the same C positions. Like
    kvpress's `TOVAPress()`, whose entries it keeps, it cuts the prompt once and pins the last entry. The authors cut
    after every step, which is `compress_every=1`.
    """

    compress_every: int = 0
    """The cache is cut back to its budget every so many decoding steps. With 0, only the prompt is compressed."""

    def __post_init__(self) -> None:
        require_int("compress_every", self.compress_every, 0)
        super().__post_init__()

    def statistics(self) -> tuple[AttentionSum, ...]:
        return (AttentionSum(window=1),)

    def score(self, prompt: Prompt) -> Tensor:
        scores = prompt.attention(self.statistics()[0]).mean(1, keepdim=True)
        scores[..., -1] = torch.inf
        return scores.expand(-1, prompt.shape.cache_heads(self.layout), -1)

    def triggers(self) -> Triggers | None:
        return Triggers(every=self.compress_every) if self.compress_every else None

    def latest_queries(self) -> int:
        return 1

    def rescore(self, held: Held) -> Tensor:
        return held.logits().softmax(-1).mean((1, 2, 3))[:, None].expand_as(held.positions)
