"""The operations that feed tokens after a context: extend, whose tokens are given, and generate, which draws them."""

from __future__ import annotations

import dataclasses
import time
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from kvc.cache.batch import Feed
from kvc.cache.branching import Branch, branch
from kvc.cache.coding import encode_due
from kvc.engine.scoring import DraftRecord
from kvc.engine.snapshot import Operation, Size, Snapshot, growth
from kvc.errors import KVCError
from kvc.kernels.transfer import upload
from kvc.model.runner import ModelRunner
from kvc.request import TokenScore
from kvc.sampling import Rules, choose_tokens, not_finite, score_tokens
from kvc.shape import BLOCK_SIZE, ModelShape

Watched = list[tuple[Any, int]]  # operations of one kind, each with an index into its tokens; -1 is its source's last


class Feeding(Operation):
    """It feeds `tokens[:room]`. If it starts again it feeds the same tokens, and is cut at the same positions."""

    source: Snapshot
    top: int | None = None  # how many of the likeliest tokens go with each score; a generate takes none without it

    def __init__(
        self, shape: ModelShape, source: Snapshot, token_ids: Sequence[int], awaits: Sequence[Operation] = ()
    ) -> None:
        super().__init__(shape, source, awaits)
        self.compression = source.compression
        self.triggers = self.compression.triggers if self.compression else None
        self.tokens = [*source.unfed, *map(int, token_ids)]
        self.room = self.given = len(self.tokens)
        self.fed = 0
        self.cuts: set[int] = set()  # the values of `fed` at which a trigger has fired
        self.reached = 0  # the largest so far
        self.peak = Size()
        self.scores: list[TokenScore] = []
        self._most: list[int] = []  # by part, the blocks that it may come to hold

    @property
    @abstractmethod
    def first_watched(self) -> int:
        """The index of the first token whose hidden state it still wants."""

    @staticmethod
    @abstractmethod
    def watch(runner: ModelRunner, watched: Watched, states: Tensor) -> None:
        """Is given a step's wanted states, for all operations of its kind together. It may wait for the device once."""

    def snapshot(self) -> Snapshot:
        return Snapshot(self, self.source.fed + self.room, self.compression)

    def token_ids(self) -> Sequence[int]:
        return self.tokens[len(self.source.unfed) :]

    @property
    def position(self) -> int:
        """Of the next token, however few entries are left."""
        return self.source.fed + self.fed

    @property
    def unfed(self) -> int:
        return 0 if self.error else min(len(self.tokens), self.room) - self.fed

    @property
    def kept_queries(self) -> int:
        """How many of the latest its method wants."""
        wanted = self.compression and self.compression.can_recut and (self.triggers or self.output)
        return self.compression.method.latest_queries() if self.compression and wanted else 0

    def branches(self, consumes: bool) -> list[Branch]:
        """A cache that is compressed as it grows changes in place, and so shares nothing."""
        seen, *windows = self.start_from.caches
        own = Branch.of(seen, consumes, not self.triggers, self.room)
        return [own, *(Branch.of(cache, consumes, True, self.room) for cache in windows)]

    def blocks(self, consumes: bool, room: int) -> int:
        branches = self.branches(consumes)
        needed = sum(b.new_blocks for b in branches)
        if summaries := self.start_from.summaries:
            needed += summaries.blocks_to_go_on(consumes, self.source.fed + room)
        if not room:
            return needed
        for b, part, most in zip(branches, self.shape.parts, self._most_blocks(), strict=True):
            borrowed = b.source.borrowed if b.how == "take" else b.reused
            needed += most - b.source.blocks + self._slid_past(part, int(borrowed[0])) * len(borrowed)
        return needed

    @property
    def promised(self) -> int:
        """The free blocks that it may still take, if it reserves."""
        total = self.now.summaries.growth(self.source.fed + self.room) if self.now.summaries else 0
        for cache, part, most in zip(self.now.caches, self.shape.parts, self._most, strict=True):
            passed = self._slid_past(part, int(cache.borrowed[0])) if cache.lender else 0
            total += max(most - cache.blocks + passed * len(cache.borrowed), 0)
        return total

    def feed(self, most: int) -> Feed:
        """Known tokens go several at a time, but never past a point at which the cache is cut or is at its largest."""
        power = self.triggers.power if self.triggers else 0
        count = 1 if power else min(self.unfed, most)  # two tokens of one step would race to add to a score
        if self.triggers and count > 1:
            count = next((n for n in range(1, count) if self.fires_after(n)), count)
        if count > 1 and (tally := self.now.caches[0].tally):
            count = max(tally.quiet_tokens(count), 1)
        if count > 1 and (part := self.shape.parts[-1]).sliding_window and part.dropped(self.position + count):
            last_slide = part.dropped(self.position + count) + part.sliding_window - 1
            count = last_slide - self.position if last_slide > self.position else count
        given = max(self.source.fed + min(self.given, self.room), self.source.least_rope_length)
        return Feed(self.tokens[self.fed : self.fed + count], self.position, power, given)

    def fires_after(self, more: int, others: int = 0) -> bool:
        """Whether a trigger fires once it has fed `more` tokens, while `others` of the batch are uncompressed."""
        triggers, fed = self.triggers, self.fed + more
        if triggers is None or fed < self.reached or fed in self.cuts:
            return fed in self.cuts
        since = self.position + more - self.now.last_round
        if triggers.aligned and triggers.every:
            is_time = since > 0 and (self.position + more - 1) % triggers.every == 0
        else:
            is_time = 0 < triggers.every <= since
        return is_time or 0 < triggers.after_tokens <= since + others

    def advance(self, count: int) -> None:
        self.fed += count
        self.reached = max(self.reached, self.fed)

    def settle(self, count: int) -> None:
        """After a step's tokens have attended. The peak is the one that feeding them singly would give."""
        part, first = self.shape.parts[-1], self.position - count
        try:
            if before := self.now.caches[0].tally:
                encode_due(self.now.caches[0], count)
                if self.now.summaries:
                    self.now.summaries.refresh(self.now.caches[0], before, self.position)
        except KVCError as error:
            self.error = error
        stale = (
            (part.dropped(self.position - 1) - part.dropped(first)) // BLOCK_SIZE * len(self.now.caches[-1].borrowed)
        )
        self.peak = self.peak.at_least(self.now.size(self.shape, stale))

    def describe(self, output: Snapshot) -> None:
        """Its tables and queries are views of a whole batch's, which a context must not keep alive."""
        now = self.now
        now.caches = branch([Branch(cache, "take") for cache in now.caches])
        now.queries = [query.clone() for query in now.queries]
        output.fed, output.unfed = self.position, self.tokens[self.room :]
        output.size, output.compressed_size, output.peak = now.size(self.shape), self.source.compressed_size, self.peak

    def forget(self) -> None:
        self.resident, self.fed = None, 0

    def _most_blocks(self) -> list[int]:
        if not self._most:
            for cache, part in zip(self.start_from.caches, self.shape.parts, strict=True):
                compression = self.compression if part is self.shape.seen else None
                self._most.append(cache.blocks + growth(cache.host_lengths(), self.room, part, compression))
        # A round that a server put off is put off again in a replay.
        self._most[0] = max(self._most[0], self.peak.blocks if self.triggers and self.reached else 0)
        return self._most

    def _slid_past(self, part: ModelShape, borrowed: int) -> int:
        """The borrowed blocks of a head that will leave its window, and so free nothing."""
        return min(borrowed, (part.dropped(self.source.fed + self.room) - part.dropped(self.position)) // BLOCK_SIZE)


def start_feeding(wave: dict[Feeding, bool], runner: ModelRunner) -> None:
    """Beside each is whether it consumes its source."""
    for op in wave:
        op._most_blocks()  # while its source is whole
    caches = iter(branch([b for op, consumes in wave.items() for b in op.branches(consumes)]))
    for op, consumes in wave.items():
        own = [next(caches) for _ in op.shape.parts]
        summaries = op.start_from.summaries and op.start_from.summaries.going_on(consumes, op.room)
        op.resident = dataclasses.replace(op.start_from, caches=own, scoring=None, summaries=summaries)
        op.peak = op.peak.at_least(op.source.peak)
    if first := [op for op in wave if op.first_watched < 0]:
        watch(runner, [(op, -1) for op in first], torch.stack([op.now.state for op in first]), range(len(first)))  # type: ignore[misc]


def watch(runner: ModelRunner, watched: Watched, states: Tensor, rows: Sequence[int]) -> None:
    """Shows each operation its row of `states`."""
    kinds: dict[Any, list[int]] = {}
    for place, (op, _) in enumerate(watched):
        kinds.setdefault(op.watch, []).append(place)
    for watcher, places in kinds.items():
        own = states if len(places) == len(states) else states[upload([rows[p] for p in places], states.device)]
        watcher(runner, [watched[place] for place in places], own)


def _note_scores(logits: Tensor, scored: Sequence[tuple[Feeding, int]]) -> None:
    """For each row, an operation and its token."""
    found = score_tokens(logits, [token for _, token in scored], [op.top or 0 for op, _ in scored])
    for (op, _), score in zip(scored, found, strict=True):
        op.scores.append(score)
        op.error = op.error if score.log_prob <= 0 else not_finite()


class Extend(Feeding):
    def __init__(self, shape: ModelShape, source: Snapshot, token_ids: Sequence[int], scores: bool = False) -> None:
        """If it `scores`, it notes each token's log-probability, a step's worth of logits at a time."""
        super().__init__(shape, source, token_ids)
        self._to_score = len(token_ids) if scores else 0
        if self._to_score:  # nothing follows its last token, unless it makes a context
            self.room -= 1

    def snapshot(self) -> Snapshot:
        self.room = len(self.tokens)
        return super().snapshot()

    @property
    def log_probs(self) -> list[float]:
        return [score.log_prob for score in self.scores]

    @property
    def first_watched(self) -> int:
        return len(self.tokens) - 1 - self._to_score + len(self.scores)

    @staticmethod
    def watch(runner: ModelRunner, watched: Watched, states: Tensor) -> None:
        scored = {row: (op, op.tokens[at + 1]) for row, (op, at) in enumerate(watched) if at + 1 < len(op.tokens)}
        if scored:
            _note_scores(runner.logits(states[upload(list(scored), states.device)]), list(scored.values()))
        for row, (op, index) in enumerate(watched):
            if index + 1 == len(op.tokens):
                op.now.state = states[row].clone()


class Generate(Feeding):
    """Its last token is not fed."""

    def __init__(
        self,
        shape: ModelShape,
        source: Snapshot,
        rules: Rules,
        after: Sequence[int] = (),
        keeps_states: bool = False,
        keeps_queries: bool = False,
    ) -> None:
        """It first feeds the tokens `after` its source, as an extend whose context nobody wants would."""
        super().__init__(shape, source, after)
        self.rules, self.room = rules, self.given + rules.max_new_tokens - 1
        # By index into `tokens`: the states from which it drew, and the queries and keys of what it fed.
        self.states: dict[int, Tensor] | None = {} if keeps_states else None
        self.queries: dict[int, tuple[Tensor, Tensor]] | None = {} if keeps_queries else None
        self.reads: list[Size] = []  # beside the answer: what the step behind each token read
        self.times: list[float] = []  # and when that token came

    @property
    def answer(self) -> list[int]:
        return self.tokens[self.given :]

    @property
    def first_watched(self) -> int:
        return len(self.tokens) - 1

    def describe(self, output: Snapshot) -> None:
        super().describe(output)
        self.rules = dataclasses.replace(self.rules, stop_when=None)  # which may refer to the context's own handle

    def record(self) -> DraftRecord:
        assert self.queries
        queries, keys = (torch.stack(part, dim=1) for part in zip(*self.queries.values(), strict=True))
        return self.tokens[: self.room], queries, keys

    @staticmethod
    def watch(runner: ModelRunner, watched: Watched, states: Tensor) -> None:
        if kept := [row for row, (op, index) in enumerate(watched) if op.states is not None and index >= 0]:
            for row, state in zip(kept, states[upload(kept, states.device)], strict=True):
                watched[row][0].states[watched[row][1]] = state  # far smaller than its logits
        draws = [op.rules.draw(len(op.tokens) - op.given) for op, _ in watched]
        logits = runner.logits(states)
        drawn = [(op, token) for (op, _), token in zip(watched, choose_tokens(logits, draws), strict=True)]
        if rows := [row for row, (op, token) in enumerate(drawn) if op.top is not None and token >= 0]:
            _note_scores(logits[upload(rows, states.device)], [drawn[row] for row in rows])
        for op, token in drawn:
            op._accept(token)

    def _accept(self, token: int) -> None:
        if token < 0:
            self.error = not_finite()
            return
        rules, is_first = self.rules, len(self.tokens) == self.given
        stops = token in rules.stop_token_ids and not (rules.ignore_first_stop and is_first)
        try:
            if stops or (rules.stop_when and rules.stop_when([*self.answer, token])):
                self.room = len(self.tokens)
        except Exception as error:  # a rule can be anyone's code
            self.error = error
        self.tokens.append(token)
        self.times.append(time.perf_counter())
        self.reads.append(self.now.read_by(self.position - 1, self.shape))
