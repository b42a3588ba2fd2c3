"""KL from the full cache: a generate on one context, and an extend by the same tokens on another."""

import torch
from torch import Tensor

from kvc.engine.feeding import Feeding, Generate, Watched
from kvc.engine.snapshot import Snapshot
from kvc.kernels.transfer import upload
from kvc.model.runner import ModelRunner
from kvc.rows.likelihood import GivenAnswer
from kvc.sampling import not_finite


class Probe(Feeding):
    """It is fed the reference's question and answer, and compares the distributions from which that answer came."""

    def __init__(self, source: Snapshot, reference: Generate | GivenAnswer) -> None:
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
        places: dict[tuple[Generate | GivenAnswer, int], int] = {}  # cells share a reference's distributions
        rows = upload([places.setdefault((op.reference, at), len(places)) for op, at in watched], states.device)
        reference = runner.logits(torch.stack([op.states[at] for op, at in places]))  # type: ignore[index]
        log_p, log_q = reference.float().log_softmax(-1), runner.logits(states).float().log_softmax(-1)
        agrees = log_p.argmax(-1)[rows] == log_q.argmax(-1)
        kl = log_p[rows].sub_(log_q).mul_(log_p.exp()[rows]).sum(-1).clamp(min=0)
        found = torch.stack([kl, agrees.float()], dim=1).tolist()
        for (op, _), (distance, agreement) in zip(watched, found, strict=True):
            op.steps.append((distance, agreement))
            op.error = op.error if distance < torch.inf else not_finite()
