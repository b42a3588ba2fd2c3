"""The requests that wait for one prefill, and the replies that they ask for."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from kvc.errors import KVCError
from kvc.methods.base import Method
from kvc.request import Request
from kvc.scheduler.cell import Cell, Question, Reply


@dataclass
class Admission:
    """A request with those that share its prefill, or else what is left of a preempted sequence."""

    request: Request
    indices: Sequence[int]
    generated: list[int] = field(default_factory=list)
    resumed: Reply | None = None
    others: list[Request] = field(default_factory=list)

    @property
    def length(self) -> int:
        return len(self.request.token_ids) + len(self.generated)

    def replies(self) -> list[Reply]:
        """Question by question, the full cache's first. Questions that ask for the same compression share its cell."""
        cells: dict[Hashable, Cell] = {}
        replies = []
        for request in (self.request, *self.others):
            question = Question(request, request.tokens_fed_after_prefill - len(self.generated))
            indices: dict[Cell, list[int]] = {cells.setdefault(None, Cell()): []}
            for index in self.indices if request is self.request else range(len(request.methods)):
                indices.setdefault(self._cell(request, request.methods[index], cells), []).append(index)
            for sample in [self.resumed.sample] if self.resumed else range(request.samples):
                for cell, members in indices.items():
                    reply = Reply(cell, question, sample, [i for i in members if (i, sample) not in request.skipped])
                    if reply.indices or reply.is_reference:
                        cell.open_replies += 1
                        replies.append(reply)
        return replies

    def _cell(self, request: Request, method: Method | None, cells: dict[Hashable, Cell]) -> Cell:
        budget = compression_budget(method, request, self.length)
        if method is None or budget is None:
            return cells[None]
        longest = request.max_new_tokens - 1 - len(self.generated)
        drafts = tuple(min(length, longest) for length in method.draft_lengths() if longest)
        return cells.setdefault((id(method), drafts), Cell(method, budget, drafts))


def admissions(requests: Iterable[Request]) -> list[Admission]:
    shared: dict[Hashable, Admission] = {}
    for place, request in enumerate(request for request in requests if request.methods):
        rules = frozenset(request.stop_token_ids), request.stop_at_first_token
        key = place if request.shares_prefill is None else (request.shares_prefill, rules)
        if key not in shared:
            shared[key] = Admission(request, range(len(request.methods)))
            continue
        prompt = shared[key].request.token_ids
        if request.token_ids is not prompt and not np.array_equal(request.token_ids, prompt):
            raise KVCError(f"Requests with shares_prefill={request.shares_prefill!r} differ in their token_ids.")
        shared[key].others.append(request)
    return list(shared.values())


def compression_budget(method: Method | None, request: Request, length: int) -> int | None:
    """C, or None for a cell that will never evict anything."""
    budget = method.budget(len(request.token_ids)) if method else None
    if method is None or budget is None:
        return None
    longest = len(request.token_ids) + request.tokens_fed_after_prefill if method.triggers() else length
    return None if method.fits(longest, budget) else budget
