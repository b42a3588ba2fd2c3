"""One decoding step of the batch. It waits for the device a fixed number of times."""

import dataclasses
from collections.abc import Iterator

import torch
from torch import Tensor

from kvc.cache.batch import CacheBatch, Demand, Feed
from kvc.kernels.transfer import upload
from kvc.model.graphs import Stepper
from kvc.model.runner import ModelRunner
from kvc.scheduler.cell import Role
from kvc.scheduler.sampling import choose_tokens, divergence, not_finite
from kvc.scheduler.sequence import Sequence
from kvc.shape import BLOCK_SIZE, KNOWN_TOKENS_PER_STEP


def plan_feeds(sequences: list[Sequence]) -> list[Feed]:
    share = KNOWN_TOKENS_PER_STEP // max(sum(len(sequence.unfed) > 1 for sequence in sequences), 1)
    return [sequence.feed(max(share, 1)) for sequence in sequences]


def by_part(feeds: list[Feed]) -> Iterator[list[Feed]]:
    """The layers that methods do not see gain no scores."""
    yield feeds
    yield [dataclasses.replace(feed, score_power=0) for feed in feeds]


def decode(
    stepper: Stepper, batches: list[CacheBatch], sequences: list[Sequence], feeds: list[Feed], demands: list[Demand]
) -> None:
    runner = stepper.runner
    sampled: list[tuple[Sequence, int]] = []  # each with its row of the step
    recorded: list[tuple[Sequence, int]] = []  # whose queries are wanted
    probed: list[tuple[Sequence, int, Tensor]] = []
    end = 0
    for sequence, feed in zip(sequences, feeds, strict=True):
        end += len(feed.token_ids)
        sequence.advance(len(feed.token_ids))
        if sequence.latest_queries.maxlen or sequence.role is Role.DRAFT:
            recorded.append((sequence, end - 1))
        if sequence.role is Role.PROBE:
            # The last fed tokens are those at which the full cache chose a token.
            compared = len(sequence.hidden) - len(sequence.unfed)
            for index in range(max(compared - len(feed.token_ids), 0), compared):
                probed.append((sequence, end - compared + index, sequence.hidden[index]))
        elif not sequence.unfed:
            sampled.append((sequence, end - 1))

    steps = [batch.append(fed, demand) for batch, fed, demand in zip(batches, by_part(feeds), demands, strict=False)]
    result = stepper.step(batches, feeds, steps, records_queries=bool(recorded))
    for sequence in sequences:
        sequence.note_peak()
    for batch in (batch for batch in batches if batch.shape.sliding_window):
        dropped = batch.shape.dropped
        batch.slide([(dropped(f.position + len(f.token_ids)) - dropped(f.position)) // BLOCK_SIZE for f in feeds])
    if recorded:
        seen, rows = slice(runner.shape.seen.layers), upload([row for _, row in recorded], result.hidden.device)
        queries, keys = result.queries[seen, rows], result.keys[seen, rows]
        for index, (sequence, _) in enumerate(recorded):
            sequence.latest_queries.append(queries[:, index])
            if sequence.role is Role.DRAFT:
                sequence.queries.append(queries[:, index])
                sequence.keys.append(keys[:, index])
    if sampled:
        _sample(runner, [sequence for sequence, _ in sampled], _rows(result.hidden, [row for _, row in sampled]))
    if probed:
        reference = runner.logits(torch.stack([state for _, _, state in probed]))
        logits = runner.logits(_rows(result.hidden, [row for _, row, _ in probed]))
        for (sequence, _, _), (kl, agrees) in zip(probed, divergence(reference, logits), strict=True):
            assert sequence.reply.step_kl is not None
            sequence.reply.step_kl.append(kl)
            sequence.reply.agreements += int(agrees)
            if not kl < torch.inf:
                sequence.error = not_finite()


def _sample(runner: ModelRunner, sequences: list[Sequence], hidden: Tensor) -> None:
    if references := [row for row, sequence in enumerate(sequences) if sequence.is_reference]:
        for row, state in zip(references, hidden[upload(references, hidden.device)], strict=True):
            sequences[row].hidden.append(state)  # far smaller than its logits
    tokens = choose_tokens(runner.logits(hidden), [sequence.draw() for sequence in sequences])
    for sequence, token in zip(sequences, tokens, strict=True):
        if token < 0:
            sequence.error = not_finite()
        else:
            sequence.accept(token)


def _rows(hidden: Tensor, rows: list[int]) -> Tensor:
    return hidden if len(rows) == len(hidden) else hidden[upload(rows, hidden.device)]
