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
    """It holds during the call that it is passed to. The methods that ship share its tensors, and never write to them.

    In a replay, `hidden` and `queries` are the fed tokens', and `keys` and `values` the prompt's followed by theirs.
    """

    rotate = staticmethod(rotate)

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
        """The layer's number in the model."""
        self.place = shape.places[index][1]
        """Its number among the layers that methods see. It differs from `index` only beside sliding layers."""
        self.shape, self.config = shape.seen, config
        self.scale, self.rule = softmax
        self.queries, self.keys, self.values = projections
        """Each [length, heads, head_dim]; queries and keys are after RoPE."""
        self.length = len(self.keys)
        self._kernels, self._source = kernels, source

    def close(self) -> None:
        vars(self).clear()

    def __getattr__(self, name: str) -> Any:
        if not vars(self) and not name.startswith("__"):
            raise KVCError("A LayerView does not outlive its layer's turn. Return what you need from score_layer.")
        return object.__getattribute__(self, name)

    @cached_property
    def residual(self) -> Tensor:
        """[length, hidden]: the residual stream as it enters the layer."""
        return self._source.residual()

    @cached_property
    def hidden(self) -> Tensor:
        """[length, hidden]: attention's input, after its norm."""
        return self._source.hidden()

    @cached_property
    def output_weight(self) -> Tensor:
        """[hidden, query heads * head_dim]."""
        return self._source.output_weight()

    @property
    def queries_before_rope(self) -> Tensor:
        return self._unrotated[0]

    @property
    def keys_before_rope(self) -> Tensor:
        return self._unrotated[1]

    def project(self, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """The queries and keys of any [n, hidden], after the heads' norms and before RoPE."""
        return self._source.project(hidden)

    def rotation(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """RoPE's cos and sin at any positions, each [n, channels], for `rotate`. Without RoPE they change nothing."""
        found = self._source.rotation(positions.to(self.keys.device))
        still = self.keys.new_ones(len(positions), self.shape.head_dim)
        return (found[0], found[1]) if found else (still, torch.zeros_like(still))

    @cached_property
    def frequencies(self) -> Tensor:
        """[pairs] in float32: RoPE turns the channels i and i + pairs by so much a position. It may be empty."""
        found = self._source.rotation(torch.ones(1, dtype=torch.int64, device=self.keys.device), torch.float32)
        if not found:
            return self.keys.new_empty(0, dtype=torch.float32)
        cos, sin = (part[0].double().chunk(2)[0] for part in found)
        return torch.atan2(sin, cos).float()

    def attention(self, statistic: AttentionSum, keys: Tensor | None = None) -> Tensor:
        """[query heads, keys] in float32, in linear memory. Other `keys` must end with those of the queries."""
        keys = self.keys if keys is None else keys
        return self._kernels.attention_sums(self.queries, keys, self.scale, [statistic], self.rule)[0]

    def chunk_attention(self, chunks: Chunks, weights: Tensor) -> ChunkAttention:
        """For shipped methods, in `Prompt.replay_chunks`."""
        fed = Projections(self.queries, self.keys, self.values)
        return self._kernels.chunk_attention(fed, chunks, weights, self.scale, self.rule)

    def window_attention(self, window: int) -> Tensor:
        """[query heads, window, length] in float32: the attention of the last queries."""
        return self.rule.weights(self.queries[-window:], self.keys, self.scale)

    def attention_rows(self, keys: Tensor | None = None) -> Iterator[tuple[slice, Tensor]]:
        """Each run of queries, with its weights as [query heads, run, keys up to the run's last] in float32.

        It is for a statistic that `attention` lacks, and is slower. `keys` are as there.
        """
        keys = self.keys if keys is None else keys
        tile = ENTRIES_AT_ONCE // 4 if keys.is_cpu else ENTRIES_AT_ONCE
        for run in runs(len(self.queries), self.shape.query_heads * len(keys), tile):
            visible = keys[: len(keys) - len(self.queries) + run.stop]
            yield run, self.rule.weights(self.queries[run], visible, self.scale)

    @cached_property
    def value_output_norms(self) -> Tensor:
        """[KV heads, length]: the L1 norm of a value after the output projection, as a mean over its query heads."""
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
