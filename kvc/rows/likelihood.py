"""The log-probabilities of a request's `scored_ids`: an extend that stands in the place of its answer."""

from collections.abc import Sequence

from torch import Tensor

from kvc.engine.feeding import Extend, Watched
from kvc.engine.snapshot import Size, Snapshot
from kvc.model.runner import ModelRunner
from kvc.shape import ModelShape


class GivenAnswer(Extend):
    """It feeds a question, and scores the tokens after it. Outputs and probes read it as they read a generate."""

    def __init__(
        self, shape: ModelShape, source: Snapshot, scored: Sequence[int], after: Sequence[int], keeps_states: bool
    ) -> None:
        super().__init__(shape, source, [*after, *scored], scores=True)
        self._to_score, self.given = len(scored), len(self.tokens) - len(scored)
        self.answer: list[int] = []  # it draws nothing
        self.times: list[float] = []
        self.states: dict[int, Tensor] | None = {} if keeps_states else None
        self.reads: list[Size] = []  # of its last token alone: how the others fall into steps depends on the batch

    @staticmethod
    def watch(runner: ModelRunner, watched: Watched, states: Tensor) -> None:
        Extend.watch(runner, watched, states)
        for row, (op, index) in enumerate(watched):
            if op.states is not None:
                op.states[index] = states[row].clone()
            if index + 1 == op.room:
                op.reads.append(op.now.read_by(op.position - 1, op.shape))
