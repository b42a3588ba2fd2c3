"""The batch of running operations, and its step, which waits for the device a fixed number of times."""

import dataclasses
from collections.abc import Sequence

from kvc.cache.batch import CacheBatch
from kvc.engine.feeding import Feeding, Generate, Watched, watch
from kvc.kernels.transfer import upload
from kvc.methods.skipping import Skipping
from kvc.model.graphs import Stepper
from kvc.model.runner import StepResult
from kvc.shape import BLOCK_SIZE, KNOWN_TOKENS_PER_STEP


def joined(running: Sequence[Feeding], batches: list[CacheBatch]) -> list[CacheBatch]:
    """A batch for each of the shape's parts: these, if they still serve."""
    members = list(zip(*(op.now.caches for op in running), strict=True))
    if batches and all(map(CacheBatch.joins, batches, members)):
        return batches
    return list(map(CacheBatch, members, running[0].shape.parts))


class Step:
    def __init__(self, running: Sequence[Feeding], batches: list[CacheBatch]) -> None:
        """Plans it. Nothing changes until it runs."""
        self.running, self.batches = running, batches
        share = KNOWN_TOKENS_PER_STEP // max(sum(op.unfed > 1 for op in running), 1)
        self.feeds = [op.feed(max(share, 1)) for op in running]
        # The layers that methods do not see gain no scores.
        self._by_part = [
            self.feeds,
            *([dataclasses.replace(f, score_power=0) for f in self.feeds] for _ in batches[1:]),
        ]
        self._demands = [batch.demand(feeds) for batch, feeds in zip(batches, self._by_part, strict=True)]
        self.new_blocks = [sum(counts) for counts in zip(*(d.new_blocks for d in self._demands), strict=True)]
        self._summaries = [op.now.summaries for op in running]
        for place, (summaries, feed) in enumerate(zip(self._summaries, self.feeds, strict=True)):
            if summaries:
                self.new_blocks[place] += summaries.growth(feed.position + len(feed.token_ids))

    def run(self, stepper: Stepper) -> None:
        steps = list(map(CacheBatch.append, self.batches, self._by_part, self._demands))
        skipping = None
        if any(self._summaries):
            skipping = Skipping(self._summaries, self.batches[0].caches, self.feeds, steps[0], stepper.runner.kernels)
            steps[0] = skipping.step
        watched: Watched = []
        recorded: Watched = []  # whose queries are wanted
        watched_rows, recorded_rows, end = [], [], 0
        for op, feed in zip(self.running, self.feeds, strict=True):
            count = len(feed.token_ids)
            op.advance(count)
            end += count
            queries = count if isinstance(op, Generate) and op.queries is not None else min(op.kept_queries, count)
            for index in range(max(op.first_watched, op.fed - count), op.fed):
                watched.append((op, index))
                watched_rows.append(end - op.fed + index)
            for index in range(op.fed - queries, op.fed):
                recorded.append((op, index))
                recorded_rows.append(end - op.fed + index)

        result = stepper.step(self.batches, self.feeds, steps, bool(recorded), skipping.hook if skipping else None)
        for op, feed in zip(self.running, self.feeds, strict=True):
            op.settle(len(feed.token_ids))
        for batch in (batch for batch in self.batches if batch.shape.sliding_window):
            dropped, spans = batch.shape.dropped, zip(self.running, self.feeds, strict=True)
            batch.slide([(dropped(op.position) - dropped(feed.position)) // BLOCK_SIZE for op, feed in spans])
        if recorded:
            _record(recorded, recorded_rows, result, stepper.runner.shape.seen.layers)
        watch(stepper.runner, watched, result.hidden, watched_rows)
        for place, error in skipping.errors().items() if skipping else ():
            self.running[place].error = error


def _record(recorded: Watched, rows: list[int], result: StepResult, layers: int) -> None:
    places = upload(rows, result.hidden.device)
    queries, keys = result.queries[:layers, places].unbind(1), result.keys[:layers, places].unbind(1)
    for (op, index), query, key in zip(recorded, queries, keys, strict=True):
        if count := op.kept_queries:
            op.now.queries = [*op.now.queries, query][-count:]
        else:
            op.queries[index] = query, key
