"""The blocks that all sequences, layers and heads share."""

import torch
from torch import Tensor

from kvc.kernels.storage import Storage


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
