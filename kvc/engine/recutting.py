"""Compressing a cache that was compressed before: score what it holds, `allocate`, and compact."""

from __future__ import annotations

import torch

from kvc.cache.batch import CacheBatch
from kvc.cache.branching import Branch
from kvc.cache.eviction import evict
from kvc.cache.rebuilding import Labels, Reading, labels_of
from kvc.cache.selection import Selection, blocks_at_16_bits
from kvc.engine.feeding import Extend, Feeding
from kvc.engine.rounds import eviction, surplus
from kvc.engine.scoring import held_of
from kvc.engine.snapshot import Snapshot
from kvc.errors import KVCError
from kvc.kernels.transfer import upload
from kvc.methods.checks import checked_join, nan_scores
from kvc.methods.compression import Compression
from kvc.methods.ranking import Ranking
from kvc.model.runner import ModelRunner
from kvc.shape import ModelShape


class Recompress(Extend):
    """The second compression of a context: it feeds any token that is left, and is then cut to the new budget."""

    def __init__(self, shape: ModelShape, source: Snapshot, target: Compression) -> None:
        super().__init__(shape, source, ())
        self.target = target

    def snapshot(self) -> Snapshot:
        return Snapshot(self, self.source.length, self.target)

    def branches(self, consumes: bool) -> list[Branch]:
        seen, *windows = super().branches(consumes)
        owns_all = seen.how == "take" and not seen.source.lender
        return [seen if owns_all else Branch(seen.source, "copy", self.room), *windows]

    def end(self, runner: ModelRunner) -> None:
        if not self.target.evicts_blocks:
            recut(self, self.target, runner)
        elif surplus(self, self.target) > 0:
            evict(CacheBatch(self.now.caches[:1], self.shape.seen), [eviction(self, self.target, 0)], runner.kernels)
        self.now.last_round = self.position

    def describe(self, output: Snapshot) -> None:
        super().describe(output)
        output.compressed_size = output.peak = output.size


def recut(op: Feeding, compression: Compression, runner: ModelRunner) -> None:
    """Cuts its cache back to the budget, and narrows the wide entries that survive. It waits for the device once."""
    now, form, budget = op.now, compression.form, compression.budget
    before, fed = labels_of(now.kept) if isinstance(now.kept, Selection) else now.kept, op.position - now.last_cut
    assert before is not None
    counts = before.counts + fed
    blocks, allowed = (blocks_at_16_bits(n, form) for n in (counts, 0 * counts + budget))
    over = counts.sum() > budget * counts.size or blocks > allowed
    if not (over and (fed or compression is not op.compression)) and not (form and fed):
        return
    reading = Reading(now.caches[0], before, now.last_cut, fed, bool(op.triggers and op.triggers.power))
    labels = reading.labels
    indices = torch.arange(labels.positions.shape[2], device=runner.device).expand_as(labels.positions)
    try:
        if over:
            labels, indices = _survivors(op, compression, reading, runner)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # a method can be anyone's code
        op.error = error
        return
    now.caches[0] = reading.keep(labels, indices, op.room - op.fed)
    now.kept, now.last_cut = labels, op.position


def _survivors(
    op: Feeding, compression: Compression, reading: Reading, runner: ModelRunner
) -> tuple[Labels, torch.Tensor]:
    method, held = compression.method, reading.labels
    queries, parts = torch.stack(list(op.now.queries), dim=1) if op.now.queries else None, []
    sizes = {"length": op.position, "prompt_length": op.now.prompt_length, "budget": compression.budget}
    for run in held.runs(runner.shape.head_dim):
        keys, values = reading.entries(run)
        own = held_of(runner, run, keys, values, held.of(run), queries, **sizes)
        parts.append(method.rescore(own.carrying(op.now.carried, method.runs_outside_code)))
        if parts[-1].shape != (expected := held.positions[run].shape):
            raise KVCError(f"{type(method).__name__}.rescore gave {tuple(parts[-1].shape)}, not {tuple(expected)}.")
    scores = checked_join(method, torch.cat(parts).float()).masked_fill(held.positions < 0, -torch.inf)
    ranking = Ranking(scores, method.protected())
    allotted = compression.allocate(ranking, runner.shape)
    has_nan, wanted = torch.stack([scores.isnan().any(-1).long(), allotted]).numpy(force=True)
    if has_nan.any():
        raise nan_scores(method, "rescore", has_nan, runner.shape)
    counts = wanted.clip(max(ranking.protected, 1), None).clip(None, held.counts)
    best = ranking.best(int(counts.max())).long()
    unkept = torch.arange(best.shape[2], device=best.device) >= upload(counts, best.device)[..., None]
    indices = best.masked_fill(unkept, -1).sort(-1).values
    positions = held.positions.gather(2, indices.clamp(min=0)).masked_fill(indices < 0, -1)
    return Labels(counts, positions, scores.gather(2, indices.clamp(min=0))), indices
