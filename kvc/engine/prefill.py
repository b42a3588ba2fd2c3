"""The operation that turns tokens into a context, and gathers what its methods will score by."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from greenlet import getcurrent, greenlet

from kvc.cache.batch import Feed
from kvc.cache.pool import BlockPool
from kvc.cache.tables import SequenceCache
from kvc.engine.scoring import Scoring
from kvc.engine.snapshot import Operation, Resident, Snapshot
from kvc.kernels.stopwatch import Stopwatch
from kvc.methods.base import Method
from kvc.methods.prompt import ChatFrame
from kvc.model.runner import ModelRunner
from kvc.sampling import not_finite
from kvc.shape import ModelShape

TOKENS_PER_TURN = 270  # a prefill that yields does the work of about so many whole tokens at a time, or one layer


class Prefill(Operation):
    def __init__(
        self,
        shape: ModelShape,
        token_ids: Sequence[int],
        methods: Sequence[Method],
        chat: Callable[[], ChatFrame],
        long_rope: bool = False,
        yields: bool = False,
    ) -> None:
        """If it `yields`, running sequences take a step between its layers. That makes their batches smaller."""
        super().__init__(shape, None)
        self._token_ids, self.methods, self.chat = token_ids, methods, chat
        self.long_rope, self.yields = long_rope, yields
        self._pass: greenlet | None = None  # transformers' forward pass cannot be a generator

    def snapshot(self) -> Snapshot:
        made = Snapshot(self, len(self._token_ids), None)
        made.least_rope_length = (self.shape.rope_switch or 0) + 1 if self.long_rope else 0
        return made

    def token_ids(self) -> Sequence[int]:
        return self._token_ids

    def blocks(self, consumes: bool, room: int) -> int:
        return self.shape.whole_blocks(len(self._token_ids), room)

    def turn(self, runner: ModelRunner, pool: BlockPool, watch: Stopwatch) -> bool:
        """Runs the next layers, and says whether they were the last."""
        length = len(self._token_ids)
        if not self.yields:
            self._run(runner, pool, watch, None)
            return True
        layers = max(self.shape.layers * TOKENS_PER_TURN // length, 1)

        def pause(layer: int) -> None:
            if layer and layer % layers == 0:
                getcurrent().parent.switch()

        self._pass = self._pass or greenlet(lambda: self._run(runner, pool, watch, pause))
        self._pass.parent = getcurrent()
        self._pass.switch()
        return self._pass.dead

    def forget(self) -> None:
        unfinished, self._pass, self.resident = self._pass, None, None
        if unfinished:
            unfinished.throw()

    def _run(self, runner: ModelRunner, pool: BlockPool, watch: Stopwatch, pause: Callable[[int], None] | None) -> None:
        assert self.output is not None
        length = len(self._token_ids)
        feed = Feed([*map(int, self._token_ids)], 0, given=max(length, self.output.least_rope_length))
        held = (np.full((part.layers, part.kv_heads), length - part.dropped(length)) for part in self.shape.parts)
        caches = [SequenceCache.of(pool, lengths, lengths) for lengths in held]
        scoring = Scoring(runner, feed, caches, self.methods, self.chat)
        self.resident = resident = Resident(caches, None, scoring)
        observe = watch.running()(scoring.observe) if scoring.observes else None
        resident.state, scoring.sums = runner.prefill(feed, caches, scoring.wanted, observe, pause)
        if not resident.state.isfinite().all():
            self.error = not_finite()
