"""The method `kvzip-plus`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kvc import LayerView
from kvc_baselines.kvzip import KVzip


@dataclass(frozen=True, kw_only=True)
class KVzipPlus(KVzip):
    """`kvzip-plus` is KVzip by what an entry adds to the hidden state (Jegou and Jeblick 2026, arXiv 2601.07891).

    Each attention weight is multiplied by the norm of the value after the output projection, and divided by the norm of
    the query's hidden state. It keeps the same entries as kvpress's `KVzipPress(kvzip_plus_normalization=True)`. It is
    slower than `KVzip`, because it weighs the replay's attention in plain PyTorch.
    """

    def _importance(self, layer: LayerView, keys: Tensor, chunk: slice, columns: slice) -> Tensor:
        """The largest weight over its query's hidden norm, times the value's norm after the output projection."""
        shape, hidden_norms = layer.shape, layer.hidden.float().norm(dim=-1, keepdim=True)
        largest = hidden_norms.new_zeros(shape.query_heads, chunk.stop - chunk.start)
        for run, weights in layer.attention_rows(keys):
            largest = torch.maximum(largest, (weights[..., columns] / hidden_norms[run]).amax(1))
        # |Wv|^2 = v (W^T W) v, which spares a vector of the hidden size for each entry and head.
        outputs = layer.output_weight.float().T.unflatten(0, (shape.kv_heads, -1, shape.head_dim))
        values = layer.values[chunk].float().transpose(0, 1)[:, None]  # [KV heads, 1, chunk, head_dim]
        squares = (values @ (outputs @ outputs.mT) * values).sum(-1).flatten(0, 1)
        return largest * squares.clamp(min=0).sqrt()
