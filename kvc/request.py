"""What goes into the engine and what comes out."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kvc.methods.base import Method


@dataclass(frozen=True, eq=False)
class Request:
    """One prompt, prefilled once and answered by each of its cells: a method, or None for the full cache."""

    token_ids: Sequence[int]
    methods: Sequence[Method | None] = (None,)
    max_new_tokens: int = 64
    stop_token_ids: Collection[int] = ()
    stop_at_first_token: bool = True
    """If false, the first new token is the likeliest one that is not a stop token."""
    question_ids: Sequence[int] = ()
    """Tokens that follow the prompt, and are fed only after it has been compressed."""
    fidelity: bool = False
    """Also feed the full cache's answer to each cell, and compare the two caches' distributions."""
    fidelity_only: Collection[int] = ()
    """Indices into `methods` of the cells that need no answer of their own."""
    tag: Any = None

    @property
    def tokens_fed_after_prefill(self) -> int:
        """At most. The last new token is never fed."""
        return len(self.question_ids) + self.max_new_tokens - 1


@dataclass
class Output:
    request: Request
    cell: int
    """The index into `request.methods`."""
    token_ids: list[int]
    """The new tokens, with the stop token if one ended them."""
    kv_bytes: int
    """The K and V blocks that the cell's layout holds right after the prompt was compressed."""
    text: str = ""
    step_kl: list[float] | None = None
    """For each decoding step, KL from the full cache's next-token distribution to the cell's, in nats."""
    top1_agreement: float | None = None

    @property
    def kl(self) -> float | None:
        if self.step_kl is None:
            return None
        return sum(self.step_kl) / max(len(self.step_kl), 1)


@dataclass
class Failure:
    """A cell that could not be answered. The other cells and requests go on."""

    request: Request
    cell: int
    error: Exception
