"""A codec at work on one model. All calls of a codec go through here, and each fault names it and the layer."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvc.codecs.base import Codec
from kvc.errors import KVCError, first_line
from kvc.shape import ModelShape

_coders: dict[tuple[int, ModelShape], Coder] = {}


class Group(NamedTuple):
    """Heads of one layer, of each of which one call of `encode` takes so many keys and values."""

    place: int  # among the layers that methods see
    heads: list[int]
    keys: int
    values: int


class Coder:
    def __init__(self, codec: Codec, shape: ModelShape) -> None:
        self.name, self.shape = type(codec).__name__, shape
        self.layers = [layer for layer, (part, _) in enumerate(shape.places) if part == 0]
        # Two copies, so that what `encode` leaves on its object cannot reach `decode` uncounted.
        self._encoder, self._decoder = copy.copy(codec), copy.copy(codec)
        self.probed: dict[tuple[int, int, int, int], int] = {}  # bytes, by place, heads, keys and values
        self.bought: dict[tuple[int, int], tuple[int, float]] = {}  # by heads and bytes: entries, and how far we looked

    @classmethod
    def of(cls, codec: Codec, shape: ModelShape) -> Coder:
        """The same one for as long as the codec lives, so that its sizes are measured once."""
        if (key := (id(codec), shape)) not in _coders:
            _coders[key] = cls(codec, shape)
            weakref.finalize(codec, _coders.pop, key)
        return _coders[key]

    def due(self, place: int, keys: int, values: int) -> tuple[int, int]:
        """Of a head's wide keys and values, how many of the oldest are to be encoded now."""
        layer = self.layers[place]
        stay = self._call(self._encoder.stay_wide, "stay_wide", layer, keys, values, layer, self.shape.layers)
        is_pair = isinstance(stay, tuple | list) and len(stay) == 2
        if not (is_pair and all(isinstance(count, int | np.integer) and count >= 0 for count in stay)):
            raise self.fault("stay_wide", f"gave {stay!r}", layer, "It must give two whole numbers of 0 or more.")
        return max(keys - int(stay[0]), 0), max(values - int(stay[1]), 0)

    def groups(self, wide: np.ndarray) -> Iterator[Group]:
        """What is due in heads with so many wide keys and values, which are [layers, heads, 2]."""
        for place, heads in enumerate(wide.tolist()):
            dues = {pair: self.due(place, *pair) for pair in dict.fromkeys(map(tuple, heads))}
            by_due: dict[tuple[int, int], list[int]] = {}
            for head, pair in enumerate(heads):
                by_due.setdefault(dues[tuple(pair)], []).append(head)
            yield from (Group(place, own, *due) for due, own in by_due.items() if any(due))

    def encode(self, keys: Tensor, values: Tensor, place: int) -> dict[str, Tensor]:
        """Each tensor is a dense copy: a view brings none of what lies around it, and so its `nbytes` are true."""
        layer = self.layers[place]
        stored = self._call(self._encoder.encode, "encode", layer, keys.float(), values.float(), layer)
        if not isinstance(stored, dict):
            raise self.fault("encode", f"gave a {type(stored).__name__}", layer, "It must give a dict of tensors.")
        for name, part in stored.items():
            if not isinstance(part, Tensor):
                remedy = "Only tensors can be counted: store it as one, or make it a field of the codec."
                raise self.fault("encode", f"gave {name!r} as a {type(part).__name__}, not a tensor,", layer, remedy)
            if type(part) is not Tensor or part.layout != torch.strided or part.is_quantized or part.is_nested:
                remedy = "Store its parts, such as indices, codes and scales, as plain tensors."
                raise self.fault("encode", f"gave {name!r} as a tensor that is not plain and dense", layer, remedy)
        return {name: part.clone(memory_format=torch.contiguous_format) for name, part in stored.items()}

    def decode(self, stored: dict[str, Tensor], place: int, keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """In the shape, the precision and on the device of the `keys` and `values` that were encoded."""
        layer, wanted = self.layers[place], [tuple(keys.shape), tuple(values.shape)]
        found = self._call(self._decoder.decode, "decode", layer, stored, layer)
        parts = found if isinstance(found, tuple | list) or getattr(found, "ndim", 0) == 4 else [found]
        shapes = [tuple(part.shape) if isinstance(part, Tensor) else f"a {type(part).__name__}" for part in parts]
        if shapes != wanted:
            remedy = f"It must give two tensors: keys of {wanted[0]} and values of {wanted[1]}."
            raise self.fault("decode", f"gave {' and '.join(map(str, shapes)) or 'nothing'}", layer, remedy)
        return parts[0].to(keys), parts[1].to(values)

    def fault(self, hook: str, what: str, layer: int, remedy: str) -> KVCError:
        return KVCError(f"{self.name}.{hook} {what} in layer {layer}. {remedy}")

    def _call(self, function: Callable[..., Any], hook: str, layer: int, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a codec can be anyone's code
            cause = first_line(error) if isinstance(error, KVCError) else f"{type(error).__name__}: {first_line(error)}"
            raise self.fault(hook, "failed", layer, cause) from error


def stored_bytes(stored: dict[str, Tensor]) -> int:
    return sum(part.nbytes for part in stored.values())
