"""One prompt's prefill, and the choice of what each of its cells keeps."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from functools import cached_property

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
from kvc.scheduler.admission import Admission
from kvc.scheduler.cell import Cell, Job, Role
from kvc.scheduler.sampling import choose_tokens, not_finite

_JOBS_IN_VIEW = 1024  # a prompt may have any number of questions, and a wave looks at this many jobs


class SharedPrefill:
    """`source` is the uncompressed cache. It lives until the last job has forked from it."""

    def __init__(self, admission: Admission, runner: ModelRunner, pool: BlockPool, charge_layout: bool) -> None:
        self.admission, self.runner, self.pool = admission, runner, pool
        self.token_ids = [*map(int, admission.request.token_ids), *admission.generated]
        self.length = admission.length
        self.source: SequenceCache | None = None
        self.borrowed = False
        self.first_token: int | None = None  # the likeliest, with which drafts begin
        self._sums: dict[AttentionSum, Tensor] = {}
        self.replies = admission.replies()
        self.cells = list(dict.fromkeys(reply.cell for reply in self.replies))
        self.jobs: dict[Job, None] = {}  # an ordered set
        if charge_layout:
            self._charge_repeated_heads()

    def run(self) -> None:
        """Prefills. A second run only restores the cache that a fork used up."""
        shape, given = self.runner.shape, len(self.admission.request.token_ids)
        lengths = np.full((shape.layers, shape.kv_heads), self.length)
        room = max((reply.question.room for reply in self.replies if reply.cell.method is None), default=0)
        self.source = SequenceCache.of(self.pool, lengths, lengths + room)
        if self.first_token is not None:
            self.runner.prefill(self.token_ids, self.source, (), given)
            return
        wanted = dict.fromkeys(s for cell in self.cells if cell.method for s in cell.method.statistics())
        logits, self._sums = self.runner.prefill(self.token_ids, self.source, tuple(wanted), given)
        self._choose_first_tokens(logits)
        self._make_jobs()

    def ready_jobs(self) -> list[Job]:
        return list(itertools.islice((job for job in self.jobs if job.is_ready), _JOBS_IN_VIEW))

    @cached_property
    def everything(self) -> Selection:
        """For a reply of the full cache while another is decoding in the prefill's own blocks."""
        return self._whole_selection(self.runner.shape.kv_heads)

    def choose(self) -> list[tuple[Cell, Exception]]:
        """Makes the selections that are due, and returns the cells whose method raised."""
        groups: dict[Hashable, list[tuple[Cell, Method]]] = {}
        for cell in self.cells:
            if cell.method and cell.open_replies and cell.selection is None:
                groups.setdefault(cell if cell.drafts else cell.method.ranking_key(), []).append((cell, cell.method))
        errors = [error for group in groups.values() for error in self._choose_together(group)]
        if all(len(cell.drafts) == len(cell.draft_lengths) for cell in self.cells):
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

    def _charge_repeated_heads(self) -> None:
        """They give the same tokens as grouped ones, so only throughput must pay for them."""
        whole = [reply for reply in self.replies if reply.cell.method is None]
        methods = [reply.question.request.methods[index] for reply in whole for index in reply.indices]
        if methods and all(m and m.layout == "repeated" for m in methods) and not any(r.is_reference for r in whole):
            whole[0].cell.selection = self._whole_selection(self.runner.shape.query_heads)

    def _whole_selection(self, heads: int) -> Selection:
        counts = np.full((self.runner.shape.layers, heads), self.length)
        positions = torch.arange(self.length, dtype=torch.int32, device=self.pool.device)
        return Selection(counts, positions.repeat(counts.size), None)

    def _choose_first_tokens(self, logits: Tensor) -> None:
        step, unasked = (
            len(self.admission.generated),
            [r for r in self.replies if not len(r.question.request.question_ids)],
        )
        likeliest = self.replies[0].question.draw(None, step)
        draws = {reply: reply.question.draw(reply.sample, step) for reply in unasked}
        distinct = {(draw.sampling, draw.key): draw for draw in (likeliest, *draws.values())}
        tokens = dict(zip(distinct, choose_tokens(logits.expand(len(distinct), -1), [*distinct.values()]), strict=True))
        self.first_token = tokens[likeliest.sampling, likeliest.key]
        if self.first_token < 0:
            raise not_finite()
        for reply, draw in draws.items():
            reply.first_token = tokens[draw.sampling, draw.key]

    def _make_jobs(self) -> None:
        drafted: set[Cell] = set()
        for reply in self.replies:
            cell, request = reply.cell, reply.question.request
            if self.first_token in request.stop_token_ids:
                cell.draft_lengths = ()
            drafts = () if cell in drafted else cell.draft_lengths
            drafted.add(cell)
            probed = request.fidelity and cell.method is not None and reply.sample == 0
            answered = not (probed and all(index in request.fidelity_only for index in reply.indices))
            roles = [Role.ANSWER] * answered + [Role.PROBE] * probed
            jobs = [Job(reply, Role.DRAFT, length, turn) for turn, length in enumerate(drafts)]
            jobs += [Job(reply, role, reply.question.room, len(cell.draft_lengths)) for role in roles]
            reply.open_jobs = len(roles)
            self.jobs |= dict.fromkeys(jobs)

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
            cell.kv_blocks = selection.blocks
        return errors

    def _read(self, storage: Tensor, layer: int) -> Tensor:
        assert self.source is not None, "selections are made only while the prefill is held"
        return storage[self.source.prompt_slots(slice(layer, layer + 1 or None), self.length)[0]]
