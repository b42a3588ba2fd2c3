"""What the engine requires of a hook's result. Each message names the method, the hook and the layer."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as trees

from kvc.errors import KVCError
from kvc.methods.base import Method
from kvc.methods.held import Held
from kvc.methods.ranking import Ranking
from kvc.shape import ModelShape


def checked_rewrite(method: Method, new: Any, kept: Held, shape: ModelShape) -> tuple[Tensor, Tensor]:
    """The keys and values to store, with zeros as padding. It waits for the device once."""
    name, size = type(method).__name__, tuple(kept.keys.shape)
    if not isinstance(new, tuple | list | Tensor) or [getattr(part, "shape", None) for part in new] != [size] * 2:
        raise KVCError(f"{name}.rewrite must give keys and values of {size}.")
    keys, values = (part.masked_fill(kept.positions[..., None] < 0, 0) for part in new)
    stored = (part.to(kept.keys.dtype) for part in (keys, values))  # a large float32 is infinite in float16
    is_finite = torch.stack([part.isfinite().flatten(1).all(1) for part in stored], 1).numpy(force=True)
    if not is_finite.all():
        place, half = np.argwhere(~is_finite)[0]
        raise KVCError(
            f"{name}.rewrite gave {('keys', 'values')[half]} that hold NaN or infinity in layer "
            f"{_layer(shape, kept.layers.start + place)}. Mend the method, or try a wider precision."
        )
    return keys, values


def checked_counts(method: Method, counts: Any, ranking: Ranking, shape: ModelShape) -> Tensor:
    """What `allocate` gave, as whole numbers."""
    name = type(method).__name__
    if not isinstance(counts, Tensor):
        raise KVCError(f"{name}.allocate must give a tensor of [layers, heads], not a {type(counts).__name__}.")
    if counts.shape != (ranking.layers, ranking.heads):
        raise KVCError(f"{name}.allocate must give [layers, heads], not {tuple(counts.shape)}.")
    if counts.is_floating_point() and len(faults := (~counts.isfinite()).nonzero()):
        raise KVCError(
            f"{name}.allocate gave NaN or infinity in layer {_layer(shape, int(faults[0, 0]))}. Mend the method."
        )
    return counts.to(ranking.device, torch.int64)


def checked_carry(method: Method, carried: Any, shape: ModelShape) -> Any:
    parts, layers = trees.tree_leaves(carried), shape.seen.layers
    if carried is not None and not all(isinstance(part, Tensor) and part.shape[:1] == (layers,) for part in parts):
        raise KVCError(f"{type(method).__name__}.carry_over must give tensors whose first axis is the {layers} layers.")
    return carried


def checked_join(method: Method, scores: Tensor) -> Tensor:
    """What `join_layers` makes of the scores."""
    joined = method.join_layers(scores)
    if not isinstance(joined, Tensor) or joined.shape != scores.shape:
        raise KVCError(f"{type(method).__name__}.join_layers must give a tensor of {tuple(scores.shape)}.")
    return joined.float()


def nan_scores(method: Method, hook: str, has_nan: np.ndarray, shape: ModelShape) -> KVCError:
    """`has_nan` is [layers, heads]."""
    name, layer = type(method).__name__, _layer(shape, np.argwhere(has_nan)[0, 0])
    hint = " held.scores is NaN for entries that came since the last cut." if hook == "rescore" else ""
    return KVCError(
        f"{name}'s scores hold NaN, which {name}.{hook} gave in layer {layer}.{hint} Mend the method, or try a wider "
        "precision."
    )


def _layer(shape: ModelShape, place: int) -> int:
    """The model's number for one of the layers that methods see."""
    return shape.places.index((0, place))
