"""Each head's entries in order of merit, and the ways to share a budget among heads."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from kvc.cache.order import key_positions, rank_keys
from kvc.errors import KVCError
from kvc.kernels.transfer import upload
from kvc.shape import BLOCK_SIZE, ENTRIES_AT_ONCE, blocks_for, runs


def require_pooling(size: int) -> None:
    if not isinstance(size, int) or size < 1 or size % 2 == 0:
        raise KVCError(f"pooling must be an odd number, not {size!r}. 1 turns it off.")


def max_pool(scores: Tensor, size: int) -> Tensor:
    """The maximum over `size` neighbours along the last axis: centred, clipped at the ends."""
    require_pooling(size)
    if size == 1:
        return scores
    rows = scores.reshape(-1, scores.shape[-1])
    pooled = torch.empty_like(rows)
    for run in runs(len(rows), rows.shape[1], ENTRIES_AT_ONCE):  # a GPU also writes an int64 index for each
        pooled[run] = functional.max_pool1d(rows[run], size, stride=1, padding=size // 2)
    return pooled.view(scores.shape)


class Ranking:
    """Protected positions first, then by falling score; among equal scores, the later position."""

    def __init__(self, scores: Tensor, protected: int) -> None:
        self.layers, self.heads, self.length = scores.shape
        self.device = scores.device
        self.scores = scores
        self.protected = min(protected, self.length)
        positions = torch.arange(self.length, device=self.device)
        is_protected = positions >= self.length - self.protected
        self._keys = torch.empty(scores.shape, dtype=torch.int64, device=self.device)
        self._runs = runs(self.layers, self.heads * self.length, ENTRIES_AT_ONCE)
        for run in self._runs:  # a sort takes several times the memory of its input
            self._keys[run] = rank_keys(scores[run], positions, is_protected).sort(descending=True).values

    def best(self, count: int) -> Tensor:
        """The positions of each head's best entries, as [layers, heads, count]."""
        return key_positions(self._keys[..., :count]).int()

    def positions(self, heads: Tensor, ranks: Tensor) -> Tensor:
        """The position of each rank, in the head `layer * self.heads + head` beside it."""
        return key_positions(self._keys.flatten(0, 1)[heads, ranks])

    def by_layer(self, counts: Sequence[int]) -> Tensor:
        """[layers, heads]: each layer's count in all of its heads."""
        return upload(counts, self.device)[:, None].expand(-1, self.heads)

    def shares(self, totals: Sequence[int]) -> Tensor:
        """[layers, heads]: how many of each layer's `totals[layer]` best unprotected entries lie in each head."""
        return torch.searchsorted(self._layer_ranks, self.by_layer(totals).int().contiguous()[..., None])[..., 0]

    def layer_shares(self, layer: int, total: int) -> Tensor:
        """[heads]: `shares` for one layer."""
        return (self._layer_ranks[layer] < total).sum(1)

    def evict_blocks(self, cache_size: int) -> Tensor:
        """[layers, heads]: the entries left when the cheapest blocks of all layers and heads are evicted.

        A block's worth of entries costs its largest score. The empty slots count among the cheapest.
        """
        surplus = self._block_ranks.numel() - blocks_for(cache_size) * self.layers * self.heads
        return ((self._block_ranks >= surplus).sum(-1) * BLOCK_SIZE).clamp(max=self.length)

    def round_to_blocks(self, counts: Tensor, cache_size: int) -> Tensor:
        """The nearest counts that fill exactly the blocks of `cache_size` entries in every head."""
        least, most = max(blocks_for(self.protected), 1), blocks_for(self.length)
        wanted = counts.flatten().double() / BLOCK_SIZE
        blocks = wanted.round().clamp(least, most)
        total = min(max(blocks_for(cache_size), least), most) * len(blocks)
        while missing := total - int(blocks.sum()):
            step = 1 if missing > 0 else -1
            movable = (blocks != (most if step > 0 else least)).nonzero()[:, 0]
            furthest = ((blocks - wanted) * step)[movable].argsort(stable=True)
            blocks[movable[furthest[: abs(missing)]]] += step
        return (blocks.long() * BLOCK_SIZE).clamp(max=self.length).view_as(counts)

    @cached_property
    def _layer_ranks(self) -> Tensor:
        """Each head's unprotected entries' ranks within their layer, rising. Of equal keys the first head's leads."""
        keys = self._keys[..., self.protected :]
        ranks = torch.empty(keys.shape, dtype=torch.int32, device=self.device)
        places = torch.arange(keys[0].numel(), dtype=torch.int32, device=self.device)
        for run in self._runs:
            order = keys[run].flatten(1).argsort(descending=True, stable=True)
            ranks[run].flatten(1).scatter_(1, order, places.expand_as(order))
        return ranks

    @cached_property
    def _block_ranks(self) -> Tensor:
        """[layers, heads, blocks]: from the cheapest block of all, 0, upwards."""
        costs = self._keys[..., ::BLOCK_SIZE]
        order = costs.flatten().argsort(stable=True)
        return (
            torch.empty_like(order).scatter_(0, order, torch.arange(len(order), device=self.device)).view(costs.shape)
        )
