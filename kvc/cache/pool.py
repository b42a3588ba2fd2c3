"""The blocks that all sequences, layers and heads share."""

import torch
from torch import Tensor

from kvc.shape import BLOCK_SIZE


class BlockPool:
    """A slot is `block * BLOCK_SIZE + offset`. Empty slots hold arbitrary bits, NaN among them."""

    def __init__(self, blocks: int, head_dim: int, dtype: torch.dtype, device: torch.device) -> None:
        self.size = blocks
        self.device = device
        self.keys = torch.empty(blocks * BLOCK_SIZE, head_dim, dtype=dtype, device=device)
        self.values = torch.empty_like(self.keys)
        # Kept up only for sequences that are compressed while they decode.
        self.scores = torch.empty(blocks * BLOCK_SIZE, dtype=torch.float32, device=device)
        self.positions = torch.empty(blocks * BLOCK_SIZE, dtype=torch.int32, device=device)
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
        if count > self.free:
            raise RuntimeError(f"the scheduler asked for {count} blocks with {self.free} free")
        self.used += count
        return self._stack[self.used - count : self.used].clone()

    def release(self, blocks: Tensor) -> None:
        self.used -= len(blocks)
        self._stack[self.used : self.used + len(blocks)] = blocks
