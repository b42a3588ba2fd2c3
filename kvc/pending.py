"""An operation on a context that is under way, and the wait for its end."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Generic, Self, TypeVar

from kvc.engine.feeding import Feeding
from kvc.engine.snapshot import Operation
from kvc.request import TokenScore
from kvc.runtime import Runtime

Result = TypeVar("Result")


class Pending(Generic[Result]):
    """A `Context.generate` or a `Context.log_probs` that is under way. Losing the last reference to it aborts it.

    >>> with llm.prefill("A prompt.") as context:
    ...     answers = [context.start_generate(count, ignore_eos=True, top=2) for count in (2, 5)]
    ...     while llm.step():  # both decode in one batch
    ...         pass
    >>> [(answer.done, len(answer.token_ids), len(answer.scores[0].top)) for answer in answers]
    [(True, 2, 2), (True, 5, 2)]
    """

    def __init__(self, llm: Runtime, op: Feeding, result: Callable[[], Result]) -> None:
        self._llm, self._op, self._result = llm, op, result

    def __del__(self) -> None:
        if not self._op.done and self._llm._scheduler and partial is not None:
            self._llm._scheduler.later(partial(self._llm._scheduler.ledger.abort, self._op))

    def __copy__(self) -> Self:
        return self

    @property
    def done(self) -> bool:
        """Whether it has ended."""
        return self._op.done

    @property
    def token_ids(self) -> list[int]:
        """The tokens that it has generated so far."""
        return self._op.tokens[self._op.given :]

    @property
    def scores(self) -> Sequence[TokenScore]:
        """A `kvc.TokenScore` for each token that it has scored so far. A `generate` scores only if it was
        given `top`.
        """
        return self._op.scores

    def wait(self) -> Result:
        """Steps the engine until it has ended, and returns its result. Ctrl-C aborts it."""
        wait_for(self._llm, self._op, self.abort)
        return self._result()

    def abort(self) -> None:
        """Ends the work, if it has not ended yet."""
        self.__del__()
        if self._llm._scheduler:
            self._llm._scheduler.settle()


def wait_for(llm: Runtime, op: Operation, give_up: Callable[[], None]) -> None:
    try:
        while not op.done:
            llm.step()
        if op.error:
            raise op.error
    except BaseException:
        give_up()
        raise
