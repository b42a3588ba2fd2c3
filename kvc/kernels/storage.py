"""The tensors that hold the cache."""

import numpy as np
import torch
from torch import Tensor

from kvc.kernels.hadamard import rotation_matrix
from kvc.kernels.transfer import upload
from kvc.shape import BLOCK_SIZE


def large_empty(elements: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """On a CPU, NumPy asks the system for huge pages and torch does not. Scattered reads gain from them."""
    if device.type != "cpu":
        return torch.empty(elements, dtype=dtype, device=device)
    # The C++ kernels may load a whole vector at the very last entry.
    memory = torch.from_numpy(np.empty(elements * dtype.itemsize + 128, dtype=np.uint8))
    return memory[-memory.data_ptr() % 64 :][: elements * dtype.itemsize].view(dtype)  # whole cache lines


def blocks_of(rows: Tensor, blocks: Tensor) -> Tensor:
    """[..., BLOCK_SIZE, head_dim]: copies of these blocks of a pool's keys or values."""
    by_block = rows[:-1].unflatten(0, (-1, BLOCK_SIZE))
    return by_block.index_select(0, blocks.flatten()).unflatten(0, blocks.shape)


class Storage:
    """A slot is `block * BLOCK_SIZE + offset`. Empty slots hold arbitrary bits, NaN among them.

    Slot -1 belongs to no block, and takes what padding writes.
    """

    def __init__(
        self, blocks: int, head_dim: int, dtype: torch.dtype, device: torch.device, narrow_scores: int = 0
    ) -> None:
        """`narrow_scores` is the most narrow entries of a block that gain scores while they are read."""
        self.size = blocks
        self.device = device
        memory = large_empty(2 * (blocks * BLOCK_SIZE + 1) * head_dim, dtype, device)
        self.keys, self.values = memory.view(2, -1, head_dim)
        self.words = memory.view(torch.int32)  # the same memory, as narrow entries use it
        self.rotation = upload(rotation_matrix(head_dim), device, torch.float32)  # of tiered entries
        # Kept up only for sequences that are compressed while they decode.
        self.scores = torch.empty(blocks * BLOCK_SIZE, dtype=torch.float32, device=device)
        self.positions = torch.empty(blocks * BLOCK_SIZE, dtype=torch.int32, device=device)
        self.narrow_scores = torch.empty(blocks, narrow_scores, dtype=torch.float32, device=device)
