"""A dense statement of a cache under a codec, and a codec whose results hang on no rounding."""

import collections
from dataclasses import dataclass

import torch

import kvc

from cached_oracle import Cached


@dataclass(frozen=True, kw_only=True)
class Blur(kvc.Codec):
    """Four channels stay, and the others become their mean over the call. A second pass would shrink them again."""

    keys_at_once: int = 1
    wide_values: int = 0
    wide_layer: int = -1

    def stay_wide(self, keys, values, layer, layers):
        return (keys, values) if layer == self.wide_layer else (keys % self.keys_at_once, self.wide_values)

    def encode(self, keys, values, layer):
        stored = {}
        for name, x in (("keys", keys), ("values", values)):
            stored[name], stored[f"mean {name}"] = (
                x[..., :4] * (0.9 - layer / 10),
                x[..., 4:].mean(1, True)[:, : x.shape[1]],
            )
        return stored

    def decode(self, stored, layer):
        pairs = ((stored[name], stored[f"mean {name}"]) for name in ("keys", "values"))
        return tuple(torch.cat([own, mean.expand(-1, own.shape[1], -1)], 2) for own, mean in pairs)

    def dense(self, folder, prompt, kept=None):
        def due(layer, half, wide):
            if layer == self.wide_layer:
                return 0
            return max(wide - self.wide_values, 0) if half else wide // self.keys_at_once * self.keys_at_once

        def restored(layer, half, head, positions, x):
            blur(x, layer)
            return x, 4 * (4 * len(x) + x.shape[1] - 4)

        return Dense(folder, prompt, due, restored, kept)


def blur(x, layer):
    """What one call of `Blur` makes of [..., entries, head_dim], in place."""
    x[..., :4] *= 0.9 - layer / 10
    x[..., 4:] = x[..., 4:].mean(-2, keepdim=True)


RESIDUAL = Blur(keys_at_once=20, wide_values=7)


class Dense(Cached):
    """It feeds one token at a time. `restored` gives what some keys or values of one head become, and their bytes."""

    def __init__(self, folder, prompt, due, restored, kept=None):
        self.due, self.restored, self.stored = due, restored, 0
        self.encoded = collections.defaultdict(set)
        super().__init__(folder, prompt)
        if kept is not None:
            self.keep(kept)
        self.sizes = [self.encode()]

    def encode(self):
        """Returns the bytes of the full layers, with wide entries at 16 bits."""
        wide_bytes = 0
        for layer in self.full:
            for half, held in enumerate((self.keys[layer], self.values[layer])):
                for head, kept in enumerate(self.kept[layer].tolist()):
                    done = self.encoded[layer, half, head]
                    wide = [position for position, is_kept in enumerate(kept) if is_kept and position not in done]
                    if positions := wide[: self.due(layer, half, len(wide))]:
                        held[head, positions], size = self.restored(layer, half, head, positions, held[head, positions])
                        self.stored += size
                    done.update(positions)
                    wide_bytes += (len(wide) - len(positions)) * held.shape[2] * 2
        return self.stored + wide_bytes

    def log_probs(self, tokens, after_step=lambda: None):
        """All of the tokens are fed."""
        found = []
        for token in tokens:
            found.append(self.logits.log_softmax(-1)[token])
            self.feed(token)
            self.sizes.append(self.encode())
            after_step()
        return torch.stack(found)
