"""Narrow entries against a dense oracle that rounds the same way, for any back end."""

import torch

import kvc

import tiny
from cached_oracle import Cached

PAIRS = [(4, 4), (4, 8), (8, 4), (8, 8), (8, None), (None, 4), (4, None), (None, 8)]


def on_grid(x, bits):
    low, high, levels = x.min(), x.max(), 2 ** (bits or 16) - 1
    offset = (low - low.abs() / 256).bfloat16().float()
    step = ((high - offset) * (257 / 256 / levels)).bfloat16().float()
    return offset + step * ((x - offset) / step).round().clamp(0, levels)


class Rounded(Cached):
    def narrow(self, key_bits, value_bits):
        """Rounds each kept entry that is still wide. A head's scaling is that of its first rounding."""
        scalings, first = vars(self).setdefault("scalings", {}), vars(self).get("rounded_to", 0)
        for layer, heads in self.kept.items():
            for head, kept in enumerate(heads):
                keys, values = self.keys[layer][head], self.values[layer][head]
                spread = (keys[kept] - keys[kept].mean(0)).abs().mean(0)
                scaling = keys[kept].mean(0), spread.clamp(min=0.05 * spread.mean())
                mean, spread = scalings.setdefault((layer, head), [x.bfloat16().float() for x in scaling])
                for j in (j for j in range(first, self.length) if kept[j]):
                    keys[j] = on_grid((keys[j] - mean) / spread, key_bits) * spread + mean
                    values[j] = on_grid(values[j], value_bits)
        self.rounded_to = self.length


def assert_same_rounding(ours, rounded, unrounded, bits):
    """A number at the edge between two codes may fall either way, so the bar is the error that rounding makes."""
    error, effect = ((ours - other).abs().mean() for other in (rounded, unrounded))
    assert error < 0.2 * effect or (error < 1e-4 and 4 not in bits), (error, effect)


def check_pair(folder, backend, key_bits, value_bits, steps=5):
    llm, prompt = kvc.LLM(folder, "float32", backend=backend), tiny.prompt(120)
    method = kvc.KVCompress(cache_size=32, key_bits=key_bits, value_bits=value_bits)
    output, logits = tiny.answer_with_logits(llm, kvc.Request(prompt, [method], steps, shows_kept=True))
    expected = []
    for rounds in (True, False):
        dense = Rounded(folder, prompt)
        dense.keep(output.kept)
        if rounds:
            dense.narrow(key_bits, value_bits)
        expected.append(torch.stack([dense.feed(token) for token in output.token_ids[:-1]]))
    assert_same_rounding(logits[1:], *expected, (key_bits, value_bits))
    assert output.kept.sum(-1).float().mean() >= 32 and output.at_16_bits[0] <= llm.shape.blocks(
        32
    ) * llm.shape.block_bytes(2)


def check_triggers(folder, backend):
    """Nothing is evicted, and each trigger rounds what was fed since the last, once."""
    llm, prompt = kvc.LLM(folder, "float32", backend=backend), tiny.prompt(30)
    method = kvc.KVCompress(compression_rate=1, compress_every=3, key_bits=4, value_bits=4)
    output, logits = tiny.answer_with_logits(llm, kvc.Request(prompt, [method], 11))
    rounded, once, expected = Rounded(folder, prompt), Rounded(folder, prompt), []
    rounded.narrow(4, 4), once.narrow(4, 4)
    for step, token in enumerate(output.token_ids[:-1], 1):
        expected.append(torch.stack([rounded.feed(token), once.feed(token)]))
        if step % 3 == 0:
            rounded.narrow(4, 4)
    assert_same_rounding(logits[1:], *torch.stack(expected, 1), (4, 4))
