"""One prompt's prefill, and the jobs that fork from it."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np
from torch import Tensor

from kvc.cache.batch import Feed
from kvc.cache.pool import BlockPool
from kvc.cache.selection import Selection
from kvc.cache.tables import SequenceCache
from kvc.methods.prompt import ChatFrame
from kvc.model.runner import ModelRunner
from kvc.scheduler.admission import Admission, takes_long_rope
from kvc.scheduler.cell import Cell, Job, Role
from kvc.scheduler.sampling import choose_tokens, not_finite
from kvc.scheduler.scoring import Scoring

_JOBS_IN_VIEW = 1024  # a prompt may have any number of questions, and a wave looks at this many jobs


class SharedPrefill:
    """`caches` hold the uncompressed prompt, beside the shape's parts. They live until the last job has forked."""

    def __init__(
        self,
        admission: Admission,
        runner: ModelRunner,
        pool: BlockPool,
        charge_layout: bool,
        chat: Callable[[], ChatFrame],
    ) -> None:
        self.admission, self.runner, self.pool, self.length = admission, runner, pool, admission.length
        request, shape = admission.request, runner.shape
        self.least_rope_length = ((shape.rope_switch or 0) + 1) * takes_long_rope(request, shape)
        token_ids = [*map(int, request.token_ids), *admission.generated]
        self.feed = Feed(token_ids, 0, given=max(len(request.token_ids), self.least_rope_length))
        self.source: SequenceCache | None = None  # the layers that methods see
        self.windows: SequenceCache | None = None  # any others
        self.borrowed = False  # a reply of the full cache is decoding in `source`
        self.first_token: int | None = None  # the likeliest, with which drafts begin
        self.replies = admission.replies(shape, pool.keys.itemsize)
        self.cells = list(dict.fromkeys(reply.cell for reply in self.replies))
        self.scoring = Scoring(runner, self.feed, self.cells, lambda: request.chat or chat())
        self.jobs: dict[Job, None] = {}  # an ordered set
        if charge_layout:
            self._charge_repeated_heads()

    def run(self) -> None:
        """Prefills. A second run only restores the cache that a fork used up."""
        caches = []
        for index, part in enumerate(self.runner.shape.parts):
            lengths = np.full((part.layers, part.kv_heads), self.length - part.dropped(self.length))
            room = max((reply.question.room for reply in self.replies if index or reply.cell.method is None), default=0)
            caches.append(SequenceCache.of(self.pool, lengths, lengths + room))
        self.source, self.windows, self.scoring.caches = caches[0], caches[1] if caches[1:] else None, caches
        if self.first_token is not None:
            self.runner.prefill(self.feed, caches, ())
            return
        logits, self.scoring.sums = self.runner.prefill(self.feed, caches, self.scoring.wanted, self.scoring.observer)
        self._choose_first_tokens(logits)
        self._make_jobs()

    def ready_jobs(self) -> list[Job]:
        return list(itertools.islice((job for job in self.jobs if job.is_ready), _JOBS_IN_VIEW))

    def selection_for(self, job: Job) -> Selection | None:
        """None decodes in `source` itself: one job at a time, and none that frees its first blocks."""
        slides = self.runner.shape.seen.dropped(self.length + job.room) > 0
        return job.cell.selection or (self._everything if self.borrowed or slides else None)

    @cached_property
    def whole_window(self) -> Selection:
        return self._whole_selection(self.runner.shape.kv_heads, part=1)

    def choose(self) -> list[tuple[Cell, Exception]]:
        """Makes the selections that are due, and returns the cells whose method raised."""
        due = [cell for cell in self.cells if cell.method and cell.open_replies and cell.selection is None]
        errors = self.scoring.choose(due)
        if any(request.shows_kept for request in (self.admission.request, *self.admission.others)):
            for cell in due:
                cell.kept = cell.selection.mask(self.length) if cell.selection else None
        if all(len(cell.drafts) == len(cell.draft_lengths) and not cell.is_rewritten for cell in self.cells):
            self.scoring.forget()
        return errors

    def add_draft(self, cell: Cell, token_ids: list[int], queries: Tensor, keys: Tensor) -> None:
        cell.drafts.append(self.scoring.draft(token_ids, queries, keys))
        cell.selection = None

    def release_if_unused(self) -> None:
        if self.jobs:
            return
        self.scoring.forget()
        if self.windows:
            self.windows.release()
            self.windows = None
        if self.source and not self.borrowed:
            self.source.release()
            self.source = None

    @cached_property
    def _everything(self) -> Selection:
        return self._whole_selection(self.runner.shape.kv_heads)

    def _charge_repeated_heads(self) -> None:
        """They give the same tokens as grouped ones, so only throughput must pay for them."""
        whole = [reply for reply in self.replies if reply.cell.method is None]
        methods = [reply.question.request.methods[index] for reply in whole for index in reply.indices]
        if methods and all(m and m.layout == "repeated" for m in methods) and not any(r.is_reference for r in whole):
            whole[0].cell.selection = self._whole_selection(self.runner.shape.query_heads)

    def _whole_selection(self, heads: int, part: int = 0) -> Selection:
        shape = self.runner.shape.parts[part]
        return Selection.whole(shape.layers, heads, self.length - shape.dropped(self.length), self.pool.device)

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
