"""A cell of a request, and the forks that it needs."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

from kvc.cache.selection import Selection
from kvc.methods.base import Method, Triggers
from kvc.methods.prompt import Draft


class Role(Enum):
    DRAFT = "draft"  # decodes a few tokens, whose queries help the method to choose again
    ANSWER = "answer"
    PROBE = "probe"  # is fed the full cache's answer, to measure fidelity


@dataclass(eq=False)
class Cell:
    """One way to compress the prompt. All cells that keep the whole prompt are one, without a method."""

    indices: list[int]  # into the request's methods
    method: Method | None = None
    budget: int = 0
    selection: Selection | None = None  # None with a method: still to be chosen
    drafts: list[Draft] = field(default_factory=list)
    drafts_wanted: int = 0
    open_jobs: int = 0
    token_ids: list[int] = field(default_factory=list)
    step_kl: list[float] | None = None
    agreements: int = 0
    failed: bool = False

    def close(self) -> None:
        """Drops its tensors now. Drafts refer back to the prefill, and a cycle would outlive many prompts."""
        self.selection, self.drafts, self.drafts_wanted = None, [], 0

    @property
    def triggers(self) -> Triggers | None:
        return self.method.triggers() if self.method else None


@dataclass(eq=False)
class Job:
    cell: Cell
    role: Role
    room: int  # the tokens that it may feed
    after_drafts: int = 0
    blocks_at_end: int | None = None
