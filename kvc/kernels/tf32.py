"""Keeps float32 products in float32."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """TF32 rounds a product's inputs to 10 bits. NVIDIA's containers turn it on, and so do many training scripts."""
    matmul = torch.backends.cuda.matmul
    if matmul.fp32_precision != "tf32":
        yield
        return
    matmul.allow_tf32 = False  # sets torch's old switch and its new one, which must agree
    try:
        yield
    finally:
        matmul.allow_tf32 = True
