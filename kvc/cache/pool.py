"""The blocks that all sequences, layers and heads share."""

import numpy as np
import torch
from torch import Tensor

from kvc.shape import BLOCK_SIZE


def large_empty(elements: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """On a CPU, NumPy asks the system for huge pages and torch does not. Scattered reads gain from them."""
    if device.type != "cpu":
        return torch.empty(elements, dtype=dtype, device=device)
    memory = torch.from_numpy(np.empty(elements * dtype.itemsize + 64, dtype=np.uint8))
    return memory[-memory.data_ptr() % 64 :][: elements * dtype.itemsize].view(dtype)  # whole cache lines


class BlockPool:
    """A slot is `block * BLOCK_SIZE + offset`. Empty slots hold arbitrary bits, NaN among them.

    Slot -1 belongs to no block, and takes what padding writes.
    """

    def __init__(self, blocks: int, head_dim: int, dtype: torch.dtype, device: torch.device) -> None:
        self.size = blocks
        self.device = device
        self.keys = large_empty((blocks * BLOCK_SIZE + 1) * head_dim, dtype, device).view(-1, head_dim)
        self.values = large_empty((blocks * BLOCK_SIZE + 1) * head_dim, dtype, device).view(-1, head_dim)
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
        """A view, which holds until the next `release`."""
        if count > self.free:
            raise RuntimeError(f"the scheduler asked for {count} blocks with {self.free} free")
        self.used += count
        return self._stack[self.used - count : self.used]

    def release(self, blocks: Tensor) -> None:
        self.used -= len(blocks)
        self._stack[self.used : self.used + len(blocks)] = blocks
