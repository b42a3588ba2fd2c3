"""Gives the jobs of one prefill caches of their own."""

import torch

from kvc.cache.fork import compress_in_place, fork
from kvc.cache.rebuilding import Labels, rebuild
from kvc.cache.selection import Selection
from kvc.cache.tables import SequenceCache
from kvc.scheduler.cell import Job, Role
from kvc.scheduler.prefill import SharedPrefill

Forked = tuple[list[SequenceCache], Labels | None] | Exception


def fork_jobs(prefill: SharedPrefill, jobs: dict[Job, Selection | None], last: Job | None) -> dict[Job, Forked]:
    """A job without a selection borrows the prefill's own cache, and `last` uses the prefill up."""
    source, kernels, windows = prefill.source, prefill.runner.kernels, prefill.windows
    assert source is not None
    copied = {job: kept for job, kept in jobs.items() if kept and job is not last and not _is_rebuilt(job)}
    rooms = [job.room for job in copied]
    caches = dict(zip(copied, fork(source, list(copied.values()), rooms, kernels), strict=True)) if copied else {}
    forked: dict[Job, Forked] = {}
    for job, selection in jobs.items():
        labels = None
        try:
            if selection is None:
                caches[job] = source
            elif _is_rebuilt(job) or (job is last and selection.counts.shape[1] != source.heads):
                rewrite = None if job.role is Role.DRAFT else prefill.scoring.rewriter(job.cell)
                caches[job], labels = rebuild(source, selection, job.room, rewrite, job is last)
            elif job is last:
                caches[job] = compress_in_place(source, selection, job.room, kernels)
            forked[job] = [caches[job]], labels
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a rewrite can be anyone's code
            if not job.cell.is_rewritten:
                raise
            forked[job] = error
        if job is last and selection:
            if caches.get(job) is not source:
                source.release()
            prefill.source = None
    if windows:
        started = {job: found[0] for job, found in forked.items() if not isinstance(found, Exception)}
        takes = last if prefill.source is None or not prefill.jobs else None
        if others := [job for job in started if job is not takes]:
            copies = fork(windows, [prefill.whole_window] * len(others), [job.room for job in others], kernels)
            for job, copy in zip(others, copies, strict=True):
                started[job].append(copy)
        if takes is not None:
            started[takes].append(windows) if takes in started else windows.release()
            prefill.windows = None
    return forked


def _is_rebuilt(job: Job) -> bool:
    cell = job.cell
    return bool(cell.form) or (job.role is not Role.DRAFT and (cell.is_recut or cell.is_rewritten))
