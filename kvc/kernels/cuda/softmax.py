"""The parts of a running softmax that the attention kernels share."""

import triton
import triton.language as tl


@triton.jit
def capped(logits, cap):
    """cap * tanh(logits / cap), or the logits themselves where `cap` is 0."""
    if cap > 0:
        e = tl.exp(-2 * tl.abs(logits) / cap)
        logits = tl.where(logits < 0, -cap, cap) * (1 - e) / (1 + e)
    return logits


@triton.jit
def absorbed(logits, largest, total):
    """Takes in logits [rows, n]. Gives their weights, the factor for what came before, and the new state."""
    new_largest = tl.maximum(largest, tl.max(logits, 1))
    shrink, weights = tl.exp(largest - new_largest), tl.exp(logits - new_largest[:, None])
    return weights, shrink, new_largest, total * shrink + tl.sum(weights, 1)
