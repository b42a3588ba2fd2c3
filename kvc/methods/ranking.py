"""Each head's entries in order of merit, and the ways to share a budget among heads."""

import torch
from torch import Tensor
from torch.nn import functional

from kvc.cache.order import key_positions, rank_keys
from kvc.errors import KVCError
from kvc.shape import BLOCK_SIZE, blocks_for


def require_pooling(size: int) -> None:
    if not isinstance(size, int) or size < 1 or size % 2 == 0:
        raise KVCError(f"pooling must be an odd number, not {size!r}. 1 turns it off.")


def max_pool(scores: Tensor, size: int) -> Tensor:
    """The maximum over `size` neighbours along the last axis of [heads, n]: centred, clipped at the ends."""
    require_pooling(size)
    return scores if size == 1 else functional.max_pool1d(scores, size, stride=1, padding=size // 2)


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
        for layer in range(self.layers):  # a sort takes several times the memory of its input
            self._keys[layer] = rank_keys(scores[layer], positions, is_protected).sort(descending=True).values

    def best(self, count: int) -> Tensor:
        """The positions of each head's best entries, as [layers, heads, count]."""
        return key_positions(self._keys[..., :count]).int()

    def layer_shares(self, layer: int, total: int) -> Tensor:
        """[heads]: how many of the layer's `total` best unprotected entries lie in each head."""
        keys = self._keys[layer, :, self.protected : self.protected + total]
        total = min(total, keys.numel())
        if total == 0:
            return keys.new_zeros(self.heads)
        threshold = keys.flatten().kthvalue(keys.numel() - total + 1).values
        above, level = (keys > threshold).sum(1), (keys == threshold).sum(1)
        return above + level * (level.cumsum(0) <= total - above.sum())

    def evict_blocks(self, cache_size: int) -> Tensor:
        """[layers, heads]: the entries left when the cheapest blocks of all layers and heads are evicted.

        A block's worth of entries costs its largest score. The empty slots count among the cheapest.
        """
        costs = self._keys[..., ::BLOCK_SIZE].flatten()
        surplus = max(len(costs) - blocks_for(cache_size) * self.layers * self.heads, 0)
        kept = torch.ones_like(costs).index_fill_(0, costs.argsort(stable=True)[:surplus], 0)
        return (kept.view(self.layers, self.heads, -1).sum(-1) * BLOCK_SIZE).clamp(max=self.length)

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
