"""The operation that makes a smaller context of a prefilled one."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from kvc.cache.branching import Branch, branch
from kvc.cache.fork import compress_in_place, fork
from kvc.cache.rebuilding import rebuild
from kvc.cache.selection import Selection
from kvc.cache.tables import SequenceCache
from kvc.engine.feeding import Generate
from kvc.engine.scoring import Choice
from kvc.engine.snapshot import Operation, Resident, Snapshot, growth
from kvc.kernels.interface import Kernels
from kvc.methods.compression import Compression
from kvc.methods.summaries import ReadPlan, Summaries
from kvc.shape import ModelShape


class Compress(Operation):
    """It chooses once. A replay copies the same entries, whatever the method would say then."""

    source: Snapshot

    def __init__(
        self, shape: ModelShape, source: Snapshot, compression: Compression, drafts: Sequence[Generate] = ()
    ) -> None:
        """The method is shown the queries of the `drafts`."""
        super().__init__(shape, source, drafts)
        self.compression, self.choice, self._drafts = compression, Choice(compression), drafts
        self.read_plan: ReadPlan | None = None  # once it has chosen

    def snapshot(self) -> Snapshot:
        return Snapshot(self, self.source.fed, self.compression)

    def token_ids(self) -> Sequence[int]:
        return ()

    @property
    def selection(self) -> Selection:
        assert self.choice.selection is not None
        return self.choice.selection

    def blocks(self, consumes: bool, room: int) -> int:
        seen, *windows = self.start_from.caches
        slots = self.selection.slots
        needed = self.selection.blocks + growth(slots, room, self.shape.seen, self.compression)
        for cache, part in zip(windows, self.shape.parts[1:], strict=True):
            needed += Branch.of(cache, consumes).new_blocks + growth(cache.host_lengths(), room, part)
        needed += self.read_plan.summary_blocks(self.source.fed + room) if self.read_plan else 0
        if self._shares:
            return needed - seen.blocks + Branch.of(seen, consumes).new_blocks
        return max(needed - seen.blocks, 0) if self._takes_over(consumes) else needed

    def _takes_over(self, consumes: bool) -> bool:
        return consumes and not self.start_from.caches[0].borrowers

    @property
    def _shares(self) -> bool:
        """It only adds summaries to its source's blocks."""
        same_heads = self.selection.counts.shape[1] == self.shape.kv_heads
        return self.compression.reads and self.compression.keeps_all and same_heads and not self._is_rebuilt

    @property
    def _is_rebuilt(self) -> bool:
        compression = self.compression
        recuts = compression.triggers and not compression.evicts_blocks
        needs_order = compression.reads and not compression.keeps_all
        return bool(compression.form or compression.coder or compression.rewrites or recuts or needs_order)

    def _start(self, consumes: bool, cache: SequenceCache | None, kernels: Kernels) -> None:
        """`cache` is its fork, if it is a plain one."""
        source, compression, length = self.start_from, self.compression, self.source.fed
        seen, scoring, made = source.caches[0], source.scoring, Resident([], source.state, None, None, length, length)
        assert scoring is not None
        if compression.form and compression.triggers and compression.triggers.power:
            seen.pool.hold_narrow_scores(compression.form.per_block)
        labels = None
        if self._shares:
            [cache] = branch([Branch.of(seen, consumes)])
        elif cache is None and (self._is_rebuilt or self.selection.counts.shape[1] != seen.heads):
            rewrite = scoring.rewriter(self.choice) if compression.rewrites else None
            cache, labels = rebuild(seen, self.selection, rewrite, self._takes_over(consumes), compression.coder)
        elif cache is None:
            [cache] = branch([Branch(compress_in_place(seen, self.selection, kernels), "take")])
        if compression.can_recut:
            latest = scoring.latest_queries(compression.method)
            made.kept, made.queries = labels or self.selection, () if latest is None else latest.unbind(1)
            made.prompt_length, made.carried = length, self.choice.carried
            made.last_round = compression.first_round(length)
        made.caches, self.resident = [cache], made
        if self.read_plan:
            made.summaries = Summaries.of(self.read_plan, cache, length)


def choose(snapshot: Snapshot) -> None:
    """For all that are ready to compress it, since those with equal scores share one sort."""
    assert snapshot.resident is not None and snapshot.resident.scoring is not None
    ready = [op for op in snapshot.users if isinstance(op, Compress) and all(a.done for a in op.awaits)]
    due = [op for op in ready if not (op.choice.selection or op.error or any(a.error for a in op.awaits))]
    for op in due:
        op.choice.drafts = [draft.record() for draft in op._drafts if draft.queries]
    snapshot.resident.scoring.choose([op.choice for op in due])
    for op in due:
        op.error, op.awaits, op._drafts = op.choice.error, (), ()
        if not op.compression.rewrites:
            op.choice.drafts = ()
        try:
            op.read_plan = (
                None if op.error else ReadPlan.of(op.compression, snapshot.fed - op.selection.counts, op.shape)
            )
        except Exception as error:  # a method can be anyone's code
            op.error = error


def start_compressions(wave: dict[Compress, bool], kernels: Kernels) -> None:
    """Beside each is whether it consumes its source. Any number of plain forks take the same launches."""
    by_source: dict[Snapshot, list[Compress]] = {}
    for op in (op for op, consumes in wave.items() if not (op._is_rebuilt or op._shares or op._takes_over(consumes))):
        by_source.setdefault(op.source, []).append(op)
    copies: dict[Compress, SequenceCache] = {}
    for ops in by_source.values():
        copies |= zip(ops, fork(ops[0].start_from.caches[0], [op.selection for op in ops], kernels), strict=True)
    for op, consumes in wave.items():
        try:
            op._start(consumes, copies.get(op), kernels)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a rewrite, a codec or a summary can be anyone's code
            if not (op.compression.rewrites or op.compression.coder or op.compression.reads):
                raise
            op.error = error
    windows = [(op, op.resident, cache) for op in wave if op.resident for cache in op.start_from.caches[1:]]
    branches = branch([Branch.of(cache, wave[op]) for op, _, cache in windows])
    for (_, resident, _), cache in zip(windows, branches, strict=True):
        resident.caches.append(cache)
