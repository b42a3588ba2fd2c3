"""A trigger of a sequence whose method rescores what it holds, or whose entries are narrow."""

import torch

from kvc.cache.rebuilding import Labels, Reading
from kvc.cache.selection import blocks_at_16_bits
from kvc.errors import KVCError
from kvc.kernels.transfer import upload
from kvc.methods.checks import nan_scores
from kvc.methods.ranking import Ranking
from kvc.model.runner import ModelRunner
from kvc.scheduler.scoring import allocated, held_of
from kvc.scheduler.sequence import Sequence


def recut(sequence: Sequence, runner: ModelRunner) -> None:
    """Cuts its cache back to the budget, and narrows the wide entries that survive. It waits for the device once."""
    cell, before, fed = sequence.cell, sequence.labels, sequence.position - sequence.last_cut
    assert before is not None and sequence.triggers is not None
    counts = before.counts + fed
    blocks, allowed = (blocks_at_16_bits(n, cell.form) for n in (counts, 0 * counts + cell.budget))
    over = counts.sum() > cell.budget * counts.size or blocks > allowed
    if not fed or not (over or cell.form):
        return
    reading = Reading(sequence.cache, before, sequence.last_cut, fed, sequence.triggers.power > 0)
    labels = reading.labels
    indices = torch.arange(labels.positions.shape[2], device=runner.device).expand_as(labels.positions)
    if over:
        labels, indices = _survivors(sequence, reading, runner)
    room = sequence.job.room - (sequence.position - sequence.prefill.length)
    sequence.caches[0] = reading.keep(labels, indices, room)
    sequence.labels, sequence.last_cut = labels, sequence.position


def _survivors(sequence: Sequence, reading: Reading, runner: ModelRunner) -> tuple[Labels, torch.Tensor]:
    method, held = sequence.cell.method, reading.labels
    assert method is not None
    queries, parts = torch.stack(list(sequence.latest_queries), dim=1) if sequence.latest_queries else None, []
    for run in held.runs(runner.shape.head_dim):
        parts.append(method.rescore(held_of(runner, run, *reading.entries(run), held.of(run), queries)))
        if parts[-1].shape != (expected := held.positions[run].shape):
            raise KVCError(f"{type(method).__name__}.rescore gave {tuple(parts[-1].shape)}, not {tuple(expected)}.")
    scores = torch.cat(parts).float().masked_fill(held.positions < 0, -torch.inf)
    ranking = Ranking(scores, method.protected())
    allotted = allocated(sequence.cell, ranking, runner.shape)
    has_nan, wanted = torch.stack([scores.isnan().any(-1).long(), allotted]).numpy(force=True)
    if has_nan.any():
        raise nan_scores(method, "rescore", has_nan, runner.shape)
    counts = wanted.clip(max(ranking.protected, 1), None).clip(None, held.counts)
    best = ranking.best(int(counts.max())).long()
    unkept = torch.arange(best.shape[2], device=best.device) >= upload(counts, best.device)[..., None]
    indices = best.masked_fill(unkept, -1).sort(-1).values
    positions = held.positions.gather(2, indices.clamp(min=0)).masked_fill(indices < 0, -1)
    return Labels(counts, positions, scores.gather(2, indices.clamp(min=0))), indices
