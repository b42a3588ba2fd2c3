"""The requests that wait for one prefill, and the replies that they ask for."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from kvc.errors import KVCError
from kvc.methods.base import Method
from kvc.request import Request
from kvc.scheduler.cell import Cell, Question, Reply
from kvc.shape import ModelShape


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

    def replies(self, shape: ModelShape, itemsize: int) -> list[Reply]:
        """Question by question, the full cache's first. Questions that ask for the same compression share its cell."""
        cells: dict[Hashable, Cell] = {}
        replies = []
        for request in (self.request, *self.others):
            question = Question(request, request.tokens_fed_after_prefill - len(self.generated))
            indices: dict[Cell, list[int]] = {cells.setdefault(None, Cell()): []}
            for index in self.indices if request is self.request else range(len(request.methods)):
                indices.setdefault(self._cell(request, request.methods[index], cells, shape, itemsize), []).append(
                    index
                )
            for sample in [self.resumed.sample] if self.resumed else range(request.samples):
                for cell, members in indices.items():
                    reply = Reply(cell, question, sample, [i for i in members if (i, sample) not in request.skipped])
                    if reply.indices or reply.is_reference:
                        cell.open_replies += 1
                        replies.append(reply)
        return replies

    def _cell(
        self, request: Request, method: Method | None, cells: dict[Hashable, Cell], shape: ModelShape, itemsize: int
    ) -> Cell:
        budget = compression_budget(method, request, self.length, shape)
        if method is None or budget is None:
            return cells[None]
        longest = request.max_new_tokens - 1 - len(self.generated)
        form = method.narrow_form(shape.head_dim, itemsize)
        keeps_all = evicts_nothing(method, request, self.length, shape)
        drafts = tuple(min(length, longest) for length in method.draft_lengths() if longest and not keeps_all)
        return cells.setdefault(
            (id(method), drafts, budget), Cell(method, budget, drafts, form=form, keeps_all=keeps_all)
        )


def admissions(requests: Iterable[Request], shape: ModelShape) -> list[Admission]:
    shared: dict[Hashable, Admission] = {}
    for place, request in enumerate(request for request in requests if request.methods):
        rules = frozenset(request.stop_token_ids), request.stop_at_first_token, takes_long_rope(request, shape)
        key = place if request.shares_prefill is None else (request.shares_prefill, rules)
        if key not in shared:
            shared[key] = Admission(request, range(len(request.methods)))
            continue
        prompt = shared[key].request.token_ids
        if request.token_ids is not prompt and not np.array_equal(request.token_ids, prompt):
            raise KVCError(f"Requests with shares_prefill={request.shares_prefill!r} differ in their token_ids.")
        shared[key].others.append(request)
    return list(shared.values())


def takes_long_rope(request: Request, shape: ModelShape) -> bool:
    """Cached keys are never rotated again, so a sequence that could cross LongRoPE's switch is past it throughout."""
    return len(request.token_ids) + request.tokens_fed_after_prefill > (shape.rope_switch or math.inf)


def compression_budget(method: Method | None, request: Request, length: int, shape: ModelShape) -> int | None:
    """The entries that a head may keep, or None for a cell that is the full cache."""
    if method is None:
        return None
    if not evicts_nothing(method, request, length, shape):
        return method.entries(len(request.token_ids), shape.head_dim)
    changes_entries = method.narrow_form(shape.head_dim) or method.rewrites_whole_prompts
    return _longest(method, request, length) if changes_entries else None


def evicts_nothing(method: Method, request: Request, length: int, shape: ModelShape) -> bool:
    budget, longest = method.entries(len(request.token_ids), shape.head_dim), _longest(method, request, length)
    if budget is None:
        return True
    return budget >= longest if method.narrow_form(shape.head_dim) else method.fits(longest, budget)


def _longest(method: Method, request: Request, length: int) -> int:
    """The most entries that it will ever choose from."""
    return len(request.token_ids) + request.tokens_fed_after_prefill if method.triggers() else length
