"""The rotation that spreads a vector's large channels over all of them."""

import functools
import math

import numpy as np
import torch


@functools.cache
def rotation_matrix(dim: int) -> np.ndarray:
    """Orthogonal, for x @ it: Hadamard's, with fixed signs. An odd factor of `dim` is mixed by Hartley's matrix."""
    odd = dim // (dim & -dim)
    angles = 2 * math.pi / odd * np.outer(np.arange(odd), np.arange(odd))
    matrix = np.cos(angles) + np.sin(angles)
    while len(matrix) < dim:
        matrix = np.block([[matrix, matrix], [matrix, -matrix]])
    signs = torch.randint(2, (dim, 1), generator=torch.Generator().manual_seed(0), device="cpu").numpy() * 2 - 1
    return (matrix * signs / math.sqrt(dim)).astype(np.float32)
