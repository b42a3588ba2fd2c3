"""The requests of a conversation's missing turns. Under history=own, each waits for its cell's answer before it."""

import dataclasses
from collections.abc import Iterator, Sequence

from kvc import KVCError, Output, Request, Turn, check_requests
from kvc_eval.running.planning import Job
from kvc_eval.running.requests import Work, request_for
from kvc_eval.store.reader import Row
from kvc_eval.tasks.records import Record
from kvc_eval.tasks.thoughts import marks_in
from kvc_eval.tasks.turn_prompts import TurnPrompts


def turn_requests(job: Job, turns: Sequence[Record], todo: Sequence[Work]) -> list[Request]:
    """`todo` is for some of one conversation's `turns`, in their order."""
    history = job.config.history
    if history == "none" and turns[0].shows_question(job.config.question):  # so no two have one compressed part
        return [_request(job, TurnPrompts(job.task, job.builder, [work.record]), 0, work) for work in todo]
    prompts = TurnPrompts(job.task, job.builder, turns)
    if history == "own":
        return list(_OwnHistory(job, prompts, todo).first_requests())
    return [_request(job, prompts, work.record.turn or 0, work) for work in todo]


def _request(job: Job, prompts: TurnPrompts, place: int, work: Work, own_replies: Sequence[str] = ()) -> Request:
    prompt, shared = prompts.prompt(place, own_replies)
    work.cut = prompt.cut
    return request_for(job, work, prompt, Turn(shared, prompts.reach))


class _OwnHistory:
    """Later turns are made from stored answers alone, so that a run that resumes sees what an unbroken one sees."""

    def __init__(self, job: Job, prompts: TurnPrompts, todo: Sequence[Work]) -> None:
        self._job, self._prompts, self._replies = job, prompts, todo[0].replies
        self._todo = {work.record.turn or 0: work for work in todo}
        for work in todo:
            work.cut = prompts.cut

    def first_requests(self) -> Iterator[Request]:
        """Turn 0 is the same for all. Those that have it stored go on from their own first missing turn."""
        together = self._todo[0].wanted if 0 in self._todo else []
        if together:
            yield self._leading_on(_request(self._job, self._prompts, 0, self._todo[0]))
        for cell, sample in dict.fromkeys(pair for work in self._todo.values() for pair in work.wanted):
            if (cell, sample) not in together and (request := self._after(0, cell, sample)):
                yield request

    def _leading_on(self, request: Request) -> Request:
        assert request.turn
        return dataclasses.replace(request, turn=dataclasses.replace(request.turn, then=self._follow_up))

    def _follow_up(self, output: Output) -> Request | None:
        work = output.request.tag
        return self._after(work.record.turn or 0, list(work.samples)[output.cell], output.sample)

    def _after(self, turn: int, cell: int, sample: int) -> Request | None:
        later = (number for number, work in self._todo.items() if number > turn and (cell, sample) in work.wanted)
        if (number := next(later, None)) is None:
            return None
        found = [self._replies.get((earlier, cell, sample)) for earlier in range(number)]
        if len(replies := [reply for reply in found if isinstance(reply, str)]) < number:
            return None
        whole = self._todo[number]
        answered = {cell: whole.answered[cell]} if sample == 0 and cell in whole.answered else {}
        work = dataclasses.replace(whole, samples={cell: [sample]}, answered=answered)
        try:
            request = _request(self._job, self._prompts, number, work, replies)
            check_requests([request], self._job.target.checkpoint.shape, None, preempt=False)
        except (KVCError, ValueError) as error:  # it comes of this cell's answers, so the others go on
            self._replies[number, cell, sample] = error
            return None
        return self._leading_on(request)


def reply_fields(job: Job, record: Record, token_ids: Sequence[int], answer: str, prediction: str) -> Row:
    """What later turns see of an answer, if that is not its prediction, which is `answer` up to any stop string.

    The template gets the thoughts too, and decides. Where their marks have no text, it could not, and gets none.
    """
    if job.config.history != "own":
        return {}
    whole = job.builder.decode(token_ids)
    has_marks = whole.endswith(answer) and marks_in(whole, job.builder.chat.own_marks)
    reply = job.builder.answer_prefix(record) + (whole.removesuffix(answer) if has_marks else "") + prediction
    return {} if reply == prediction else {"reply": reply}


def note_reply(work: Work, cell: int, row: Row) -> None:
    """Of a row that is stored."""
    if "turn" in row:
        work.replies[row["turn"], cell, row["sample"]] = str(row.get("reply", row["pred"]))


def why_unasked(work: Work, cell: int, sample: int) -> Exception:
    found = work.replies.get((work.record.turn or 0, cell, sample))
    return found if isinstance(found, Exception) else KVCError("An earlier turn failed, and this one needs its answer.")
