"""Methods for runs to name as outside_methods.Class."""

import os
from dataclasses import dataclass
from pathlib import Path

import torch

import kvc
import kvc_baselines


@dataclass(frozen=True, kw_only=True)
class Keeping(kvc.Method):
    """Keeps as many entries as a file, or else the environment, says."""

    count: str = ""

    def score(self, prompt):
        return torch.zeros(prompt.shape.layers, prompt.shape.kv_heads, prompt.length)

    def allocate(self, ranking, cache_size):
        return super().allocate(ranking, int(Path(self.count).read_text() if self.count else os.environ["KEPT"]))


@dataclass(frozen=True, kw_only=True)
class OneBit(kvc_baselines.KeyDiff):
    def rewrite(self, kept, prompt):
        return kept.keys, kept.values.sign()


@dataclass(frozen=True, kw_only=True)
class Signed(kvc_baselines.SnapKV):
    sign: int = 1

    def score_layer(self, layer):
        return self.sign * layer.queries[..., 0].T


@dataclass(frozen=True, kw_only=True)
class Recent(kvc_baselines.KeyDiff):
    def protected(self):
        return self.cache_size // 2


@dataclass(frozen=True, kw_only=True)
class Quoting(kvc.Method):
    """Fails with an error that holds its prompt."""

    def score(self, prompt):
        raise RuntimeError(f"cannot score {prompt.token_ids}")
