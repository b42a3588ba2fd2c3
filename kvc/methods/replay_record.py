"""One replay of a prompt in short chunks, and all that KVC-replay keeps of it."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from kvc.kernels.transfer import upload
from kvc.methods.layer import LayerView
from kvc.methods.prompt import Prompt
from kvc.methods.replay_attention import Queries, capped
from kvc.shape import ENTRIES_AT_ONCE, runs

PASS_TOKENS = 1024  # chunks go through the model together, up to so many tokens
_LEAST_NORM = 1e-6  # a padding token's embedding may be zero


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
        picks, first = [index * self._fed // self.sampled for index in range(self.sampled)], 0
        for run in runs(len(chunks), max(map(len, chunks), default=1), PASS_TOKENS):
            sizes = [len(chunk) for chunk in chunks[run]]
            own = {place: pick - first for place, pick in enumerate(picks) if 0 <= pick - first < sum(sizes)}
            places, tokens = upload([list(own), list(own.values())], prompt.device, torch.int64)
            prompt.replay_chunks(chunks[run], functools.partial(self._attend, sizes, places, tokens))
            first += sum(sizes)

    @property
    def query_rms(self) -> Tensor:
        """[layers, KV heads, head_dim]."""
        return (self._query_squares / (self._fed * self._group)).sqrt()

    def sample(self, layer: int, head: int) -> tuple[Queries, Tensor]:
        """A KV head's sampled queries, and the outputs that the whole prompt gave them."""
        queries, own_outputs, outputs = self._vectors[:, layer, head].flatten(1, 2).float()
        scale, cap = self._softmaxes[layer]
        return Queries(queries * scale, self._own_masses[layer, head].flatten(0, 1), own_outputs, cap), outputs

    def _attend(self, sizes: list[int], places: Tensor, tokens: Tensor, layer: LayerView) -> Tensor:
        """The fed `tokens` take these `places` in the sample."""
        shape, place, length = layer.shape, layer.place, layer.length - len(layer.queries)
        queries = layer.queries.unflatten(1, (shape.kv_heads, -1)).transpose(0, 1).float()  # [heads, fed, group, dim]
        scaled, outputs = queries * layer.scale, torch.empty_like(queries)
        own_masses, own_outputs = _within_chunks(layer, scaled, sizes)
        row_weights = 1 / layer.residual.float().norm(dim=-1).clamp(min=_LEAST_NORM)
        projections = layer.output_weight.T.unflatten(0, (shape.kv_heads, -1, shape.head_dim))
        for head, projection in enumerate(projections):
            keys, values = (x[:length, head].float().contiguous() for x in (layer.keys, layer.values))
            # |Wv|^2 = v (W^T W) v, which spares a vector of the hidden size for each entry and head.
            grams = projection.float() @ projection.float().mT
            for member, gram in enumerate(grams):
                own = head, slice(None), member
                rows = Queries(scaled[own], own_masses[own], own_outputs[own], layer.rule.cap)
                outputs[head, :, member], _, squares = rows.attend(keys, values, row_weights)
                self.scores[place, head, -length:] += squares * (values @ gram * values).sum(1)
        self._query_squares[place] += queries.square().sum((1, 2))
        self._softmaxes[place] = layer.scale, layer.rule.cap
        for stored, found in zip(
            (*self._vectors, self._own_masses), (queries, own_outputs, outputs, own_masses), strict=True
        ):
            stored[place][:, places] = found[:, tokens].to(stored.dtype)
        return outputs.transpose(0, 1).flatten(1, 2).to(layer.queries.dtype).contiguous()


def _within_chunks(layer: LayerView, scaled: Tensor, sizes: list[int]) -> tuple[Tensor, Tensor]:
    """`Queries.own_mass` and `own_output`, shaped like `scaled`."""
    keys, values = (x[-sum(sizes) :].transpose(0, 1).float() for x in (layer.keys, layer.values))
    masses, outputs = [], []
    for rows, seen in _tiles(sizes, layer.shape.query_heads):
        queries, own_values = scaled[:, rows], values[:, seen]
        logits = capped(queries.flatten(1, 2) @ keys[:, seen].mT, layer.rule.cap).unflatten(1, queries.shape[1:3])
        order = torch.arange(seen.stop - seen.start, device=queries.device)
        logits.masked_fill_(order[rows.start - seen.start :, None, None] < order, -torch.inf)
        weights = logits.softmax(-1)
        mass = logits.amax(-1, keepdim=True) - weights.amax(-1, keepdim=True).log()
        output = (weights.flatten(1, 2) @ own_values).view_as(queries)
        if layer.rule.sinks is not None:
            with_sinks = mass.logaddexp(layer.rule.sinks.view(len(keys), 1, -1, 1))
            mass, output = with_sinks, output * (mass - with_sinks).exp()
        masses.append(mass)
        outputs.append(output)
    return torch.cat(masses, 1), torch.cat(outputs, 1)


def _tiles(sizes: list[int], heads: int) -> Iterator[tuple[slice, slice]]:
    """Runs of fed tokens within one chunk, each with the fed tokens that its last one sees."""
    for start, stop in itertools.pairwise(itertools.accumulate(sizes, initial=0)):
        for run in runs(stop - start, heads * (stop - start), ENTRIES_AT_ONCE // 4):
            yield slice(start + run.start, start + run.stop), slice(start, start + run.stop)
