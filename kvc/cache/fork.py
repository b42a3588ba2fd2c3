"""Makes compressed caches from a prefilled one: as copies, or in its place."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kvc.cache.selection import Selection
from kvc.cache.tables import SequenceCache, allocate_caches, ragged_range, row_runs
from kvc.kernels.interface import Kernels
from kvc.kernels.products import joined
from kvc.kernels.transfer import upload


def fork(source: SequenceCache, selections: Sequence[Selection], kernels: Kernels) -> list[SequenceCache]:
    """A copy of each selection. The launches do not depend on how many there are."""
    pool, counts = source.pool, [selection.counts for selection in selections]
    caches, together = allocate_caches(pool, counts, counts)
    source_rows = np.concatenate([np.arange(n.size) // (n.shape[1] // source.heads) for n in counts])
    source_starts = source.starts[upload(source_rows, pool.device)]
    positions, scores = joined([selection.positions for selection in selections]), None
    if any(selection.scores is not None for selection in selections):  # nothing reads the others' scores
        scores = joined([s.positions.view(torch.float32) if s.scores is None else s.scores for s in selections])
    for run, part in row_runs(np.concatenate([n.flatten() for n in counts])):
        rows, places = ragged_range(together.lengths[run], part.stop - part.start)
        slots = together.slots_from(together.starts[run][rows], places)
        origins = source.slots_from(source_starts[run][rows], positions[part])
        kernels.copy_rows(pool.keys, pool.values, origins, pool, slots)
        _label(source, slots, positions, scores, part)
    return caches


def compress_in_place(source: SequenceCache, selection: Selection, kernels: Kernels) -> SequenceCache:
    """Like `fork`, but in the blocks of `source`, which must have the same heads."""
    pool, counts = source.pool, selection.counts.flatten()
    lengths = upload(counts, pool.device)
    for run, part in row_runs(counts):
        rows, places = ragged_range(lengths[run], part.stop - part.start)
        starts = source.starts[run][rows]
        slots = source.slots_from(starts, places)  # an entry that stays is copied onto itself
        kernels.copy_rows(pool.keys, pool.values, source.slots_from(starts, selection.positions[part]), pool, slots)
        _label(source, slots, selection.positions, selection.scores, part)
    source.cut(selection.counts)
    return source


def _label(cache: SequenceCache, slots: Tensor, positions: Tensor, scores: Tensor | None, part: slice) -> None:
    if scores is not None:
        cache.pool.scores[slots] = scores[part]
        cache.pool.positions[slots] = positions[part]
