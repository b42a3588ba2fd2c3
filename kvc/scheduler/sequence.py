"""A fork while it runs."""

from collections import deque

from torch import Tensor

from kvc.cache.batch import Feed
from kvc.cache.rebuilding import Labels
from kvc.cache.tables import SequenceCache
from kvc.scheduler.cell import Job, Role
from kvc.scheduler.prefill import SharedPrefill
from kvc.scheduler.sampling import Draw
from kvc.shape import blocks_for


class Sequence:
    def __init__(
        self,
        prefill: SharedPrefill,
        job: Job,
        caches: list[SequenceCache],
        reserved: int | None,
        labels: Labels | None = None,
    ) -> None:
        """`reserved` is the blocks that it may come to hold; None takes its chances, and can be preempted."""
        self.prefill, self.job, self.caches, self.reserved = prefill, job, caches, reserved
        self.reply, self.request, self.cell, self.role = job.reply, job.reply.question.request, job.cell, job.role
        self.triggers = None if job.role is Role.DRAFT else job.cell.triggers
        self.budget_blocks = blocks_for(job.cell.budget) * len(self.cache.lengths)
        self.position = prefill.length  # of the next token, however few entries are left
        self.peak_blocks = self.peak_halves = 0
        self.note_peak()
        # For a cache that is recut: what it held at the last cut, and the queries that its method wants.
        self.labels, self.last_cut = labels if self.triggers and job.cell.is_recut else None, prefill.length
        method = job.cell.method if self.labels else None
        seen = prefill.scoring.latest_queries(method) if method else None
        self.latest_queries = deque(() if seen is None else seen.unbind(1), method.latest_queries() if method else 0)
        self.uncompressed = 0  # tokens fed since the last compression
        self.token_ids = list(prefill.admission.generated)
        self.unfed: list[int] = []
        self.error: Exception | None = None
        self.hidden: list[Tensor] = []  # the full cache's states: written by its sequence, read by probes
        self.queries: list[Tensor] = []  # a draft's, by step: [layers, heads, head_dim]
        self.keys: list[Tensor] = []
        self.is_reference = job.reply.is_reference

        question = [*map(int, self.request.question_ids)]
        if job.role is Role.PROBE:
            assert self.reply.question.reference is not None
            answer, self.hidden = self.reply.question.reference
            self.unfed = question + answer[:-1]
            self.reply.step_kl = []
        elif job.role is Role.ANSWER and question:
            self.unfed = question
        else:
            first = prefill.first_token if job.role is Role.DRAFT else self.reply.first_token
            assert first is not None
            self.accept(first)

    @property
    def cache(self) -> SequenceCache:
        """Of the layers that methods see."""
        return self.caches[0]

    @property
    def blocks(self) -> int:
        return sum(cache.blocks for cache in self.caches)

    def note_peak(self) -> None:
        self.peak_blocks = max(self.peak_blocks, self.blocks)
        self.peak_halves = max(self.peak_halves, self.blocks + self.cache.extra_at_16_bits)

    @property
    def finished(self) -> bool:
        return not self.unfed or self.error is not None

    def accept(self, token: int) -> None:
        self.token_ids.append(token)
        stops = token in self.request.stop_token_ids and not (
            self.request.ignore_first_stop and len(self.token_ids) == 1
        )
        if self.role is not Role.DRAFT and self.request.stop_when and self.request.stop_when(self.token_ids):
            stops = True
        if not stops and self.position - self.prefill.length < self.job.room:
            self.unfed = [token]

    def draw(self) -> Draw:
        return self.reply.question.draw(None if self.role is Role.DRAFT else self.reply.sample, len(self.token_ids))

    def feed(self, most: int) -> Feed:
        """Known tokens go several at a time, unless the cache may be compressed between them."""
        given = len(self.request.token_ids) + len(self.request.question_ids) * (self.role is not Role.DRAFT)
        given = max(given, self.prefill.least_rope_length)
        if self.triggers:
            return Feed(self.unfed[:1], self.position, self.triggers.power, given)
        return Feed(self.unfed[:most], self.position, 0, given)

    def advance(self, count: int) -> None:
        del self.unfed[:count]
        self.position += count
        self.uncompressed += count
