"""Tiered entries against a dense oracle that shares no code with the engine, for any back end."""

import math
from dataclasses import dataclass

import torch

import kvc

import tiny
from cached_oracle import Cached

STEPS = {2: 0.996, 3: 0.586, 4: 0.335, 5: 0.188, 6: 0.104, 7: 0.057, 8: 0.031}


def drawn_scores(layers, heads, length):
    """Some heads score far higher than others."""
    scores = torch.rand(layers, heads, length, generator=torch.Generator().manual_seed(1))
    return scores * torch.linspace(0.6, 1, layers * heads).view(layers, heads, 1)


@dataclass(frozen=True, kw_only=True)
class Drawn(kvc.Method):
    codec: kvc.Codec | None = kvc.Tiered()  # noqa: RUF009
    widths: tuple = ()

    def score(self, prompt):
        return drawn_scores(prompt.shape.layers, prompt.shape.cache_heads(self.layout), prompt.length)

    def allocate(self, ranking, cache_size):
        return ranking.compete(cache_size * ranking.layers * ranking.heads, across_layers=True)

    def tune_tiers(self, prompt):
        return kvc.TierTuning(widths=dict(self.widths))


def rotation(dim):
    odd = next(n for n in range(1, dim + 1, 2) if dim % n == 0 and (dim // n).bit_count() == 1)

    def entry(row, column):
        angle = 2 * math.pi * (row % odd) * (column % odd) / odd
        return (-1) ** (row // odd & column // odd).bit_count() * (math.cos(angle) + math.sin(angle))

    signs = torch.randint(2, (dim, 1), generator=torch.Generator().manual_seed(0)) * 2 - 1
    return torch.tensor([[entry(row, column) for column in range(dim)] for row in range(dim)]) * signs / dim**0.5


def rounded(x, bits, matrix):
    """`bits` is [n, 1]."""
    y, half = x @ matrix, 2.0 ** (bits - 1)
    step = y.square().mean(-1, keepdim=True).sqrt() * torch.tensor([[STEPS[int(b)]] for b in bits])
    levels = (y / step).floor().clamp(-half, half - 1) + 0.5
    return levels * sixteen(y.square().sum(-1, keepdim=True) / (levels * y).sum(-1, keepdim=True)) @ matrix.T


def sixteen(x):
    return x.bfloat16().float()


def round_cache(dense, kept, scores, widths, query_rms=None):
    fine = scores >= scores[kept].topk(round(int(kept.sum()) / 5)).values[-1]
    for place, layer in enumerate(dense.full):
        own, matrix = widths.get(place, (6, 4, 3, 2)), rotation(dense.keys[layer].shape[-1])
        by_head = dense.queries[layer].unflatten(0, (kept.shape[1], -1))
        for head, (keys, values) in enumerate(zip(dense.keys[layer], dense.values[layer], strict=True)):
            bits = torch.where(fine[place, head, :, None], torch.tensor(own[:2]), torch.tensor(own[2:]))
            rms = by_head[head].square().mean((0, 1)).sqrt() if query_rms is None else query_rms
            mean, value_mean = sixteen(keys.mean(0)), sixteen(values.mean(0))
            divisor = sixteen(((keys - mean).square().mean(0).sqrt() / rms).sqrt())
            keys[:] = rounded((keys - mean) / divisor, bits[:, :1], matrix) * divisor + mean
            values[:] = rounded(values - value_mean, bits[:, 1:], matrix) + value_mean


def check(folder, backend, method, steps=5, length=300, scores=None, query_rms=None):
    llm, prompt = kvc.LLM(folder, "float32", backend=backend), tiny.prompt(length)
    output, logits = tiny.answer_with_logits(llm, kvc.Request(prompt, [method], steps, shows_kept=True))
    expected, scores = [], drawn_scores(*output.kept.shape) if scores is None else scores
    for rounds in (True, False):
        dense = Cached(folder, prompt)
        dense.keep(output.kept)
        if rounds:
            round_cache(dense, output.kept, scores, dict(method.widths) if isinstance(method, Drawn) else {}, query_rms)
        expected.append(torch.stack([dense.feed(token) for token in output.token_ids[:-1]]))
    # A number at the edge between two codes may fall either way, so the bar is the error that rounding makes.
    error, effect = ((logits[1:] - other).abs().mean() for other in expected)
    assert error < 0.03 * effect, (error, effect)
    return output
