"""Caches under a codec. Entries are encoded once and decoded back into their slots, and their bytes are counted.

Such a cache holds each head's entries in the order of their positions, so its encoded keys and values come first.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from kvc.codecs.coder import Coder, stored_bytes
from kvc.errors import KVCError
from kvc.kernels.transfer import upload
from kvc.shape import BLOCK_SIZE

if TYPE_CHECKING:
    from kvc.cache.tables import SequenceCache


@dataclass(frozen=True)
class Tally:
    """The host's account of one such cache. Its arrays never change, so branches share them."""

    coder: Coder
    encoded: np.ndarray  # [layers, heads, 2]: a head's first keys and values that have been encoded
    wide: np.ndarray  # the same for the others
    stored: np.ndarray  # float [layers, heads]: a head's share of the bytes that `encode` returned

    @classmethod
    def of(cls, coder: Coder, counts: np.ndarray) -> Tally:
        """Of heads with so many entries, all still wide."""
        wide = np.stack([counts, counts], axis=-1)
        return cls(coder, np.zeros_like(wide), wide, np.zeros(counts.shape))

    @property
    def head_bytes(self) -> np.ndarray:
        """float [layers, heads], with wide entries at 16 bits."""
        return self.stored + self.wide.sum(-1) * self.coder.shape.head_dim * 2

    @property
    def bytes(self) -> int:
        return round(self.head_bytes.sum())

    @property
    def settled(self) -> np.ndarray:
        """[rows]: the first entries of each head, which will never be written again."""
        return self.encoded.min(-1).flatten()

    def saved_in(self, blocks: np.ndarray) -> int:
        """The bytes by which so many blocks of each head, at that head's mean, fall short of blocks of 16 bits."""
        block_bytes = self.head_bytes * 2 * BLOCK_SIZE / (self.encoded + self.wide).sum(-1)
        return round((blocks * (self.coder.shape.block_bytes(2) - block_bytes)).sum())

    def quiet_tokens(self, most: int) -> int:
        """How many more tokens, up to `most`, leave nothing to be encoded."""
        try:
            return next((count for count in range(most) if any(self.coder.groups(self.wide + count + 1))), most)
        except KVCError:  # `encode_due` will meet it too, and fail only its own operation
            return 0

    def keeping(self, indices: Tensor, width: int) -> Tally:
        """After an eviction, in which an entry takes its share of its head's bytes with it.

        `indices` are the survivors', into heads that are padded at the front to `width`; -1 is none.
        """
        kept = indices.numpy(force=True)[..., None, :]
        wide = (kept >= (width - self.wide)[..., None]).sum(-1)
        encoded = (kept >= 0).sum(-1) - wide
        return Tally(self.coder, encoded, wide, self.stored * encoded.sum(-1) / self.encoded.sum(-1).clip(1))


def encode_due(cache: SequenceCache, fed: int = 0) -> None:
    """After each head has gained `fed` entries. If anything is due, it waits for the device once."""
    assert cache.tally is not None
    tally, pool = replace(cache.tally, wide=cache.tally.wide + fed), cache.pool
    coder, encoded, stored = tally.coder, tally.encoded.copy(), tally.stored.copy()
    groups, is_finite = list(coder.groups(tally.wide)), []
    for place, heads, *due in groups:
        rows, *firsts = upload(np.vstack([np.add(heads, place * cache.heads), encoded[place, heads].T]), pool.device)
        key_slots, value_slots = (
            cache.slots(rows[:, None], first[:, None] + torch.arange(count, device=pool.device))
            for first, count in zip(firsts, due, strict=True)
        )
        keys, values = pool.keys[key_slots], pool.values[value_slots]
        parts = coder.encode(keys, values, place)
        encoded[place, heads] += due
        stored[place, heads] += stored_bytes(parts) / len(heads)
        keys, values = coder.decode(parts, place, keys, values)
        pool.keys[key_slots], pool.values[value_slots] = keys, values
        is_finite += [keys.isfinite().all(), values.isfinite().all()]
    if groups and not all(found := torch.stack(is_finite).tolist()):
        group, half = divmod(found.index(False), 2)
        what, layer = f"gave {('keys', 'values')[half]} that hold NaN or infinity", coder.layers[groups[group].place]
        raise coder.fault("decode", what, layer, "Look for a scale of zero, or a number past its type's range.")
    cache.tally = Tally(coder, encoded, tally.wide + tally.encoded - encoded, stored)
