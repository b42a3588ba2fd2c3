"""The blocks that all sequences, layers and heads share."""

import torch
from torch import Tensor

from kvc.kernels.storage import Storage
from kvc.shape import BLOCK_SIZE, ENTRIES_AT_ONCE, runs


class BlockPool(Storage):
    def __init__(
        self, blocks: int, head_dim: int, dtype: torch.dtype, device: torch.device, narrow_scores: int = 0
    ) -> None:
        super().__init__(blocks, head_dim, dtype, device, narrow_scores)
        # A stack: blocks freed last go out first, so a CPU touches no more pages than its peak needs.
        self._stack = torch.arange(blocks, dtype=torch.int32, device=device)
        self.used = 0

    def reset(self) -> None:
        """Takes every block back, after a run that was cut short."""
        self._stack = torch.arange(self.size, dtype=torch.int32, device=self.device)
        self.used = 0

    def enlarge(self, blocks: int) -> None:
        """Every block keeps its number and its contents."""
        larger = Storage(blocks, self.keys.shape[1], self.keys.dtype, self.device, self.narrow_scores.shape[1])
        if self.used:
            for name in ("keys", "values", "scores", "positions", "narrow_scores"):
                getattr(larger, name)[: len(getattr(self, name))] = getattr(self, name)
        added = torch.arange(self.size, blocks, dtype=torch.int32, device=self.device)
        vars(self).update(vars(larger), _stack=torch.cat([self._stack, added]))

    def hold_narrow_scores(self, per_block: int) -> None:
        """Makes room for the scores of blocks with so many entries. If they move, a CUDA graph of them is void."""
        if per_block > (scores := self.narrow_scores).shape[1]:
            self.narrow_scores = scores.new_empty(self.size, per_block)
            self.narrow_scores[:, : scores.shape[1]] = scores

    def copy_blocks(self, origins: Tensor, targets: Tensor) -> None:
        """With their scores and positions. Narrow entries' bits are copied as they are."""
        parts = (self.keys[:-1], self.values[:-1], self.scores, self.positions, self.narrow_scores)
        for run in runs(len(origins), BLOCK_SIZE * self.keys.shape[1], ENTRIES_AT_ONCE):
            for by_block in (part.view(self.size, -1).view(torch.int32) for part in parts if part.numel()):
                by_block[targets[run]] = by_block[origins[run]]

    @property
    def free(self) -> int:
        return self.size - self.used

    def free_blocks(self) -> Tensor:
        return self._stack[self.used :]

    def allocate(self, count: int) -> Tensor:
        """A view, which holds until the next `release`."""
        if count > self.free:
            raise RuntimeError(f"the scheduler asked for {count} blocks with {self.free} free")
        self.used += count
        return self._stack[self.used - count : self.used]

    def release(self, blocks: Tensor) -> None:
        self.used -= len(blocks)
        self._stack[self.used : self.used + len(blocks)] = blocks
