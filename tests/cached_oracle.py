"""A second oracle: transformers' own layers and eager attention, over a dense cache that a test may mask or overwrite.

It shares no code with the engine.
"""

import inspect
import math

import torch
import transformers
from transformers.masking_utils import eager_mask

_running = []


def _attention(module, query, key, value, mask, **options):
    return _running[-1].attend(module, query, key, value, mask, **options)


transformers.AttentionInterface.register("cached_oracle", _attention)
transformers.AttentionMaskInterface.register("cached_oracle", eager_mask)


class Cached:
    """By layer: keys and values [KV heads, n, d], queries [heads, n, d], `kept` [KV heads, n], the last attention."""

    def __init__(self, folder, prompt):
        self.model = transformers.AutoModelForCausalLM.from_pretrained(
            folder, dtype="float32", attn_implementation="eager"
        )
        self.config = self.model.config.get_text_config()
        self.config._attn_implementation = "cached_oracle"
        kinds = getattr(self.config, "layer_types", None) or ["full_attention"] * self.config.num_hidden_layers
        self.full = [layer for layer, kind in enumerate(kinds) if kind == "full_attention"]
        self.keys, self.values, self.queries, self.kept, self.attention, self.modules, self.scales = (
            {} for _ in range(7)
        )
        self.length = 0
        self.logits = self.feed(*prompt)

    @torch.no_grad()
    def feed(self, *tokens):
        positions = torch.arange(self.length, self.length + len(tokens))
        _running.append(self)
        self.logits = self.model(torch.tensor([tokens]), position_ids=positions[None], use_cache=False).logits[0, -1]
        _running.pop()
        self.length += len(tokens)
        return self.logits

    def attend(self, module, query, key, value, mask, **options):
        layer, group = module.layer_idx, query.shape[1] // key.shape[1]
        new = (
            (self.keys, key[0]),
            (self.values, value[0]),
            (self.queries, query[0]),
            (self.kept, key[0, :, :, 0] * 0 == 0),
        )
        for held, part in new:
            held[layer] = torch.cat([held[layer], part], 1) if self.length else part.clone()
        if self.length:
            window = math.inf if layer in self.full else self.config.sliding_window
            seen = self.kept[layer] & (torch.arange(self.length + 1) > self.length - window)
            mask = torch.where(seen, 0.0, -math.inf).repeat_interleave(group, 0)[None, :, None]
        eager = inspect.unwrap(type(module).forward).__globals__["eager_attention_forward"]
        out, weights = eager(module, query, self.keys[layer][None], self.values[layer][None], mask, **options)
        self.attention[layer], self.modules[layer], self.scales[layer] = weights[0], module, options.get("scaling")
        return out, None

    def keep(self, kept):
        """`kept` is [full layers, KV heads, length]."""
        self.kept |= dict(zip(self.full, kept.clone(), strict=True))

    def generate(self, count, after_step=lambda: None):
        """The logits behind each greedy token."""
        steps = [self.logits]
        while len(steps) < count:
            steps.append(self.feed(int(self.logits.argmax())))
            after_step()
        return torch.stack(steps)
