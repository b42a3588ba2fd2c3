"""KL from the full cache: a generate on one context, and an extend by the same tokens on another."""

import torch
from torch import Tensor

from kvc.engine.feeding import Feeding, Generate, Watched
from kvc.engine.snapshot import Snapshot
from kvc.model.runner import ModelRunner
from kvc.sampling import not_finite


class Probe(Feeding):
    """It is fed the reference's question and answer, and compares the distributions from which that answer came."""

    def __init__(self, source: Snapshot, reference: Generate) -> None:
        super().__init__(reference.shape, source, (), [reference])
        self.reference, self.tokens, self.given = reference, reference.tokens, reference.given
        self.room = reference.room
        self.steps: list[tuple[float, float]] = []  # KL, and 1 if the likeliest tokens agree

    def blocks(self, consumes: bool, room: int) -> int:
        self.room = self.reference.room  # which has ended by now, perhaps early
        return super().blocks(consumes, min(room, self.room))

    @property
    def first_watched(self) -> int:
        return max(self.given - 1, 0) + len(self.steps)

    @staticmethod
    def watch(runner: ModelRunner, watched: Watched, states: Tensor) -> None:
        reference = runner.logits(torch.stack([op.reference.states[index] for op, index in watched]))
        log_p, log_q = reference.float().log_softmax(-1), runner.logits(states).float().log_softmax(-1)
        kl = (log_p.exp() * (log_p - log_q)).sum(-1).clamp(min=0)
        found = torch.stack([kl, (log_p.argmax(-1) == log_q.argmax(-1)).float()], dim=1).tolist()
        for (op, _), (distance, agrees) in zip(watched, found, strict=True):
            op.steps.append((distance, agrees))
            op.error = op.error if distance < torch.inf else not_finite()
