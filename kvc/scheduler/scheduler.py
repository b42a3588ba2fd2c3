"""Continuous batching over forks of shared prefills."""

import contextlib
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch

from kvc.cache.batch import CacheBatch, Demand, Feed
from kvc.cache.eviction import evict
from kvc.cache.pool import BlockPool
from kvc.cache.selection import Selection
from kvc.errors import KVCError
from kvc.methods.prompt import ChatFrame
from kvc.model.graphs import Stepper
from kvc.model.runner import ModelRunner
from kvc.request import Failure, Output, Request
from kvc.scheduler.admission import Admission, admissions
from kvc.scheduler.cell import Job, Reply, Role
from kvc.scheduler.decode import by_part, decode, plan_feeds
from kvc.scheduler.forking import fork_jobs
from kvc.scheduler.prefill import SharedPrefill
from kvc.scheduler.recutting import recut
from kvc.scheduler.requirements import blocks_gained, head_blocks
from kvc.scheduler.results import failures, outputs
from kvc.scheduler.rounds import Event, in_parts, plan_round
from kvc.scheduler.sequence import Sequence
from kvc.shape import BLOCK_SIZE


@dataclass(frozen=True)
class Policy:
    preempt: bool = False
    """False reserves each answer's room at admission. True admits whatever fits now, as a server does."""
    max_sequences: int = 256
    max_round_entries: int | None = None


@dataclass
class Counters:
    prefills: int = 0
    steps: int = 0
    max_batch: int = 0
    preemptions: int = 0
    compression_seconds: float = 0.0


class Scheduler:
    """Prefills go before decoding. Only one prefill at a time waits for room, so two never block each other."""

    def __init__(
        self,
        runner: ModelRunner,
        pool: BlockPool,
        policy: Policy,
        requests: Iterable[Request],
        stepper: Stepper | None = None,
        chat: Callable[[], ChatFrame] = lambda: ChatFrame(None),
    ) -> None:
        self.runner, self.pool, self.policy, self.chat = runner, pool, policy, chat
        self.stepper = stepper or Stepper(runner, pool)
        self.waiting = deque(admissions(requests, runner.shape))
        self.prefill: SharedPrefill | None = None
        self.running: list[Sequence] = []
        self.counters = Counters()
        self._results: list[Output | Failure] = []
        self._joined: list[CacheBatch] = []
        self._round_limit = None
        if policy.preempt and policy.max_round_entries is not None:
            one_sequence = min(runner.shape.blocks(runner.shape.context), pool.size) * BLOCK_SIZE
            self._round_limit = max(policy.max_round_entries, one_sequence)

    @property
    def done(self) -> bool:
        return not (self.waiting or self.prefill or self.running)

    @torch.inference_mode()
    def advance(self) -> list[Output | Failure]:
        """Does one prefill, one wave of forks or one decoding step, and returns what has finished."""
        if not self._admit():
            self._step()
        for sequence in [sequence for sequence in self.running if sequence.finished]:
            self._retire(sequence)
        if self.prefill and not self.prefill.jobs:
            self.prefill.release_if_unused()
            self.prefill = None
        results, self._results = self._results, []
        return results

    def _available(self) -> int:
        """Free blocks that no sequence has been promised."""
        return self.pool.free - sum(s.reserved - s.blocks for s in self.running if s.reserved is not None)

    def _admit(self) -> bool:
        if len(self.running) >= self.policy.max_sequences:
            return False
        if self.prefill is None:
            if not self.waiting or self.runner.shape.whole_blocks(self.waiting[0].length) > self._available():
                return False
            self.prefill = SharedPrefill(self.waiting.popleft(), self.runner, self.pool, self.policy.preempt, self.chat)
            if not self.prefill.replies:
                return True
        elif not self.prefill.ready_jobs():
            return False
        prefill = self.prefill
        if prefill.source is not None:
            return self._launch_wave(prefill)
        if self.runner.shape.whole_blocks(prefill.length) > self._available():
            return False
        self.counters.prefills += 1
        try:
            prefill.run()
        except KVCError as error:
            self._fail(prefill, prefill.replies, error)
            return True
        self._launch_wave(prefill)
        if self.policy.preempt:
            self._compress("prefill")
        return True

    def _launch_wave(self, prefill: SharedPrefill) -> bool:
        before = len(prefill.jobs)
        with self._compressing():
            for cell, error in prefill.choose():
                self._fail(prefill, [reply for reply in prefill.replies if reply.cell is cell], error)
            self._launch(prefill, prefill.ready_jobs())
            if not self.running and prefill.jobs:  # no fork fits beside the prefill, and waiting frees nothing
                job = prefill.ready_jobs()[0]
                if not self._launch(prefill, [job], use_up=True):
                    tokens = self.runner.shape.tokens(self._most_blocks(prefill, job))
                    message = f"A cell does not fit the pool. Raise engine.cache_tokens to {tokens} or more."
                    self._fail(prefill, _served_by(prefill, job), KVCError(message))
        return len(prefill.jobs) < before

    def _launch(self, prefill: SharedPrefill, jobs: list[Job], use_up: bool = False) -> bool:
        """Starts the jobs that fit, and forks their caches together. The prompt's last job takes over its blocks."""
        source, available, shape = prefill.source, self._available(), self.runner.shape
        assert source is not None
        reservations: dict[Job, int | None] = {}
        selections: dict[Job, Selection | None] = {}
        last, window = None, shape.window_blocks(prefill.length)
        for job in jobs:
            if len(self.running) + len(selections) >= self.policy.max_sequences:
                break
            request, most = job.reply.question.request, self._most_blocks(prefill, job)
            selection, in_place = (
                prefill.selection_for(job),
                use_up or (len(prefill.jobs) == 1 and not prefill.borrowed),
            )
            # Only a plain answer can be resumed by prefilling its tokens again.
            resumable = job.role is Role.ANSWER and not request.fidelity and not len(request.question_ids)
            reserved = None if self.policy.preempt and resumable else most
            needed = reserved or (selection.blocks if selection else source.blocks) + window
            needed -= source.blocks if in_place or selection is None else 0
            needed -= window if in_place and (selection or len(prefill.jobs) == 1) else 0
            if needed > available or most > self.pool.size:
                continue
            available -= needed
            reservations[job], selections[job], last = reserved, selection, job if in_place else last
            prefill.borrowed |= selection is None
            del prefill.jobs[job]
        for job, forked in fork_jobs(prefill, selections, last).items():
            if isinstance(forked, Exception):
                self._fail(prefill, [reply for reply in prefill.replies if reply.cell is job.cell], forked)
            else:
                self.running.append(Sequence(prefill, job, forked[0], reservations[job], forked[1]))
        return bool(selections)

    def _most_blocks(self, prefill: SharedPrefill, job: Job) -> int:
        if job.most_blocks is None:
            shape, cell, selection = self.runner.shape, job.cell, job.cell.selection
            most = selection.blocks_with(job.room) if selection else shape.seen.whole_blocks(prefill.length, job.room)
            gained = job.role is not Role.DRAFT and blocks_gained(cell.triggers, self.policy.preempt)
            if selection and cell.method and gained:
                heads = selection.counts.size
                settled = max(selection.blocks, head_blocks(cell.method, shape, cell.budget, cell.form) * heads)
                most = min(most, settled + gained * heads)
            job.most_blocks = most + shape.window_blocks(prefill.length, job.room)
        return job.most_blocks

    def _step(self) -> None:
        if not self.running:
            raise RuntimeError("the scheduler has work that it can neither admit nor decode")
        feeds, demands, new_blocks = self._plan_step()
        if self._shortfall(new_blocks) > 0 and self._compress("pressure"):
            if any(sequence.finished for sequence in self.running):  # its method has raised
                return
            feeds, demands, new_blocks = self._plan_step()
        if self._shortfall(new_blocks) > 0:
            self._preempt(new_blocks)
            if not self.running:
                return
            feeds, demands, _ = self._plan_step()
        self.counters.steps += 1
        self.counters.max_batch = max(self.counters.max_batch, len(self.running))
        decode(self.stepper, self._batches(), self.running, feeds, demands)
        self._compress("step")

    def _plan_step(self) -> tuple[list[Feed], list[Demand], list[int]]:
        """With the new blocks of each sequence."""
        feeds = plan_feeds(self.running)
        demands = [batch.demand(fed) for batch, fed in zip(self._batches(), by_part(feeds), strict=False)]
        return feeds, demands, [sum(counts) for counts in zip(*(demand.new_blocks for demand in demands), strict=True)]

    def _batches(self) -> list[CacheBatch]:
        """Beside the shape's parts."""
        members = list(zip(*(sequence.caches for sequence in self.running), strict=True))
        if not (self._joined and all(map(CacheBatch.joins, self._joined, members))):
            self._joined = list(map(CacheBatch, members, self.runner.shape.parts))
        return self._joined

    def _shortfall(self, new_blocks: list[int]) -> int:
        wanted = sum(count for s, count in zip(self.running, new_blocks, strict=True) if s.reserved is None)
        return wanted - self._available()

    def _preempt(self, new_blocks: list[int]) -> None:
        """The newest go first, and return first, to be prefilled again with the tokens that they have."""
        shortfall = self._shortfall(new_blocks)
        for sequence, count in reversed(list(zip(self.running, new_blocks, strict=True))):
            if shortfall > 0 and sequence.reserved is None:
                free = self.pool.free
                self._remove(sequence)
                shortfall -= count + self.pool.free - free
                reply = sequence.prefill.admission.resumed or sequence.reply  # it knows the first compression's size
                self.waiting.appendleft(Admission(sequence.request, sequence.reply.indices, sequence.token_ids, reply))
                self.counters.preemptions += 1

    def _compress(self, event: Event) -> bool:
        evictions, to_recut = plan_round(self.running, event, self.policy.preempt, self._round_limit)
        for part in in_parts(evictions, self.running):
            with self._compressing():
                evict(self._batches()[0], part, self.runner.kernels)
        for sequence in to_recut:
            try:
                with self._compressing():
                    recut(sequence, self.runner)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # a method can be anyone's code
                sequence.error = error
        return bool(evictions or to_recut)

    @contextlib.contextmanager
    def _compressing(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.counters.compression_seconds += time.perf_counter() - start

    def _remove(self, sequence: Sequence) -> None:
        self.running.remove(sequence)
        prefill = sequence.prefill
        for cache in (cache for cache in sequence.caches if cache is not prefill.source):
            cache.release()
        if sequence.cache is not prefill.source:
            return
        prefill.borrowed = False
        if prefill.jobs:
            sequence.cache.cut(np.full(len(sequence.cache.lengths), prefill.length))
        prefill.release_if_unused()

    def _retire(self, sequence: Sequence) -> None:
        self._remove(sequence)
        prefill, reply, cell = sequence.prefill, sequence.reply, sequence.cell
        if sequence.error:
            self._fail(prefill, _served_by(prefill, sequence.job), sequence.error)
        elif sequence.role is Role.DRAFT:
            queries, keys = torch.stack(sequence.queries, dim=1), torch.stack(sequence.keys, dim=1)
            if cell.open_replies:
                prefill.add_draft(cell, sequence.token_ids[: len(sequence.keys)], queries, keys)
        elif not reply.closed:
            if sequence.role is Role.ANSWER:
                reply.token_ids = sequence.token_ids
                reply.peak_blocks, reply.peak_halves = sequence.peak_blocks, sequence.peak_halves
            if sequence.is_reference:
                reply.question.reference = sequence.token_ids, sequence.hidden
                reply.step_kl, reply.agreements = [0.0] * len(sequence.hidden), len(sequence.hidden)
            reply.open_jobs -= 1
            if reply.open_jobs == 0:
                self._results += outputs(reply, prefill.admission.resumed, self.runner.shape, self.pool.keys.itemsize)
                reply.close()

    def _fail(self, prefill: SharedPrefill, replies: list[Reply], error: Exception) -> None:
        for reply in (reply for reply in replies if not reply.closed):
            self._results += failures(reply, error)
            reply.close()
        wanted = (j for j in prefill.jobs if (j.cell.open_replies if j.role is Role.DRAFT else not j.reply.closed))
        prefill.jobs = dict.fromkeys(wanted)


def _served_by(prefill: SharedPrefill, job: Job) -> list[Reply]:
    """The replies that cannot do without the job."""
    if job.role is Role.DRAFT:
        return [reply for reply in prefill.replies if reply.cell is job.cell]
    if job.reply.is_reference:
        return [reply for reply in prefill.replies if reply.question is job.reply.question and reply.sample == 0]
    return [job.reply]
