"""From a reply that has ended to what the caller gets."""

from collections.abc import Iterator

import torch

from kvc.request import Failure, Output
from kvc.scheduler.cell import Reply
from kvc.shape import ModelShape


def outputs(reply: Reply, resumed: Reply | None, shape: ModelShape, itemsize: int) -> Iterator[Output]:
    """`resumed` is the same reply before it was first preempted."""
    request, cell, block_bytes = reply.question.request, (resumed or reply).cell, shape.block_bytes(itemsize)
    length = len(request.token_ids)
    for index in reply.indices:
        layout = method.layout if (method := request.methods[index]) else "grouped"
        blocks, peak, peak_halves = cell.kv_blocks + shape.window_blocks(length), reply.peak_blocks, reply.peak_halves
        if cell.method is None:  # all cells that keep everything decode as one, and each is charged its own layout
            blocks = shape.whole_blocks(length, 0, layout)
            if layout == "repeated" or resumed:
                fed = len(request.question_ids) + len(reply.token_ids) - 1
                peak = peak_halves = shape.whole_blocks(length, fed, layout)
        halves = cell.kv_halves + shape.window_blocks(length) if cell.form else blocks
        output = Output(request, index, list(reply.token_ids), blocks * block_bytes)
        output.sample, output.peak_kv_bytes = reply.sample, peak * block_bytes
        output.at_16_bits = halves * shape.block_bytes(2), peak_halves * shape.block_bytes(2)
        if request.shows_kept:
            whole = torch.ones(shape.seen.layers, shape.cache_heads(layout), length, dtype=torch.bool, device="cpu")
            output.kept = whole if cell.kept is None else cell.kept[..., :length]
        if reply.step_kl is not None:
            output.step_kl = list(reply.step_kl)
            output.top1_agreement = reply.agreements / len(reply.step_kl) if reply.step_kl else 1.0
        yield output


def failures(reply: Reply, error: Exception) -> list[Failure]:
    return [Failure(reply.question.request, index, error, reply.sample) for index in reply.indices]
