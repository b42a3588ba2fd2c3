"""Rotary embeddings that keep no state, so a sequence's rotation never depends on its batch or on what ran before."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor


class Rotary:
    def __init__(self, module: Any, device: torch.device) -> None:
        """`module` is transformers' own, as loaded."""
        rope = module.config.rope_parameters
        self.frequencies = module.inv_freq.to(device, torch.float32)  # [head_dim / 2]
        self.magnitude = module.attention_scaling
        self.base, self.trained = rope["rope_theta"], module.config.max_position_embeddings
        self.dynamic_factor = rope["factor"] if rope["rope_type"] == "dynamic" else None

    def __call__(self, positions: Tensor, lengths: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """(cos, sin), each [tokens, head_dim]. `lengths` is how long each token's sequence counts as when it is fed."""
        angles = positions[:, None] * self._frequencies(lengths[:, None])
        angles = torch.cat([angles, angles], dim=-1)
        return (angles.cos() * self.magnitude).to(dtype), (angles.sin() * self.magnitude).to(dtype)

    def _frequencies(self, lengths: Tensor) -> Tensor:
        if self.dynamic_factor is None:
            return self.frequencies
        dim = 2 * len(self.frequencies)
        stretch = self.dynamic_factor * lengths.clamp(min=self.trained) / self.trained - (self.dynamic_factor - 1)
        exponents = torch.arange(0, dim, 2, device=lengths.device) / dim
        return torch.where(
            lengths > self.trained, 1 / (self.base * stretch ** (dim / (dim - 2))) ** exponents, self.frequencies
        )


@contextlib.contextmanager
def give_own_lengths(model: Any, lengths: Tensor) -> Iterator[None]:
    """transformers' rotary modules take a sequence's length from the largest position in the batch.

    Within this they take it from `lengths`, a host tensor with one for each token.
    """
    modules = _length_dependent(model)
    for module in modules:
        module.forward = functools.partial(_by_length, module, lengths)
    try:
        yield
    finally:
        for module in modules:
            module.__dict__.pop("forward", None)


def _length_dependent(model: Any) -> list[Any]:
    if "_kvc_rotaries" not in vars(model):
        kinds = ((module, str(getattr(module, "rope_type", ""))) for module in model.modules())
        vars(model)["_kvc_rotaries"] = [module for module, kind in kinds if "dynamic" in kind or "longrope" in kind]
    return vars(model)["_kvc_rotaries"]


def _by_length(module: Any, lengths: Tensor, x: Tensor, position_ids: Tensor, *rest: Any, **options: Any) -> Any:
    forward = functools.partial(type(module).forward, module, x)
    if "dynamic" in str(module.rope_type):  # it is the same for all lengths up to the trained one
        lengths = lengths.where(lengths > module.config.max_position_embeddings, 1)
    parts, rows = [], []
    for length in lengths.unique().tolist():
        rows.append((lengths == length).nonzero()[:, 0].to(position_ids.device))
        # A short call makes it forget the longest sequence so far, of which transformers 5.2 keeps no count.
        module.max_seq_len_cached = module.original_max_seq_len + 1
        forward(position_ids.new_zeros(1, 1), *rest, **options)
        module.max_seq_len_cached = module.original_max_seq_len
        positions = torch.cat([position_ids[:, rows[-1]], position_ids.new_full((1, 1), max(length - 1, 0))], dim=1)
        parts.append([part[:, :-1] for part in forward(positions, *rest, **options)])
    order = torch.cat(rows).argsort()
    return tuple(torch.cat(pieces, dim=1)[:, order] for pieces in zip(*parts, strict=True))
