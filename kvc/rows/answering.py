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
from kvc.requirements import check_requests
from kvc.rows.replies import Reply, SharedPrompt
from kvc.rows.stems import Stems
from kvc.shape import SCORED_TOKENS


class Answering:
    def __init__(self, scheduler: Scheduler, chat: Callable[[], ChatFrame]) -> None:
        self.scheduler, self._chat, self._shape = scheduler, chat, scheduler.runner.shape
        self._groups: deque[list[Request]] = deque()
        self._prompt: SharedPrompt | None = None  # that has questions left
        self._wholes: list[Snapshot] = []  # the prefills that are still to be made or used, and so hold scores
        self._open: dict[Operation, Reply | None] = {}
        self._held: dict[object, list[Snapshot]] = {}  # by the prompt or the reply that may yet go on from them
        self._prompts: dict[Reply, SharedPrompt] = {}  # of the replies that may have a next turn
        self._answered: deque[tuple[Reply, list[Output | Failure]]] = deque()  # those of them that have ended
        self._mailbox: deque[Operation] = deque()
        self.was_cut_short = False

    @property
    def done(self) -> bool:
        return not (self._groups or self._prompt or self._open or self._answered)

    def add(self, requests: Iterable[Request]) -> None:
        groups: dict[Hashable, list[Request]] = {}
        for place, request in enumerate(request for request in requests if request.methods):
            rules = (
                frozenset(request.stop_token_ids),
                request.stop_at_first_token,
                self._shape.takes_long_rope(request.tokens_fed),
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
        while self._answered:
            self._follow_up(*self._answered.popleft())
        while len(self._open) < WAITING_IN_VIEW + self.scheduler.limits.max_sequences and self._ask():
            self.scheduler.settle()
        self.scheduler.step()
        results: list[Output | Failure] = []
        while self._mailbox:
            op = self._mailbox.popleft()
            reply = self._open.pop(op, None)
            if reply and (op.error or not any(other in self._open for other in reply.operations)):
                results += (own := list(reply.results(self.scheduler.pool.keys.itemsize)))
                if reply.stems:
                    self._answered.append((reply, own))
                self._abort(reply.operations)
        return results

    def close(self) -> None:
        self.was_cut_short |= not self.done
        self._abort(list(self._open))
        for holder in list(self._held):
            self._hold(holder, [])
        self._prompt, self._prompts, self._answered = None, {}, deque()
        self.scheduler.settle()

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
        prompt = self._prompt
        if self._open and any(stem.is_far_ahead for stem in prompt.stems.values()):
            return False
        self._submit(prompt, prompt.questions.popleft(), prompt.stems)
        if prompt.questions:
            self._hold(prompt, [*prompt.contexts.values(), *(stem.tip for stem in prompt.stems.values())])
        else:
            self._hold(prompt, [])
            self._prompt = None
        return True

    def _follow_up(self, reply: Reply, results: list[Output | Failure]) -> None:
        prompt, turn = self._prompts.pop(reply), reply.request.turn
        assert turn and turn.then
        for output in (result for result in results if isinstance(result, Output)):
            if request := turn.then(output):
                check_requests([request], self._shape, None, self.scheduler.limits.preempt)
                _require_same_cell(request, output)
                self._submit(prompt, request, dict(reply.stems))
        self._hold(reply, [])

    def _submit(self, prompt: SharedPrompt, request: Request, stems: Stems) -> None:
        drafts, replies = prompt.ask(request, stems)
        for op, reply in [*((draft, None) for draft in drafts), *((op, r) for r in replies for op in r.operations)]:
            self._open[op] = reply
            self.scheduler.submit(op, self._mailbox)
        for reply in (reply for reply in replies if reply.stems):
            self._prompts[reply] = prompt
            self._hold(reply, [stem.tip for stem in reply.stems.values()])

    def _hold(self, holder: object, snapshots: list[Snapshot]) -> None:
        """In place of what it held before. Under pressure they may still be dropped, and rebuilt."""
        for snapshot in snapshots:
            snapshot.handles[holder] = False
        for snapshot in (earlier for earlier in self._held.pop(holder, []) if earlier not in snapshots):
            self.scheduler.later(partial(self.scheduler.ledger.let_go, snapshot, holder))
        if snapshots:
            self._held[holder] = snapshots

    def _abort(self, operations: Iterable[Operation]) -> None:
        for op in (op for op in operations if op in self._open):
            del self._open[op]
            self.scheduler.later(partial(self.scheduler.ledger.abort, op))
        self.scheduler.settle()


def _require_same_cell(request: Request, output: Output) -> None:
    before = output.request
    is_same_method = len(request.methods) == 1 and request.methods[0] is before.methods[output.cell]
    has_same_reach = request.tokens_fed_after_prefill == before.tokens_fed_after_prefill
    if not (is_same_method and has_same_reach and np.array_equal(request.token_ids, before.token_ids)):
        raise KVCError(
            "Turn.then must return a request with the same token_ids and reach, and that output's one method."
        )
