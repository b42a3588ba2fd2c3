"""Each head's entries in order of merit, and the ways to share a budget among heads."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from kvc.cache.order import EMPTY, key_positions, rank_keys
from kvc.errors import KVCError
from kvc.kernels.heads import Form
from kvc.kernels.narrow import HEADER
from kvc.kernels.transfer import upload
from kvc.shape import BLOCK_SIZE, ENTRIES_AT_ONCE, blocks_for, runs

_ABOVE_ALL = 1 << 61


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


def _best_by_head(keys: Tensor, total: int) -> Tensor:
    """[groups, heads], from keys [groups, heads, n]: how many of each group's `total` best lie in each head."""
    cut = keys.flatten(1).topk(total, sorted=False).values.amin(1)[:, None, None]
    above, tied = (keys > cut).sum(2), (keys == cut).sum(2)
    return above + tied * (tied.cumsum(1) <= total - above.sum(1, keepdim=True))


class Ranking:
    """Protected positions first, then by falling score; among equal scores, the later position."""

    def __init__(self, scores: Tensor, protected: int) -> None:
        self.layers, self.heads, self.length = scores.shape
        self.device = scores.device
        self.scores = scores
        self.protected = min(protected, self.length)
        self.form: Form | None = None  # of the cell that is being allocated: it sets the entries of a block
        positions = torch.arange(self.length, device=self.device)
        is_protected = positions >= self.length - self.protected
        self._keys = torch.empty(scores.shape, dtype=torch.int64, device=self.device)
        self._block_ranks: dict[tuple[int, int], Tensor] = {}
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

    def ranks(self) -> Tensor:
        """[layers, heads, length]: each position's rank in its head, from 0 for the best."""
        order = key_positions(self._keys)
        return torch.empty_like(order).scatter_(
            2, order, torch.arange(self.length, device=self.device).expand_as(order)
        )

    def compete(self, total: int, floor: int = 0, across_layers: bool = False) -> Tensor:
        """[layers, heads]: the counts when each layer, or the whole model, keeps its `total` best entries.

        Each head is first given its best `floor`. Of equal entries the first head's leads.
        """
        floor = min(floor, self.length)
        keys = self._keys[..., floor:].flatten(0, 1)[None] if across_layers else self._keys[..., floor:]
        wanted = min(total - floor * keys.shape[1], keys[0].numel())
        if wanted <= 0:
            return self.by_layer([floor] * self.layers)
        return _best_by_head(keys, wanted).view(self.layers, self.heads) + floor

    def leaders(self, kept: np.ndarray, total: int) -> Tensor:
        """[layers, heads]: where the `total` best entries lie, of those left when each head keeps its best `kept`."""
        if not total:
            return self.by_layer([0] * self.layers)
        keys = self._keys[..., : int(kept.max())]
        evicted = torch.arange(keys.shape[2], device=self.device) >= upload(kept, self.device)[..., None]
        return _best_by_head(keys.masked_fill(evicted, EMPTY).flatten(0, 1)[None], total).view(kept.shape)

    def evict_blocks(self, cache_size: int) -> Tensor:
        """[layers, heads]: the entries left when the cheapest blocks of all layers and heads are evicted.

        A block's worth of entries costs its largest score. The empty slots count among the cheapest.
        """
        size, header = self._block
        if (size, header) not in self._block_ranks:
            later = self._keys[..., size - header :: size]
            costs = torch.cat([self._keys[..., :1] + _ABOVE_ALL, later], 2) if header else self._keys[..., ::size]
            order = costs.flatten().argsort(stable=True)
            places = torch.arange(len(order), device=self.device)
            self._block_ranks[size, header] = torch.empty_like(order).scatter_(0, order, places).view(costs.shape)
        ranks = self._block_ranks[size, header]  # [layers, heads, blocks]: from the cheapest of all, 0, upwards
        kept = (ranks >= ranks.numel() - self._total_blocks(cache_size)).sum(-1)
        return (kept * size - header if header else kept * size).clamp(max=self.length)

    def round_to_blocks(self, counts: Tensor, cache_size: int) -> Tensor:
        """The nearest counts that fill exactly the blocks of `cache_size` entries in every head."""
        size, header = self._block
        least, most = (-(-(entries + header) // size) for entries in (max(self.protected, 1), self.length))
        wanted = (counts.flatten().double() + header) / size
        blocks = wanted.round().clamp(least, most)
        total = min(max(self._total_blocks(cache_size), least * len(blocks)), most * len(blocks))
        while missing := total - int(blocks.sum()):
            step = 1 if missing > 0 else -1
            movable = (blocks != (most if step > 0 else least)).nonzero()[:, 0]
            furthest = ((blocks - wanted) * step)[movable].argsort(stable=True)
            blocks[movable[furthest[: abs(missing)]]] += step
        return (blocks.long() * size - header).clamp(max=self.length).view_as(counts)

    @property
    def _block(self) -> tuple[int, int]:
        """The places of a block, and those of a head's first block that hold no entry."""
        return (self.form.per_block, HEADER) if self.form else (BLOCK_SIZE, 0)

    def _total_blocks(self, cache_size: int) -> int:
        heads = self.layers * self.heads
        return (
            max((cache_size + HEADER) * heads // self.form.per_block, heads)
            if self.form
            else blocks_for(cache_size) * heads
        )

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
