"""When two settings are the same, so that the cells that have them may share their scores."""

from collections.abc import Hashable
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor


def same_key(value: Any) -> Hashable:
    """Keys are equal only if the values are. What cannot be looked into, such as a function, equals itself alone."""
    kind: Any = type(value)
    if value is None or kind in (bool, int, float, str, bytes) or isinstance(value, PurePath | np.number):
        return kind, repr(value)  # which is exact for these, and tells 0.0 from -0.0
    if kind in (list, tuple):
        return kind, *map(same_key, value)
    if kind is dict:
        return kind, *map(same_key, value.items())
    if kind in (set, frozenset):
        return kind, frozenset(map(same_key, value))
    if hasattr(kind, "__dataclass_params__") and kind.__dataclass_params__.frozen and hasattr(value, "__dict__"):
        return kind, same_key(vars(value))
    return _Opaque(value)


class _Opaque:
    """It holds on to its value, as a freed object's id is given out again. Arrays are compared by their numbers."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Opaque) or type(ours := self.value) is not type(theirs := other.value):
            return False
        if ours is theirs:
            return True
        if isinstance(ours, Tensor) and ours.layout == theirs.layout == torch.strided:
            return (ours.dtype, ours.device) == (theirs.dtype, theirs.device) and torch.equal(ours, theirs)
        if type(ours) is np.ndarray and not ours.dtype.hasobject:
            return ours.dtype == theirs.dtype and np.array_equal(ours, theirs)
        return False
