"""What a method may see of one layer while a prompt passes through it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Protocol, cast

import torch
from torch import Tensor

from kvc.errors import KVCError
from kvc.kernels.chunks import ChunkAttention, Chunks
from kvc.kernels.heads import AttentionRule, Projections, rotate
from kvc.kernels.interface import Kernels
from kvc.kernels.statistics import AttentionSum
from kvc.shape import ENTRIES_AT_ONCE, ModelShape, runs


class Source(Protocol):
    """The model's side of a view. Nothing is computed before it is asked for."""

    def residual(self) -> Tensor: ...
    def hidden(self) -> Tensor: ...
    def project(self, hidden: Tensor) -> tuple[Tensor, Tensor]: ...
    def output_weight(self) -> Tensor: ...
    def rotation(self, positions: Tensor, dtype: torch.dtype | None = None) -> tuple[Tensor, ...]: ...


class LayerView:
    """One layer while tokens pass through it, as `Method.score_layer`, `Method.calibrate` and a replay see it.

    The view ends with the call that it is passed to. What it derives is computed only when you ask for it. In a replay,
    `hidden`, `residual` and the queries are the fed tokens' alone, and `keys` and `values` are the prompt's followed by
    theirs.
    """

    rotate = staticmethod(rotate)
    """`rotate(x, cos, sin)` applies RoPE to `x` of `[tokens, heads, head_dim]`, with what `LayerView.rotation` gave."""
    index: int
    """The layer's number in the model."""
    place: int
    """Its number among the layers that methods see. It differs from `index` only beside sliding layers."""
    length: int
    """The number of keys."""
    queries: Tensor
    """`[length, query heads, head_dim]`: the queries, after RoPE."""
    keys: Tensor
    """`[length, KV heads, head_dim]`: the keys, after RoPE."""
    values: Tensor
    """`[length, KV heads, head_dim]`: the values."""
    scale: float
    """The factor by which the product of a query and a key becomes a logit."""
    rule: AttentionRule
    """What sets the layer's attention apart from a causal softmax: its `window`, the `cap` on its logits, and
    `sinks`.
    """
    shape: ModelShape
    """The model's sizes, over the layers that methods see."""
    config: Any
    """The model's config, as transformers reads it."""

    def __init__(
        self,
        index: int,
        shape: ModelShape,
        config: Any,
        softmax: tuple[float, AttentionRule],
        kernels: Kernels,
        projections: Projections,
        source: Source,
    ) -> None:
        self.index = index
        self.place = shape.places[index][1]
        self.shape, self.config = shape.seen, config
        self.scale, self.rule = softmax
        self.queries, self.keys, self.values = projections
        self.length = len(self.keys)
        self._kernels, self._source = kernels, source

    def close(self) -> None:
        """For the engine: ends the view, so that it keeps no tensor alive."""
        vars(self).clear()

    def __getattr__(self, name: str) -> Any:
        if not vars(self) and not name.startswith("__"):
            raise KVCError("A LayerView does not outlive its layer's turn. Return what you need from score_layer.")
        return object.__getattribute__(self, name)

    @cached_property
    def residual(self) -> Tensor:
        """`[length, hidden]`: the residual stream as it enters the layer, before any norm."""
        return self._source.residual()

    @cached_property
    def hidden(self) -> Tensor:
        """`[length, hidden]`: attention's input, after its norm."""
        return self._source.hidden()

    @cached_property
    def output_weight(self) -> Tensor:
        """`[hidden, query heads * head_dim]`: the weight of the output projection."""
        return self._source.output_weight()

    @property
    def queries_before_rope(self) -> Tensor:
        """`[length, query heads, head_dim]`: the queries after the heads' norms, and before RoPE."""
        return self._unrotated[0]

    @property
    def keys_before_rope(self) -> Tensor:
        """`[length, KV heads, head_dim]`: the keys after the heads' norms, and before RoPE."""
        return self._unrotated[1]

    def project(self, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """Returns `[n, query heads, head_dim]` and `[n, KV heads, head_dim]`: the queries and the keys of any input of
        `[n, hidden]`, after the heads' norms and before RoPE.
        """
        return self._source.project(hidden)

    def rotation(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Returns `[n, channels]` and `[n, channels]`: RoPE's cos and sin at any `n` positions, for `rotate`. The
        channels are those that RoPE turns, which in most models are all of `head_dim`. Without RoPE the two change
        nothing.
        """
        found = self._source.rotation(positions.to(self.keys.device))
        still = self.keys.new_ones(len(positions), self.shape.head_dim)
        return (found[0], found[1]) if found else (still, torch.zeros_like(still))

    @cached_property
    def frequencies(self) -> Tensor:
        """`[channels / 2]` in float32: the angle by which RoPE turns each pair of channels for each position. Channel
        `i` is paired with `i + channels / 2`. It is empty without RoPE.
        """
        found = self._source.rotation(torch.ones(1, dtype=torch.int64, device=self.keys.device), torch.float32)
        if not found:
            return self.keys.new_empty(0, dtype=torch.float32)
        cos, sin = (part[0].double().chunk(2)[0] for part in found)
        return torch.atan2(sin, cos).float()

    def attention(self, statistic: AttentionSum, keys: Tensor | None = None) -> Tensor:
        """Returns `[query heads, length]` in float32: each key's `kvc.AttentionSum` or `kvc.AttentionMax` over the
        queries, computed in linear memory. Other `keys` may be given, which must end with those of the queries' own
        tokens.
        """
        keys = self.keys if keys is None else keys
        return self._kernels.attention_sums(self.queries, keys, self.scale, [statistic], self.rule)[0]

    def chunk_attention(self, chunks: Chunks, weights: Tensor) -> ChunkAttention:
        """For methods that ship: the attention of the chunks that `prompt.replay_chunks` feeds."""
        fed = Projections(self.queries, self.keys, self.values)
        return self._kernels.chunk_attention(fed, chunks, weights, self.scale, self.rule)

    def window_attention(self, window: int) -> Tensor:
        """Returns `[query heads, window, length]` in float32: the attention weights of the last `window` queries."""
        return self.rule.weights(self.queries[-window:], self.keys, self.scale)

    def attention_rows(self, keys: Tensor | None = None) -> Iterator[tuple[slice, Tensor]]:
        """Yields the attention weights of all queries, a few rows at a time, for a statistic of your own.

        Each item is a slice of the queries, and their weights as `[query heads, rows, keys up to the last row's]` in
        float32. It is slower than `attention`, and takes `keys` as that does.
        """
        keys = self.keys if keys is None else keys
        tile = ENTRIES_AT_ONCE // 4 if keys.is_cpu else ENTRIES_AT_ONCE
        for run in runs(len(self.queries), self.shape.query_heads * len(keys), tile):
            visible = keys[: len(keys) - len(self.queries) + run.stop]
            yield run, self.rule.weights(self.queries[run], visible, self.scale)

    @cached_property
    def value_output_norms(self) -> Tensor:
        """`[KV heads, length]`: each value's L1 norm after the output projection, as a mean over its query heads."""
        shape, dtype = self.shape, torch.float32 if self.keys.is_cpu else self.keys.dtype
        weights = self.output_weight.to(dtype).unflatten(1, (shape.kv_heads, -1, shape.head_dim)).permute(1, 3, 2, 0)
        norms = self.keys.new_empty(shape.kv_heads, self.length, dtype=torch.float32)
        for head, weight in enumerate(weights.flatten(2)):
            for run in runs(
                self.length, weight.shape[1], ENTRIES_AT_ONCE // 4 if weight.is_cpu else 4 * ENTRIES_AT_ONCE
            ):
                norms[head, run] = (self.values[run, head].to(dtype) @ weight).abs_().sum(1, dtype=torch.float32)
        return norms / shape.group_size

    @cached_property
    def _unrotated(self) -> tuple[Tensor, Tensor]:
        return self.project(self.hidden)


class CopyingView:
    """Stands for a view, and copies each tensor on its first use. A write then reaches no other method or weight."""

    def __init__(self, shared: LayerView) -> None:
        self._shared = shared

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        found = getattr(self._shared, name)
        return vars(self).setdefault(name, found.clone()) if isinstance(found, Tensor) else found


@contextmanager
def shown(view: LayerView, as_copy: bool) -> Iterator[LayerView]:
    """For one call of a method. Any copies end with it."""
    copying = CopyingView(view)
    try:
        yield cast(LayerView, copying) if as_copy else view
    finally:
        copying.__dict__ = {"_shared": view}
