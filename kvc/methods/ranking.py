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
    """Each head's entries in order of merit, as `Method.allocate` sees them, with ways to share a budget among heads.

    The protected positions come first, and the others follow by falling score. Of equal scores the later position
    leads.

    >>> ranking = kvc.Ranking(torch.tensor([[[9.0, 8.0, 7.0, 0.0], [1.0, 3.0, 2.0, 0.0]]]), protected=1)
    >>> ranking.best(2).tolist()
    [[[3, 0], [3, 1]]]
    >>> ranking.compete(total=6).tolist()  # the first head wins three of the four unprotected places
    [[4, 2]]
    """

    layers: int
    """The number of layers that methods see."""
    heads: int
    """The number of cache heads in a layer."""
    length: int
    """The number of entries that each head ranks."""
    scores: Tensor
    """`[layers, cache heads, length]`: the scores that were ranked."""
    protected: int
    """How many of the latest positions rank first."""
    device: torch.device
    """The device of the scores."""
    form: Form | None
    """For the engine: the packed format of the cell that is being allocated, which sets the entries of a block."""

    def __init__(self, scores: Tensor, protected: int) -> None:
        self.layers, self.heads, self.length = scores.shape
        self.device = scores.device
        self.scores = scores
        self.protected = min(protected, self.length)
        self.form = None
        positions = torch.arange(self.length, device=self.device)
        is_protected = positions >= self.length - self.protected
        self._keys = torch.empty(scores.shape, dtype=torch.int64, device=self.device)
        self._block_ranks: dict[tuple[int, int], Tensor] = {}
        self._runs = runs(self.layers, self.heads * self.length, ENTRIES_AT_ONCE)
        for run in self._runs:  # a sort takes several times the memory of its input
            self._keys[run] = rank_keys(scores[run], positions, is_protected).sort(descending=True).values

    def best(self, count: int) -> Tensor:
        """Returns `[layers, cache heads, count]`: the positions of each head's best entries, best first."""
        return key_positions(self._keys[..., :count]).int()

    def positions(self, heads: Tensor, ranks: Tensor) -> Tensor:
        """Returns `[n]`: the position that has each of `n` ranks, in the head beside it in `heads`. Heads are numbered
        across layers, as `layer * ranking.heads + head`.
        """
        return key_positions(self._keys.flatten(0, 1)[heads, ranks])

    def by_layer(self, counts: Sequence[int]) -> Tensor:
        """Returns `[layers, cache heads]`, in which each head has its layer's count."""
        return upload(counts, self.device)[:, None].expand(-1, self.heads)

    def shares(self, totals: Sequence[int]) -> Tensor:
        """Returns `[layers, cache heads]`: how many of each layer's `totals[layer]` best unprotected entries lie in
        each head.
        """
        return torch.searchsorted(self._layer_ranks, self.by_layer(totals).int().contiguous()[..., None])[..., 0]

    def layer_shares(self, layer: int, total: int) -> Tensor:
        """Returns `[cache heads]`: how many of one layer's `total` best unprotected entries lie in each head."""
        return (self._layer_ranks[layer] < total).sum(1)

    def ranks(self) -> Tensor:
        """Returns `[layers, cache heads, length]`: each position's rank in its head, from 0 for the best."""
        order = key_positions(self._keys)
        return torch.empty_like(order).scatter_(
            2, order, torch.arange(self.length, device=self.device).expand_as(order)
        )

    def compete(self, total: int, floor: int = 0, across_layers: bool = False) -> Tensor:
        """Returns `[layers, cache heads]`: the counts when each layer keeps its `total` best entries, or with
        `across_layers` the whole model does.

        Each head is first given its best `floor`. Of equal entries the first head's leads.
        """
        floor = min(floor, self.length)
        keys = self._keys[..., floor:].flatten(0, 1)[None] if across_layers else self._keys[..., floor:]
        wanted = min(total - floor * keys.shape[1], keys[0].numel())
        if wanted <= 0:
            return self.by_layer([floor] * self.layers)
        return _best_by_head(keys, wanted).view(self.layers, self.heads) + floor

    def leaders(self, kept: np.ndarray, total: int) -> Tensor:
        """Returns `[layers, cache heads]`: how many of the model's `total` best entries lie in each head, among those
        that are left when each head keeps its best `kept`.
        """
        if not total:
            return self.by_layer([0] * self.layers)
        keys = self._keys[..., : int(kept.max())]
        evicted = torch.arange(keys.shape[2], device=self.device) >= upload(kept, self.device)[..., None]
        return _best_by_head(keys.masked_fill(evicted, EMPTY).flatten(0, 1)[None], total).view(kept.shape)

    def evict_blocks(self, cache_size: int) -> Tensor:
        """Returns `[layers, cache heads]`: the counts that are left when the cheapest blocks of all layers and heads
        are evicted, until the budget is met. This is KV-Compress's rule.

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
        """Returns `[layers, cache heads]`: the counts nearest to `counts` that fill whole blocks, and as many in all as
        `cache_size` entries in every head would.
        """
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
