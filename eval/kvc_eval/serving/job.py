"""The operations that one order comes to, and the events that they give. Only the engine's thread touches a job."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from kvc import LLM, Context, Output, Pending
from kvc_eval.serving.contexts import Kept, KeptContexts, start_context, start_whole_prompt
from kvc_eval.serving.metrics import Metrics
from kvc_eval.serving.orders import Done, Echo, Event, Order, Piece, Prompt
from kvc_eval.serving.text import AnswerText, Detokeniser


@dataclass(eq=False)
class _Answer:
    choice: int
    pending: Pending[Output]
    text: AnswerText
    sent: int = 0
    sent_at: float = 0.0


@dataclass(eq=False)
class _Work:
    """What is left to do for one prompt."""

    owes_echo: bool
    scoring: Pending[Any] | None = None
    answers: list[_Answer] = field(default_factory=list)
    found: tuple[Context, int] | None = None  # the kept context that it hopes to start from, and its rebuilds then


class Job:
    def __init__(self, order: Order, arrived: float, deliver: Callable[[list[Event]], None]) -> None:
        self.order, self.deliver, self._arrived = order, deliver, arrived
        self._work: dict[int, _Work] = {}  # by prompt
        self._kept: list[Kept] = []
        self._cached_tokens = 0

    @property
    def running(self) -> int:
        """Its answers that have a token and have not ended."""
        return sum(answer.sent > 0 for work in self._work.values() for answer in work.answers)

    @property
    def waiting(self) -> int:
        return sum(len(work.answers) or len(self.order.samples) for work in self._work.values()) - self.running

    def start(self, llm: LLM, contexts: KeptContexts) -> None:
        order = self.order
        for place, prompt in enumerate(order.prompts):
            work = self._work[place] = _Work(order.echo)
            end, is_scored = prompt.context_tokens, order.echo and order.top is not None
            with contextlib.ExitStack() as handles:  # each is let go at once, so that its last user may consume it
                if end is None:
                    if is_scored:  # of the full cache: any other cell was refused
                        self._score(work, handles.enter_context(start_context(llm, None, prompt, 1)), prompt)
                    if not prompt.max_tokens:
                        continue
                    context = handles.enter_context(start_whole_prompt(llm, order, prompt))
                else:
                    kept, was_cached = contexts.take(order, prompt)
                    self._kept.append(kept)
                    context = kept.context
                    work.found = (context, context.rebuilds) if was_cached else None
                    if is_scored:
                        self._score(work, context, prompt)
                    if not prompt.max_tokens:
                        continue
                    if end < len(prompt.token_ids):
                        context = handles.enter_context(context.start_extend(prompt.token_ids[end:]))
                for choice, sample in zip(order.choices_of(place), order.samples, strict=True):
                    work.answers.append(self._answer(llm, context, prompt, choice, sample))

    def _score(self, work: _Work, context: Context, prompt: Prompt) -> None:
        if following := prompt.token_ids[context.length :]:
            work.scoring = context.start_log_probs(following, top=self.order.top or 0)

    def _answer(self, llm: LLM, context: Context, prompt: Prompt, choice: int, sample: int) -> _Answer:
        order = self.order
        detokeniser = Detokeniser(llm.checkpoint.decode, prompt.token_ids if order.echo else ())
        text = AnswerText(detokeniser, order.stops, order.stop_token_ids, prompt.max_tokens)
        pending = context.start_generate(
            prompt.max_tokens,
            ignore_eos=True,
            sampling=order.sampling,
            sample=sample,
            stop_token_ids=order.stop_token_ids,
            stop_when=text.read if order.stops else None,
            top=order.top,
        )
        return _Answer(choice, pending, text)

    def news(self, llm: LLM, metrics: Metrics) -> list[Event]:
        """What has happened since it was last asked, with `Done` at the end. It raises an operation's error."""
        events: list[Event] = []
        for place, work in list(self._work.items()):
            if work.scoring and not work.scoring.done:
                continue
            if work.owes_echo:
                if work.scoring:
                    work.scoring.wait()
                events.append(Echo(place, list(work.scoring.scores) if work.scoring else []))
                work.owes_echo, work.scoring = False, None
            for answer in list(work.answers):
                events += self._pieces(answer, metrics)
                if answer.pending.done:
                    output = answer.pending.wait()
                    output.context.close()
                    work.answers.remove(answer)
                    if not work.answers:
                        metrics.count_saving(self.order.cell.name, _saved_bytes(llm, self.order.prompts[place], output))
            if not work.answers or any(answer.sent for answer in work.answers):
                self._count_cached(work)
            if not work.answers:
                del self._work[place]
        if not self._work:
            metrics.count_prompts(sum(len(prompt.token_ids) for prompt in self.order.prompts), self._cached_tokens)
            events.append(Done(self._cached_tokens))
        return events

    def _count_cached(self, work: _Work) -> None:
        """Once it has begun: a context can be dropped, and prefilled again, while the work waits for room."""
        if work.found:
            (context, rebuilds), work.found = work.found, None
            self._cached_tokens += context.length if context.rebuilds == rebuilds else 0

    def _pieces(self, answer: _Answer, metrics: Metrics) -> Iterator[Piece]:
        answer.text.read(answer.pending.token_ids)
        for shown, offset, finish_reason in answer.text.tokens[answer.sent :]:
            score = None if self.order.top is None else answer.pending.scores[answer.sent]
            yield Piece(answer.choice, shown, offset, score, finish_reason)
            now, is_first = time.monotonic(), not answer.sent
            metrics.count_token(self.order.cell.name, now - (self._arrived if is_first else answer.sent_at), is_first)
            answer.sent, answer.sent_at = answer.sent + 1, now

    def close(self) -> None:
        """Aborts what is left, and lets go of every handle."""
        for work in self._work.values():
            for pending in filter(None, [work.scoring, *(answer.pending for answer in work.answers)]):
                pending.abort()
            work.scoring, work.answers = None, []
        for kept in self._kept:
            kept.users -= 1
        self._work, self._kept = {}, []


def _saved_bytes(llm: LLM, prompt: Prompt, output: Output) -> int:
    """In the pool, so none under a codec whose entries are decoded into it."""
    blocks = llm.shape.whole_blocks(prompt.context_tokens or len(prompt.token_ids))
    return 0 if output.counted else max(blocks * llm.shape.block_bytes(llm.dtype.itemsize) - output.kv_bytes, 0)
