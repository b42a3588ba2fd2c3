"""The method `expected-attention`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kvc import (
    LayerView,
    Method,
    require_int,
)


@dataclass(frozen=True, kw_only=True)
class ExpectedAttention(Method):
    """`expected-attention` keeps what future queries should attend to (Devoto et al. 2025, arXiv 2510.00636).

    It fits a Gaussian to each head's queries before RoPE, and turns it by RoPE's mean rotation over the positions to
    come. An entry's score is its expected attention under that Gaussian, times its value's norm. Every head keeps C
    entries, the same as under kvpress's `ExpectedAttentionPress()`.
    """

    future_positions: int = 512
    """The number of positions after the prompt over which RoPE's rotation is averaged."""
    sinks: int = 4
    """The number of first positions that rank above every score. Their queries are left out of the Gaussian."""
    epsilon: float = 0.0
    """It is added to the expected attention before that is multiplied by the value's norm."""

    def __post_init__(self) -> None:
        require_int("future_positions", self.future_positions, 1)
        require_int("sinks", self.sinks, 0)
        super().__post_init__()

    def score_layer(self, layer: LayerView) -> Tensor:
        shape, rest, device = layer.shape, slice(self.sinks, None), layer.keys.device
        scores = torch.full((shape.kv_heads, layer.length), torch.inf, device=device)
        future = layer.rotation(torch.arange(layer.length, layer.length + self.future_positions, device=device))
        mean_rotation = (part.float().mean(0, keepdim=True) for part in future)
        turn = layer.rotate(torch.eye(shape.head_dim, device=device)[None], *mean_rotation)[0]  # for row vectors
        by_head = layer.queries_before_rope[rest].unflatten(1, (shape.kv_heads, -1))
        for head in range(shape.kv_heads * (layer.length > self.sinks)):
            queries, keys = by_head[:, head].transpose(0, 1).float(), layer.keys[rest, head].float() * layer.scale
            mean = queries.mean(1, keepdim=True)
            centred = queries - mean
            covariance = turn.T @ (centred.mT @ centred / len(keys)) @ turn
            logits = (mean @ turn @ keys.T)[:, 0] + ((keys @ covariance) * keys).sum(-1) / 2
            scores[head, rest] = (logits.softmax(-1).mean(0) + self.epsilon) * layer.values[rest, head].float().norm(
                dim=-1
            )
        return scores
