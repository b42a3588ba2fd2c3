"""KVC-replay on transformers' own layers: each chunk is one plain pass over the prompt and that chunk."""

import math
from collections import defaultdict

import tiered_cases
import torch

import tiny
from cached_oracle import Cached


def chunks(prompt, size):
    """For a prompt without a chat template."""
    for start in range(0, len(prompt), size):
        request = (
            "the part of the previous context exactly, starting with" if start else "the previous context exactly."
        )
        asked, closing = tiny.tokenizer()([f"\n\nRepeat {request}", "\n"], add_special_tokens=False).input_ids
        yield asked + prompt[max(start - 8, 0) : start] + closing + prompt[start : start + size]


class Replayed:
    def __init__(self, folder, prompt, size):
        self.dense, self.prompt, n = Cached(folder, prompt), prompt, len(prompt)
        dense, self.seen, streams = self.dense, defaultdict(list), {}
        self.scores = torch.zeros(len(dense.full), len(dense.keys[0]), n)
        for index, block in enumerate(dense.model.model.layers):
            block.register_forward_pre_hook(lambda _, inputs, index=index: streams.update({index: inputs[0][0]}))
        for chunk in chunks(prompt, size):
            self.restart(chunk)
            for place, layer in enumerate(dense.full):
                weights, queries = dense.attention[layer][:, n:], dense.queries[layer][:, n:]
                group, projections = len(queries) // len(dense.keys[layer]), dense.modules[layer].o_proj.weight.data
                keys, values = (x[layer].repeat_interleave(group, 0) for x in (dense.keys, dense.values))
                sizes = (values[:, :n] @ projections.T.unflatten(0, (len(queries), -1))).norm(dim=-1)
                added = weights[..., :n] * sizes[:, None] / streams[layer][n:].norm(dim=-1)[:, None]
                self.scores[place] += added.square().sum(1).unflatten(0, (-1, group)).sum(1)
                self.seen[layer].append((queries, keys[:, n:], values[:, n:], weights @ values))
        self.scores[..., :4] = self.scores[..., -4:] = math.inf

    def restart(self, more=()):
        self.dense.length = 0
        self.dense.feed(*self.prompt, *more)

    def compressed(self, kept, ridge, fit_tokens, rounds):
        """The dense cache with these entries, refitted unless `ridge` is None, and tiered if it `rounds`."""
        self.restart()
        dense, fine = self.dense, self.scores >= self.scores[kept].topk(round(int(kept.sum()) / 5)).values[-1]
        dense.keep(kept)
        for place, layer in enumerate(dense.full):
            queries = torch.cat([seen[0] for seen in self.seen[layer]], 1).unflatten(0, (kept.shape[1], -1))
            for head, (keys, values) in enumerate(zip(dense.keys[layer], dense.values[layer], strict=True)):
                own, matrix = kept[place, head], tiered_cases.rotation(keys.shape[1])
                bits = torch.where(fine[place, head, :, None], torch.tensor([6, 4]), torch.tensor([3, 2]))
                mean, value_mean = (tiered_cases.sixteen(x.mean(0)) for x in (keys, values))
                balance = (keys - mean).square().mean(0) / queries[head].square().mean((0, 1))
                divisor = tiered_cases.sixteen(balance**0.25)
                if rounds:
                    keys[:] = tiered_cases.rounded((keys - mean) / divisor, bits[:, :1], matrix) * divisor + mean
                if ridge:
                    members = range(head * queries.shape[1], (head + 1) * queries.shape[1])
                    values[own] += self._move(layer, members, keys[own], values[own], ridge, fit_tokens)
                if rounds:
                    values[:] = tiered_cases.rounded(values - value_mean, bits[:, 1:], matrix) + value_mean
        return dense

    def _move(self, layer, members, keys, values, ridge, fit_tokens):
        """Least squares, with the ridge as further rows."""
        rows, errors = [math.sqrt(ridge) * torch.eye(len(keys))], [torch.zeros_like(values)]
        for member in members:
            parts = [self._equations(layer, member, seen, keys, values) for seen in self.seen[layer]]
            weights, missing = (torch.cat(part) for part in zip(*parts, strict=True))
            count = min(fit_tokens, len(weights))
            sample = torch.arange(count) * len(weights) // count
            rows.append(weights[sample]), errors.append(missing[sample])
        return torch.linalg.lstsq(torch.cat(rows).double(), torch.cat(errors).double()).solution.float()

    def _equations(self, layer, member, seen, keys, values):
        queries, own_keys, own_values, wanted = (part[member] for part in seen)
        logits = queries @ torch.cat([keys, own_keys]).T * self.dense.scales[layer]
        if cap := getattr(self.dense.config, "attn_logit_softcapping", None):
            logits = cap * (logits / cap).tanh()
        logits = logits.masked_fill(torch.ones_like(logits).triu(len(keys) + 1) > 0, -math.inf)
        sinks = getattr(self.dense.modules[layer], "sinks", None)
        sink = torch.full((len(logits), 1), -math.inf if sinks is None else float(sinks.data[member]))
        weights = torch.cat([logits, sink], 1).softmax(-1)[:, :-1]
        return weights[:, : len(keys)], wanted - weights @ torch.cat([values, own_values])
