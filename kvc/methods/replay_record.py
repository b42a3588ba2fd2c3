"""One replay of a prompt in short chunks, and all that KVC-replay keeps of it."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvc.kernels.chunks import Chunks
from kvc.kernels.transfer import upload
from kvc.methods.layer import LayerView
from kvc.methods.prompt import Prompt
from kvc.methods.replay_attention import Queries
from kvc.shape import runs

PASS_TOKENS = 2048  # chunks go through the model together, up to so many tokens
_LEAST_NORM = 1e-6  # a padding token's embedding may be zero


class _Pass(NamedTuple):
    chunks: Chunks
    copies: Tensor  # [fed]: the chunks that a token stands in
    places: Tensor  # in the sample,
    tokens: Tensor  # and the fed tokens that take them
    is_last: bool


class ReplayRecord:
    """The scores, the queries' sizes, and an even sample of the fed tokens with their attention's outputs."""

    def __init__(self, prompt: Prompt, chunks: Sequence[Sequence[int]], most_sampled: int) -> None:
        shape, self._fed = prompt.shape, sum(map(len, chunks))
        self.sampled = min(most_sampled, self._fed)
        self.scores = torch.zeros(shape.layers, shape.kv_heads, prompt.length, device=prompt.device)
        self._query_squares = self.scores.new_zeros(shape.layers, shape.kv_heads, shape.head_dim)
        self._group, self._softmaxes = shape.group_size, [(1.0, 0.0)] * shape.layers
        # [layers, KV heads, sampled tokens, group, ...]. Queries, own outputs and outputs are in the model's precision.
        size = shape.layers, shape.kv_heads, self.sampled, shape.group_size
        self._vectors = prompt.keys(0).new_empty(3, *size, shape.head_dim)
        self._own_masses = self.scores.new_empty(*size, 1)
        self._squares = self.scores.new_zeros(shape.layers, shape.query_heads, prompt.length)
        picks, first = [index * self._fed // self.sampled for index in range(self.sampled)], 0
        for run in _passes(chunks):
            parts, rows = _stem_and_rests(chunks[run])
            own = {place: rows[pick - first] for place, pick in enumerate(picks) if 0 <= pick - first < len(rows)}
            places, tokens = upload([list(own), list(own.values())], prompt.device, torch.int64)
            copies = upload(np.bincount(rows), prompt.device, torch.float32)
            fed = _Pass(
                Chunks.of(list(map(len, parts)), prompt.device), copies, places, tokens, run.stop == len(chunks)
            )
            prompt.replay_chunks(parts, functools.partial(self._attend, fed))
            first += len(rows)
        del self._squares

    @property
    def query_rms(self) -> Tensor:
        """[layers, KV heads, head_dim]."""
        return (self._query_squares / (self._fed * self._group)).sqrt()

    def sample(self, layer: int, head: int) -> tuple[Queries, Tensor]:
        """A KV head's sampled queries, and the outputs that the whole prompt gave them."""
        queries, own_outputs, outputs = self._vectors[:, layer, head].flatten(1, 2).float()
        scale, cap = self._softmaxes[layer]
        return Queries(queries * scale, self._own_masses[layer, head].flatten(0, 1), own_outputs, cap), outputs

    def _attend(self, fed: _Pass, layer: LayerView) -> Tensor:
        place, by_group = layer.place, (layer.shape.kv_heads, -1)
        weights = fed.copies.sqrt() / layer.residual.float().norm(dim=-1).clamp(min=_LEAST_NORM)
        found = layer.chunk_attention(fed.chunks, weights)
        length = found.squares.shape[1]  # less than the prompt's, if all layers slide
        self._squares[place, :, -length:] += found.squares
        if fed.is_last:
            self.scores[place, :, -length:] = _scores(layer, self._squares[place, :, -length:])
        query_squares = torch.tensordot(fed.copies, layer.queries.float().square(), 1)
        self._query_squares[place] += query_squares.unflatten(0, by_group).sum(1)
        self._softmaxes[place] = layer.scale, layer.rule.cap
        sample = layer.queries, found.own_out, found.out, found.own_mass.T[..., None]
        for stored, new in zip((*self._vectors, self._own_masses), sample, strict=True):
            stored[place][:, fed.places] = new[fed.tokens].unflatten(1, by_group).transpose(0, 1)
        return found.out


def _passes(chunks: Sequence[Sequence[int]]) -> list[slice]:
    """The first chunk goes alone, as it has another request than the rest and would shorten their stem."""
    later = runs(len(chunks) - 1, max(map(len, chunks), default=1), PASS_TOKENS)
    return [slice(0, 1), *(slice(run.start + 1, run.stop + 1) for run in later)] if chunks else []


def _stem_and_rests(chunks: Sequence[Sequence[int]]) -> tuple[list[Sequence[int]], list[int]]:
    """What all chunks begin with is fed once. Also gives the fed row of each token of each chunk."""
    shortest = min(map(len, chunks))
    stem = next((i for i in range(shortest) if len({chunk[i] for chunk in chunks}) > 1), 0)
    parts, rows, first = [chunks[0][:stem]], list[int](), stem
    for chunk in chunks:
        parts.append(chunk[stem:])
        rows += [*range(stem), *range(first, first + len(chunk) - stem)]
        first += len(chunk) - stem
    return parts, rows


def _scores(layer: LayerView, squares: Tensor) -> Tensor:
    """[KV heads, n], from the sums [query heads, n] of (attention / |residual|)^2 over the first n entries."""
    shape, length = layer.shape, squares.shape[1]
    scores = squares.new_zeros(shape.kv_heads, length)
    for head, projection in enumerate(layer.output_weight.T.split(shape.head_dim)):
        values = layer.values[:length, head // shape.group_size].float()
        # |Wv|^2 = v (W^T W) v, which spares a vector of the hidden size for each entry.
        gram = projection.float() @ projection.float().T
        scores[head // shape.group_size] += squares[head] * (values @ gram * values).sum(1)
    return scores
