"""What is asked of one prefill: its questions, its cells, their replies, and the forks that those need."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property

import numpy as np
from torch import Tensor

from kvc.cache.selection import Selection
from kvc.kernels.narrow import NarrowForm
from kvc.methods.base import Method, Triggers
from kvc.methods.prompt import Draft
from kvc.request import Request
from kvc.scheduler.sampling import Draw, draw_key


class Role(Enum):
    DRAFT = "draft"  # decodes a few tokens, whose queries help the method to choose again
    ANSWER = "answer"
    PROBE = "probe"  # is fed the full cache's answer, to measure fidelity


@dataclass(eq=False)
class Question:
    """One of the requests that share a prefill."""

    request: Request
    room: int  # the tokens that its answers may feed
    reference: tuple[list[int], list[Tensor]] | None = None  # the full cache's answer and hidden states

    def draw(self, sample: int | None, step: int) -> Draw:
        """How the answer's token number `step` is chosen. A draft is no sample, and is greedy."""
        request = self.request
        banned = () if step or request.stop_at_first_token else request.stop_token_ids
        if sample is None or not request.sampling.temperature:
            return Draw(banned)
        return Draw(banned, request.sampling, draw_key(request.sampling.seed, self._name, sample, step))

    @cached_property
    def _name(self) -> str:
        request = self.request
        if request.name is not None:
            return request.name
        return hashlib.sha256(np.array([*request.token_ids, *request.question_ids], dtype="<i8").tobytes()).hexdigest()


@dataclass(eq=False)
class Cell:
    """One way to compress the prompt. All cells that keep the whole prompt are one, without a method."""

    method: Method | None = None
    budget: int = 0  # in entries, narrow or wide
    draft_lengths: tuple[int, ...] = ()
    selection: Selection | None = None  # None with a method: still to be chosen
    drafts: list[Draft] = field(default_factory=list)
    kv_blocks: int = 0  # right after the prompt was compressed
    kv_halves: int = 0  # the same in a pool of 16 bits
    open_replies: int = 0
    form: NarrowForm | None = None
    keeps_all: bool = False  # it only narrows or rewrites, and so needs no ranking
    kept: Tensor | None = None

    @property
    def triggers(self) -> Triggers | None:
        return self.method.triggers() if self.method else None

    @property
    def is_recut(self) -> bool:
        """Whether its triggers rebuild its cache, where KV-Compress's evict blocks in place."""
        if self.method is None or (triggers := self.triggers) is None:
            return False
        return bool(self.form or not triggers.power or self.method.defines("rescore"))

    @property
    def is_rewritten(self) -> bool:
        if self.method is None:
            return False
        return self.method.rewrites_whole_prompts if self.keeps_all else self.method.defines("rewrite")


@dataclass(eq=False)
class Reply:
    """One sample of a cell's answer to one question."""

    cell: Cell
    question: Question
    sample: int
    indices: list[int]  # into the request's methods; none if only the probes want it
    first_token: int | None = None  # where it comes from the prefill
    token_ids: list[int] = field(default_factory=list)
    step_kl: list[float] | None = None
    agreements: int = 0
    peak_blocks: int = 0
    peak_halves: int = 0  # in blocks of 16-bit entries
    open_jobs: int = 0
    closed: bool = False

    def close(self) -> None:
        """The last drops its cell's tensors. Drafts refer back to the prefill, and a cycle would outlive it."""
        self.closed = True
        self.cell.open_replies -= 1
        if not self.cell.open_replies:
            self.cell.selection, self.cell.drafts, self.cell.draft_lengths = None, [], ()

    @property
    def is_reference(self) -> bool:
        return self.question.request.fidelity and self.cell.method is None and self.sample == 0


@dataclass(eq=False)
class Job:
    reply: Reply  # a draft serves all of its cell's replies, and names the first
    role: Role
    room: int  # the tokens that it may feed
    after_drafts: int = 0
    most_blocks: int | None = None

    @property
    def cell(self) -> Cell:
        return self.reply.cell

    @property
    def is_ready(self) -> bool:
        awaits_reference = self.role is Role.PROBE and self.reply.question.reference is None
        return len(self.cell.drafts) == self.after_drafts and not awaits_reference
