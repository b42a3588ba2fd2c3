"""Feeds requests to the scheduler as it has use for them, and hands out what has ended."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable
from functools import partial

import numpy as np

from kvc.engine.scheduler import WAITING_IN_VIEW, Scheduler
from kvc.engine.snapshot import Operation, Snapshot
from kvc.errors import KVCError
from kvc.methods.prompt import ChatFrame
from kvc.request import Failure, Output, Request
from kvc.requirements import takes_long_rope
from kvc.rows.replies import Reply, SharedPrompt
from kvc.shape import SCORED_TOKENS


class Answering:
    def __init__(self, scheduler: Scheduler, chat: Callable[[], ChatFrame]) -> None:
        self.scheduler, self._chat, self._shape = scheduler, chat, scheduler.runner.shape
        self._groups: deque[list[Request]] = deque()
        self._prompt: SharedPrompt | None = None  # that has questions left
        self._wholes: list[Snapshot] = []  # the prefills that are still to be made or used, and so hold scores
        self._open: dict[Operation, Reply | None] = {}
        self._mailbox: deque[Operation] = deque()
        self.was_cut_short = False

    @property
    def done(self) -> bool:
        return not (self._groups or self._prompt or self._open)

    def add(self, requests: Iterable[Request]) -> None:
        groups: dict[Hashable, list[Request]] = {}
        for place, request in enumerate(request for request in requests if request.methods):
            rules = (
                frozenset(request.stop_token_ids),
                request.stop_at_first_token,
                takes_long_rope(request, self._shape),
            )
            group = groups.setdefault(place if request.shares_prefill is None else (request.shares_prefill, rules), [])
            group.append(request)
            if request.token_ids is not group[0].token_ids and not np.array_equal(
                request.token_ids, group[0].token_ids
            ):
                raise KVCError(f"Requests with shares_prefill={request.shares_prefill!r} differ in their token_ids.")
        self._groups += groups.values()

    def advance(self) -> list[Output | Failure]:
        """One step of the scheduler."""
        while len(self._open) < WAITING_IN_VIEW + self.scheduler.limits.max_sequences and self._ask():
            self.scheduler.settle()
        self.scheduler.step()
        results: list[Output | Failure] = []
        while self._mailbox:
            op = self._mailbox.popleft()
            reply = self._open.pop(op, None)
            if reply and (op.error or not any(other in self._open for other in reply.operations)):
                results += reply.results(self.scheduler.pool.keys.itemsize)
                self._abort(reply.operations)
        return results

    def close(self) -> None:
        self.was_cut_short |= not self.done
        self._abort(list(self._open))
        self._let_go()

    def _ask(self) -> bool:
        """Submits one more question, if there is one and its prompt may begin."""
        if not self._prompt:
            self._wholes = [whole for whole in self._wholes if whole.users]
            if not self._groups or not all(whole.size.blocks for whole in self._wholes):
                return False
            held = sum(whole.length for whole in self._wholes)
            if held and held + len(self._groups[0][0].token_ids) > SCORED_TOKENS:
                return False
            itemsize, preempt = self.scheduler.pool.keys.itemsize, self.scheduler.limits.preempt
            self._prompt = SharedPrompt(self._groups.popleft(), self._shape, itemsize, preempt, self._chat)
            self._wholes.append(self._prompt.whole)
        drafts, replies = self._prompt.ask()
        for op, reply in [*((draft, None) for draft in drafts), *((op, r) for r in replies for op in r.operations)]:
            self._open[op] = reply
            self.scheduler.submit(op, self._mailbox)
        for context in self._prompt.contexts.values():
            context.handles[self] = False
        if not self._prompt.questions:
            self._let_go()
        return True

    def _let_go(self) -> None:
        for context in self._prompt.contexts.values() if self._prompt else ():
            self.scheduler.later(partial(self.scheduler.ledger.let_go, context, self))
        self._prompt = None
        self.scheduler.settle()

    def _abort(self, operations: Iterable[Operation]) -> None:
        for op in (op for op in operations if op in self._open):
            del self._open[op]
            self.scheduler.later(partial(self.scheduler.ledger.abort, op))
        self.scheduler.settle()
