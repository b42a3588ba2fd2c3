"""What a budget of bytes buys under a codec. Sizes are measured ahead, by encoding random numbers."""

import bisect
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch

from kvc.codecs.coder import Coder, Group, stored_bytes

_SAMPLE = 1000  # layers are taken to be alike if a head of so many entries takes the same bytes in them
_LONGEST_RESIDUAL = 1024  # how far to look for a larger count that takes fewer bytes
_HOST = torch.device("cpu")


class Prices:
    """The bytes of heads right after a compression, with their wide entries at 16 bits."""

    def __init__(self, coder: Coder, device: torch.device = _HOST) -> None:
        self._coder, self._device = coder, device

    @cached_property
    def _first_alike(self) -> list[int]:
        dues = (self._coder.due(place, _SAMPLE, _SAMPLE) for place in range(len(self._coder.layers)))
        sizes = [(*due, self._probe(place, 1, *due)) for place, due in enumerate(dues)]
        return [sizes.index(size) for size in sizes]

    def of(self, counts: np.ndarray) -> int:
        """`counts` is [layers, heads]."""
        groups = list(self._coder.groups(np.stack([counts, counts], axis=-1)))
        wide = 2 * int(counts.sum()) - sum(len(group.heads) * (group.keys + group.values) for group in groups)
        return wide * self._coder.shape.head_dim * 2 + sum(map(self._encoded, groups))

    def most_entries(self, heads: int, allowed: int, most: int) -> int:
        """The largest count up to `most` that fits in every head. Bytes fall wherever a residual is encoded."""

        def fits(count: int) -> bool:
            return count <= most and self.of(np.full((len(self._coder.layers), heads), count)) <= allowed

        count, searched = self._coder.bought.get((heads, allowed), (0, 0))
        if count <= most <= searched:
            return count
        if most < count and fits(most):
            return most
        count = _last_that_fits(0, fits)
        while (later := self._next_fall(count, most)) and fits(later):
            count = _last_that_fits(later, fits)
        if most > searched:
            self._coder.bought[heads, allowed] = count, math.inf if count + _LONGEST_RESIDUAL <= most else most
        return count

    def _next_fall(self, count: int, most: int) -> int | None:
        """The next count at which fewer entries stay wide than just before it."""
        places = set(self._first_alike)

        def wide(entries: int) -> int:
            return sum(2 * entries - sum(self._coder.due(place, entries, entries)) for place in places)

        later = range(count + 1, min(count + _LONGEST_RESIDUAL, most) + 1)
        return next((entries for entries in later if wide(entries) < wide(entries - 1)), None)

    def _encoded(self, group: Group) -> int:
        return self._probe(self._first_alike[group.place], len(group.heads), group.keys, group.values)

    def _probe(self, place: int, heads: int, keys: int, values: int) -> int:
        coder, device = self._coder, self._device
        if (size := (place, heads, keys, values)) not in coder.probed and (keys or values):
            generator = torch.Generator().manual_seed(0)
            sample = torch.randn(heads, max(keys, values), coder.shape.head_dim, generator=generator, device=_HOST)
            with torch.inference_mode():
                parts = sample[:, :keys].to(device, copy=True), sample[:, :values].flip(-1).to(device)
                coder.probed[size] = stored_bytes(coder.encode(*parts, place))
        return coder.probed.get(size, 0)


def _last_that_fits(first: int, fits: Callable[[int], bool]) -> int:
    """From `first` on, by doubling and then halving, so that nothing far too large is encoded."""
    reach = 1
    while fits(first + reach):
        reach *= 2
    counts = range(first + reach // 2 + 1, first + reach)
    return first + reach // 2 + bisect.bisect_left(counts, True, key=lambda count: not fits(count))
