"""From a reply that has ended to what the caller gets."""

from collections.abc import Iterator

from kvc.request import Failure, Output
from kvc.scheduler.cell import Reply
from kvc.shape import ModelShape


def outputs(reply: Reply, resumed: Reply | None, shape: ModelShape, itemsize: int) -> Iterator[Output]:
    """`resumed` is the same reply before it was first preempted."""
    request, cell, block_bytes = reply.question.request, (resumed or reply).cell, shape.block_bytes(itemsize)
    for index in reply.indices:
        blocks, peak = cell.kv_blocks, reply.peak_blocks
        if cell.method is None:  # all cells that keep everything decode as one, and each is charged its own layout
            layout = method.layout if (method := request.methods[index]) else "grouped"
            fed = len(request.question_ids) + len(reply.token_ids) - 1
            blocks, peak = (shape.blocks(len(request.token_ids) + more, layout) for more in (0, fed))
        output = Output(request, index, list(reply.token_ids), blocks * block_bytes)
        output.sample, output.peak_kv_bytes = reply.sample, peak * block_bytes
        if reply.step_kl is not None:
            output.step_kl = list(reply.step_kl)
            output.top1_agreement = reply.agreements / len(reply.step_kl) if reply.step_kl else 1.0
        yield output


def failures(reply: Reply, error: Exception) -> list[Failure]:
    return [Failure(reply.question.request, index, error, reply.sample) for index in reply.indices]
