"""One prompt's prefill, and the choice of what each of its cells keeps."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from kvc.cache.pool import BlockPool
from kvc.cache.selection import Selection, select
from kvc.cache.tables import SequenceCache
from kvc.errors import KVCError
from kvc.kernels.statistics import AttentionSum
from kvc.methods.base import Method
from kvc.methods.prompt import Draft, Prompt
from kvc.methods.ranking import Ranking
from kvc.model.runner import ModelRunner
from kvc.request import Request
from kvc.scheduler.cell import Cell, Job, Role
from kvc.scheduler.sampling import greedy, not_finite


@dataclass
class Admission:
    """A request that waits for its prefill: all of it, or the cells of a preempted sequence."""

    request: Request
    indices: Sequence[int]
    generated: list[int] = field(default_factory=list)
    kv_blocks: dict[int, int] = field(default_factory=dict)  # by cell, as first compressed

    @property
    def length(self) -> int:
        return len(self.request.token_ids) + len(self.generated)


def compression_budget(method: Method | None, request: Request, length: int) -> int | None:
    """C, or None for a cell that will never evict anything."""
    budget = method.budget(len(request.token_ids)) if method else None
    if method is None or budget is None:
        return None
    longest = len(request.token_ids) + request.tokens_fed_after_prefill if method.triggers() else length
    return None if method.fits(longest, budget) else budget


class SharedPrefill:
    """`source` is the uncompressed cache. It lives until the last job has forked from it."""

    def __init__(self, admission: Admission, runner: ModelRunner, pool: BlockPool, charge_layout: bool) -> None:
        self.admission, self.request, self.runner, self.pool = admission, admission.request, runner, pool
        self.token_ids = [*map(int, self.request.token_ids), *admission.generated]
        self.length = admission.length
        self.room = self.request.tokens_fed_after_prefill - len(admission.generated)
        self.source: SequenceCache | None = None
        self.borrowed = False
        self.first_token: int | None = None
        self.reference: tuple[list[int], list[Tensor]] | None = None  # the full cache's answer and hidden states
        self._sums: dict[AttentionSum, Tensor] = {}
        self.cells = self._make_cells(charge_layout)
        self.jobs: list[Job] = []

    def run(self) -> None:
        """Prefills. A second run only restores the cache that a fork used up."""
        shape = self.runner.shape
        lengths = np.full((shape.layers, shape.kv_heads), self.length)
        self.source = SequenceCache.of(self.pool, lengths, lengths + self.room)
        if self.first_token is not None:
            self.runner.prefill(self.token_ids, self.source, (), len(self.request.token_ids))
            return
        wanted = dict.fromkeys(s for cell in self.cells if cell.method for s in cell.method.statistics())
        logits, self._sums = self.runner.prefill(
            self.token_ids, self.source, tuple(wanted), len(self.request.token_ids)
        )
        may_stop = self.request.stop_at_first_token or self.admission.generated
        [self.first_token] = greedy(logits[None], {} if may_stop else {0: self.request.stop_token_ids})
        if self.first_token < 0:
            raise not_finite()
        self.jobs = [job for cell in self.cells for job in self._make_jobs(cell)]

    def ready_jobs(self) -> list[Job]:
        return [
            job
            for job in self.jobs
            if len(job.cell.drafts) == job.after_drafts and (job.role is not Role.PROBE or self.reference)
        ]

    def choose(self) -> list[tuple[Cell, Exception]]:
        """Makes the selections that are due, and returns the cells whose method raised."""
        groups: dict[Hashable, list[tuple[Cell, Method]]] = {}
        for cell in self.cells:
            if cell.method and cell.open_jobs and cell.selection is None and not cell.failed:
                groups.setdefault(cell if cell.drafts else cell.method.ranking_key(), []).append((cell, cell.method))
        errors = [error for group in groups.values() for error in self._choose_together(group)]
        if all(cell.failed or len(cell.drafts) == cell.drafts_wanted for cell in self.cells):
            self._sums = {}
        return errors

    def add_draft(self, cell: Cell, token_ids: list[int], queries: Tensor, keys: Tensor) -> None:
        """`queries` and `keys` are the draft's own: [layers, tokens, heads, head_dim]."""

        def attention(statistic: AttentionSum) -> Tensor:
            shape = self.runner.shape
            sums = queries.new_empty(shape.layers, shape.query_heads, self.length, dtype=torch.float32)
            for layer, block in enumerate(self.runner.decoder.blocks):
                all_keys = torch.cat([self._read(self.pool.keys, layer), keys[layer]])
                by_key = self.runner.kernels.attention_sums(queries[layer], all_keys, block.scale, [statistic])
                sums[layer] = by_key[0, :, : self.length]
            return sums

        cell.drafts.append(Draft(token_ids, attention))
        cell.selection = None

    def release_if_unused(self) -> None:
        if self.source and not self.jobs and not self.borrowed:
            self.source.release()
            self.source = None

    def _make_cells(self, charge_layout: bool) -> list[Cell]:
        shape, whole, cells = self.runner.shape, Cell([]), []
        layouts = set()
        for index in self.admission.indices:
            method = self.request.methods[index]
            budget = compression_budget(method, self.request, self.length)
            if budget is not None:
                cells.append(Cell([index], method, budget))
                continue
            layout = method.layout if method else "grouped"
            layouts.add(layout)
            whole.indices.append(index)
            self.admission.kv_blocks.setdefault(index, shape.blocks(self.length, layout))
        # Repeated heads give the same tokens as grouped ones. Only throughput must pay for them.
        if charge_layout and layouts == {"repeated"} and not self.request.fidelity:
            counts = np.full((shape.layers, shape.query_heads), self.length)
            positions = torch.arange(self.length, dtype=torch.int32, device=self.pool.device)
            whole.selection = Selection(counts, positions.repeat(counts.size), None)
        return [whole, *cells] if whole.indices or self.request.fidelity else cells

    def _make_jobs(self, cell: Cell) -> list[Job]:
        jobs = []
        longest_draft = self.request.max_new_tokens - 1 - len(self.admission.generated)
        if cell.method and longest_draft and self.first_token not in self.request.stop_token_ids:
            lengths = cell.method.draft_lengths()
            jobs = [Job(cell, Role.DRAFT, min(n, longest_draft), turn) for turn, n in enumerate(lengths)]
        cell.drafts_wanted = len(jobs)
        probed = self.request.fidelity and cell.method is not None
        if not (probed and cell.indices[0] in self.request.fidelity_only):
            jobs.append(Job(cell, Role.ANSWER, self.room, cell.drafts_wanted))
        if probed:
            jobs.append(Job(cell, Role.PROBE, self.room, cell.drafts_wanted))
        cell.open_jobs = len(jobs)
        return jobs

    def _rank(self, method: Method, drafts: list[Draft]) -> Ranking:
        shape = self.runner.shape
        prompt = Prompt(
            shape,
            self.token_ids,
            self.pool.device,
            self._sums,
            lambda layer: self._read(self.pool.keys, layer),
            lambda layer: self._read(self.pool.values, layer),
            tuple(drafts),
        )
        scores, name = method.score(prompt), type(method).__name__
        expected = (shape.layers, shape.cache_heads(method.layout), self.length)
        if tuple(scores.shape) != expected:
            raise KVCError(f"{name}.score gave {tuple(scores.shape)}. The {method.layout} layout needs {expected}.")
        return Ranking(scores.to(self.pool.device, torch.float32), method.protected())

    def _choose_together(self, group: list[tuple[Cell, Method]]) -> list[tuple[Cell, Exception]]:
        """For the cells that share a ranking. It waits for the device once."""
        ranking, wanted, errors = None, {}, []
        for cell, method in group:
            try:
                ranking = ranking or self._rank(method, cell.drafts)
                counts = method.allocate(ranking, cell.budget).to(self.pool.device, torch.int64)
                if counts.shape != (ranking.layers, ranking.heads):
                    name = type(method).__name__
                    raise KVCError(f"{name}.allocate must give [layers, heads], not {tuple(counts.shape)}.")
                wanted[cell] = counts
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # a method can be anyone's code
                errors.append((cell, error))
        if ranking is None or not wanted:
            return errors
        has_nan, *read = torch.stack([ranking.scores.isnan().any(-1).long(), *wanted.values()]).numpy(force=True)
        if has_nan.any():
            message = "{}.score gave NaN. Mend the method, or try a wider precision."
            return errors + [(cell, KVCError(message.format(type(cell.method).__name__))) for cell in wanted]
        clipped = [counts.clip(max(ranking.protected, 1), self.length) for counts in read]
        scores = ranking.scores if any(cell.triggers for cell in wanted) else None
        for cell, selection in zip(wanted, select(ranking.positions, clipped, scores, self.pool.device), strict=True):
            cell.selection = selection
            if not self.admission.generated:
                self.admission.kv_blocks[cell.indices[0]] = selection.blocks
        return errors

    def _read(self, storage: Tensor, layer: int) -> Tensor:
        assert self.source is not None, "selections are made only while the prefill is held"
        return storage[self.source.prompt_slots(slice(layer, layer + 1 or None), self.length)[0]]
