"""What a record still lacks, as a request to the engine."""

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass

from kvc import ChatFrame, Request, Turn
from kvc_eval.running.planning import Job
from kvc_eval.store.reader import Row
from kvc_eval.tasks.prompts import TokenisedPrompt
from kvc_eval.tasks.records import Record
from kvc_eval.tasks.stops import StopRule

Replies = dict[tuple[int, int, int], str | Exception]  # by turn, cell and sample: a stored answer, or why there is none


@dataclass
class Work:
    """A record's missing cells."""

    record: Record
    samples: dict[int, list[int]] = dataclasses.field(default_factory=dict)  # by place in plan.cells
    answered: dict[int, Row] = dataclasses.field(default_factory=dict)  # by cell: rows that lack only fidelity
    cut: bool = False
    shows_kept: bool = False
    replies: Replies = dataclasses.field(default_factory=dict)  # of its conversation

    @property
    def size(self) -> int:
        return sum(map(len, self.samples.values()))

    @property
    def wanted(self) -> list[tuple[int, int]]:
        """Its cells and samples."""
        return [(cell, sample) for cell, samples in self.samples.items() for sample in samples]


def blank_work(records: Sequence[Record]) -> list[Work]:
    """The turns of a conversation share their replies."""
    replies: dict[object, Replies] = {}
    return [Work(record, replies=replies.setdefault(record.conversation, {})) for record in records]


def request_for(job: Job, work: Work, prompt: TokenisedPrompt, turn: Turn | None = None) -> Request:
    missing, samples = list(enumerate(work.samples.items())), range(job.plan.samples)
    return Request(
        prompt.token_ids,
        [job.methods[cell] for cell in work.samples],
        prompt.max_new_tokens,
        prompt.stop_token_ids,
        prompt.stop_at_first_token,
        prompt.question_ids,
        job.plan.fidelity and any(0 in wanted for wanted in work.samples.values()),
        {index for index, (cell, _) in missing if cell in work.answered},
        tag=work,
        sampling=job.sampling,
        samples=job.plan.samples,
        name=json.dumps([work.record.subset, work.record.id]),
        skipped={(index, sample) for index, (_, wanted) in missing for sample in {*samples} - {*wanted}},
        ignore_first_stop=prompt.ignore_first_stop,
        chat=chat_frame(job, work.record.subset),
        shows_kept=work.shows_kept,
        stop_when=_stop_rule(job, work.record.subset),
        scored_ids=prompt.scored_ids,
        turn=turn,
    )


def chat_frame(job: Job, subset: str) -> ChatFrame:
    chat = job.builder.chat
    wrapped = job.builder.wraps(subset) and chat.wrapper != "none"
    return ChatFrame(chat.tokenizer, *chat.parts) if wrapped else ChatFrame(chat.tokenizer)


def _stop_rule(job: Job, subset: str) -> StopRule | None:
    if not job.stops:
        return None
    builder, special_ids = job.builder, job.builder.special_tokens.ids
    without_text = {special_ids[stop] for stop in job.stops if stop in special_ids}
    return StopRule(job.stops, builder.decode, lambda token_ids: answer_of(job, subset, token_ids)[0], without_text)


def answer_of(job: Job, subset: str, token_ids: Sequence[int]) -> tuple[str, Row]:
    """The text that follows any thoughts, and what a row stores of them."""
    builder = job.builder
    if not job.config.chat.thinking:
        return builder.decode(token_ids), {}
    thoughts, text, ended = builder.chat.split_answer(token_ids, builder.decode, builder.wraps(subset))
    return text, {"thoughts": thoughts, "thoughts_ended": ended}
