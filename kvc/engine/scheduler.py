"""Continuous batching of operations on contexts, in one pool."""

from __future__ import annotations

import gc
import itertools
from collections import deque
from collections.abc import Callable, Iterable

import torch

from kvc.cache.batch import CacheBatch
from kvc.cache.eviction import evict
from kvc.engine.compress import Compress, choose, start_compressions
from kvc.engine.decode import Step, joined
from kvc.engine.feeding import Feeding, start_feeding
from kvc.engine.ledger import Ledger, Mailbox
from kvc.engine.limits import Counters, Limits
from kvc.engine.prefill import Prefill
from kvc.engine.recutting import Recompress, recut
from kvc.engine.rounds import Event, evictions_in_parts, plan_round
from kvc.engine.snapshot import Operation, Snapshot
from kvc.errors import KVCError
from kvc.kernels.stopwatch import Stopwatch
from kvc.model.graphs import Stepper
from kvc.shape import BLOCK_SIZE

WAITING_IN_VIEW = 1024  # any number of operations may wait, and admission looks at the oldest so many


class Scheduler:
    """The oldest operation goes first. A prefill starts only if nothing older lacks room, and goes before decoding."""

    def __init__(self, stepper: Stepper, limits: Limits) -> None:
        self.stepper, self.runner, self.pool = stepper, stepper.runner, stepper.pool
        self.limits, self.counters, self.ledger = limits, Counters(), Ledger()
        self.most_blocks: Callable[[], int] = lambda: 0  # to which the pool may grow before a context is dropped
        self._watch = Stopwatch(self.runner.device)
        self._batches: list[CacheBatch] = []
        self._later: deque[Callable[[], None]] = deque()
        self._at_work = self._interrupted = False

    @property
    def running(self) -> list[Feeding]:
        return [op for op in self.ledger.started if isinstance(op, Feeding)]

    def submit(self, op: Operation, mailbox: Mailbox | None = None) -> None:
        op.reserves = not self.limits.preempt
        self.later(lambda: self.ledger.submit(op, mailbox))

    def later(self, change: Callable[[], None]) -> None:
        """A handle can be lost at any moment, in the middle of a step too. The ledger changes only between steps."""
        self._later.append(change)

    def settle(self) -> None:
        if not self._at_work:
            self._guarded(lambda: None)

    def close(self) -> None:
        self.settle()
        for op in self.ledger.goals:
            op.error, op.done = KVCError("The LLM was closed before this had ended."), True
        self.ledger.lose_all()

    def step(self) -> bool:
        """Starts what fits, then runs a prefill's turn or a step of the batch. Returns whether work is left."""
        if self._at_work:
            raise KVCError("A method or a stop rule has called the engine that runs it. Give it an LLM of its own.")
        self._guarded(self._advance)
        self.counters.compression_seconds += self._watch.collect(wait=not self.ledger.goals)
        return bool(self.ledger.goals)

    @torch.inference_mode()
    def _guarded(self, work: Callable[[], None]) -> None:
        """Work that is cut short leaves the pool in no known state. Every context has a recipe, so all are dropped."""
        try:
            self._at_work = True
            if self._interrupted:
                self.ledger.lose_all()
                self.pool.reset()
                self.runner.recover()
            self._interrupted = True
            while self._later:
                self._later[0]()
                self._later.popleft()
            work()
            self._batches = self._batches if self.ledger.started else []
            self._interrupted = False
        except Exception as error:  # it would come again; Ctrl-C would not
            for op in list(self.ledger.goals):
                op.error, op.done = error, True
            raise
        finally:
            self._at_work = False

    def _advance(self) -> None:
        prefill = next((op for op in self.ledger.started if isinstance(op, Prefill)), None)
        prefill = self._admit(may_prefill=prefill is None) or prefill
        if not (prefill or self.ledger.started) and self.ledger.goals:
            prefill = self._make_way()
        if prefill:
            self._run_prefill(prefill)
        if self.running and (prefill is None or prefill.yields):
            self._decode()

    def _run_prefill(self, prefill: Prefill) -> None:
        if prefill not in self.ledger.started:
            self.counters.prefills += 1
            self.ledger.start(prefill)
        if prefill.turn(self.runner, self.pool, self._watch):
            self.ledger.end(prefill)
            self._admit(may_prefill=False)
            if self.limits.preempt:
                self._round("prefill")

    def _available(self) -> int:
        """Free blocks that no operation has been promised."""
        return self.pool.free - sum(op.promised for op in self.running if op.reserves)

    def _next_for(self, goal: Operation) -> Operation | None:
        """What can start now on the way to the goal: itself, or the recipe of a context that it needs."""
        op, started = goal, self.ledger.started
        while op not in started and not op.error and op.source and not op.source.resident:
            op = op.source.recipe
        if op in started:
            return None
        error = op.error or next((other.error for other in op.awaits if other.error), None)
        if not error and not all(other.done for other in op.awaits):
            return None
        if not error and isinstance(op, Compress) and op.choice.selection is None:
            with self._watch.running():
                choose(op.source)
        if error := error or op.error:
            self.ledger.fail(goal, error)
        return None if error else op

    def _blocks_for(self, op: Operation, goal: Operation, consumes: bool) -> int:
        """A context is made only if the operation that waits for it has room too."""
        if isinstance(op, Feeding):
            return op.blocks(consumes, op.room if op.reserves else 0)
        return op.blocks(consumes, goal.room if goal.reserves and goal.source is op.output else 0)

    def _admit(self, may_prefill: bool) -> Prefill | None:
        """Starts waves while any fits. Compressions go first, so that their source's last user can consume it."""
        while self.ledger.changed:
            self.ledger.changed = False
            available, seats = self._available(), self.limits.max_sequences - len(self.running)
            wave: dict[Operation, bool] = {}
            prefill, lacks_room = None, False
            waiting = (goal for goal in self.ledger.goals if goal not in self.ledger.started)
            for goal in list(itertools.islice(waiting, WAITING_IN_VIEW)):
                if len(wave) >= seats:
                    break
                if goal not in self.ledger.goals or (op := self._next_for(goal)) is None or op in wave:
                    continue
                if (needed := self._blocks_for(op, goal, op.is_last_user)) > available and not lacks_room:
                    available += self._reclaim(needed - available)
                if needed > available:
                    lacks_room = True
                elif not isinstance(op, Prefill):
                    wave[op], available = op.is_last_user, available - needed
                elif not lacks_room:
                    prefill = prefill or op
            if wave:
                self._start(wave)
            elif prefill and not self.ledger.changed:
                self.ledger.changed = True
                return prefill if may_prefill else None
        return None

    def _reclaim(self, blocks: int) -> int:
        """In a busy server, idle contexts make way if that is enough. Returns the blocks that they freed."""
        if not (self.limits.preempt and self.ledger.started):
            return 0
        idle = [s for s in self._droppable() if s.resident and not (s.users or s.resident.caches[0].borrowers)]
        before = self.pool.free
        if sum(snapshot.size.blocks for snapshot in idle) >= blocks:
            self._drop_while(lambda: before + blocks - self.pool.free, idle)
        return self.pool.free - before

    def _start(self, wave: dict[Operation, bool]) -> None:
        if compressions := {op: consumes for op, consumes in wave.items() if isinstance(op, Compress)}:
            with self._watch.running():
                start_compressions(compressions, self.runner.kernels)
            for op in compressions:
                self.ledger.end(op)
            return
        start_feeding({op: consumes for op, consumes in wave.items() if isinstance(op, Feeding)}, self.runner)
        for started in wave:
            self.ledger.start(started)
        self._end_finished()

    def _make_way(self) -> Prefill | None:
        """Nothing runs, so waiting frees nothing. The oldest operation gets the room that resting contexts hold."""
        goal = next(iter(self.ledger.goals))
        if (op := self._next_for(goal)) is None:
            return None
        source = op.source

        def lacking() -> int:
            return self._blocks_for(op, goal, op.is_last_user) - self.pool.free

        others = [snapshot for snapshot in self._droppable(op.done) if snapshot is not source]
        strangers = [s for s in others if not any(s.handles.values()) and not (source and s.origin is source.origin)]
        self._drop_while(lacking, strangers)
        if lacking() > 0 and (most := self.most_blocks()) > self.pool.size:
            self.pool.enlarge(min(self.pool.size + max(lacking(), self.pool.size // 4), most))
        self._drop_while(lacking, others)
        consumes = op.is_last_user or (lacking() > 0 and source in self._droppable(op.done))
        if (needed := self._blocks_for(op, goal, consumes)) > self.pool.free:
            gc.collect()  # a handle may hang in a cycle, as a caught error makes one
            if not self._later:
                self.ledger.fail(goal, self._no_room(needed))
            return None
        if isinstance(op, Prefill):
            return op
        self._start({op: consumes})
        if consumes and source:
            self.ledger.drop(source)
        return None

    def _droppable(self, for_a_rebuild: bool = False) -> list[Snapshot]:
        """In order: those that nothing waits for, least recently used first, and then the others, newest first."""
        pins = not (self.limits.preempt or for_a_rebuild)
        resting = [s for s in self.ledger.live if s.resident and not (pins and any(s.handles.values()))]
        return [s for s in resting if not s.users] + [s for s in reversed(resting) if s.users]

    def _drop_while(self, lacking: Callable[[], int], snapshots: Iterable[Snapshot]) -> None:
        for snapshot in snapshots:
            if lacking() <= 0:
                return
            if snapshot.resident:
                self.ledger.drop(snapshot)

    def _no_room(self, needed: int) -> KVCError:
        tokens = self.runner.shape.tokens
        if self.limits.preempt or not any(any(s.handles.values()) for s in self.ledger.live if s.resident):
            least = tokens(self.pool.used + needed)
            return KVCError(f"A cache does not fit the pool. Raise engine.cache_tokens to {least} or more.")
        return KVCError(
            f"Open contexts hold {tokens(self.pool.used)} of the pool's {tokens(self.pool.size)} tokens, and this "
            f"needs {tokens(needed)} more. Close some of them, raise cache_tokens, or make the LLM with preempt=True, "
            "which drops contexts and rebuilds them when they are used."
        )

    def _decode(self) -> None:
        step = self._plan()
        if self._shortfall(step) > 0 and self._round("pressure"):
            step = self._plan()
        while step and self._shortfall(step) > 0:  # the fewer are left, the more known tokens each of them feeds
            self._preempt(step)
            before, step = step, self._plan()
            if step and len(step.running) == len(before.running):
                break
        if step:
            self.counters.steps += 1
            self.counters.max_batch = max(self.counters.max_batch, len(step.running))
            step.run(self.stepper)
            self._round("step")
            self._end_finished()

    def _plan(self) -> Step | None:
        self._end_finished()
        if not (running := self.running):
            return None
        self._batches = joined(running, self._batches)
        return Step(running, self._batches)

    def _shortfall(self, step: Step | None) -> int:
        pairs = zip(step.running, step.new_blocks, strict=True) if step else ()
        return sum(max(count, op.promised) if op.reserves else count for op, count in pairs) - self.pool.free

    def _preempt(self, step: Step) -> None:
        """Idle contexts go first, and then the newest operations. One that comes back reserves its room."""
        self._drop_while(lambda: self._shortfall(step), (s for s in self._droppable() if not s.users))
        shortfall = self._shortfall(step)
        for op, count in reversed(list(zip(step.running, step.new_blocks, strict=True))):
            if shortfall > 0 and (not op.reserves or count > op.promised):
                shortfall -= count - self.pool.free
                if op.reserves:
                    self.ledger.fail(op, KVCError("A method outgrew its budget and the pool. Mend its allocate."))
                else:
                    self.ledger.suspend(op)
                    op.reserves = True
                    self.counters.preemptions += 1
                shortfall -= self.pool.free

    def _round(self, event: Event) -> bool:
        running, shape, limit = self.running, self.runner.shape, self.limits.max_round_entries
        if limit is not None:  # it is at least one sequence
            limit = max(limit, min(shape.blocks(shape.context), self.pool.size) * BLOCK_SIZE)
        if not (fired := plan_round(running, event, self.limits.preempt, limit)):
            return False
        with self._watch.running():
            for part in evictions_in_parts(running, fired):
                self._batches = joined(running, self._batches)
                evict(self._batches[0], part, self.runner.kernels)
            for op in (running[member] for member in fired):
                if op.compression and not op.compression.evicts_blocks:
                    recut(op, op.compression, self.runner)
        self.ledger.changed |= self.limits.preempt
        return True

    def _end_finished(self) -> None:
        for op in (op for op in self.running if not op.unfed):
            if isinstance(op, Recompress) and not op.error:
                with self._watch.running():
                    op.end(self.runner)
            self.ledger.end(op)
