"""How the turns of a conversation go on from each other, so that what they share is fed once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from kvc.engine.feeding import Extend
from kvc.engine.snapshot import Snapshot
from kvc.inputs import common_length

_MOST_AHEAD = 32


class Stem(NamedTuple):
    """A context that was extended by the first tokens of a question."""

    context: Snapshot
    tip: Snapshot
    question_ids: Sequence[int] = ()

    @property
    def is_far_ahead(self) -> bool:
        """Whether many extends before its tip have yet to run. At each step the scheduler walks back over all those."""
        snapshot: Snapshot | None = self.tip
        for _ in range(_MOST_AHEAD):
            if snapshot is None or snapshot.recipe.done:
                return False
            snapshot = snapshot.recipe.source
        return True

    def towards(self, question_ids: Sequence[int], length: int) -> Stem:
        """The stem of the first `length` of these. It forks from this one where the two questions part."""
        start, tip = self.context.fed, self.tip
        shared = min(common_length(self.question_ids, question_ids), length)
        while tip.fed - start > shared:
            assert tip.recipe.source is not None
            tip = tip.recipe.source
        if tip.fed - start < length:
            tip = Extend(tip.recipe.shape, tip, question_ids[tip.fed - start : length]).snapshot()
        return Stem(self.context, tip, question_ids)


Stems = dict[Snapshot, Stem]  # by context
