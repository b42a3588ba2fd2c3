"""A method of your own that evicts nothing, and reads the blocks whose mean key is most like the queries."""

from dataclasses import dataclass

import torch

import kvc


@dataclass(frozen=True, kw_only=True)
class MeanKey(kvc.Method):
    def summaries(self) -> dict[str, kvc.Summary]:
        """Each turns keys and values [blocks, 16, head_dim] into [blocks, head_dim]."""
        return {"mean": lambda keys, values: keys.mean(1)}

    def read(self, view: kvc.ReadView) -> torch.Tensor:
        """[KV heads, blocks]; higher is read sooner."""
        return view.dots("mean", view.queries).amax(1)
