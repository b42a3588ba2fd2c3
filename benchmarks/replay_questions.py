"""Contexts that are compressed before their questions are known, and those questions."""

import dataclasses
import functools
import itertools
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import kvc
from benchmarks.workloads import prompt_builder
from kvc_eval.config import DataConfig, RunConfig
from kvc_eval.tasks.chat import Chat
from kvc_eval.tasks.generated import NOUNS
from kvc_eval.tasks.longbench.data import load_records
from kvc_eval.tasks.ruler import Ruler
from kvc_eval.tasks.task import Setup

PROSE = ("multifieldqa_en", "gov_report", "hotpotqa", "qmsum", "qasper", "narrativeqa", "2wikimqa", "multi_news")
NEEDLES = ("niah_single_1", "niah_multikey_2", "niah_multikey_3")  # SmolLM2-135M fails RULER's others uncompressed
_OPEN_QUESTIONS = ("Sum up the passage in one sentence.", "Who or what does the passage mention first?")
_FACTS, _FACT_TOKENS, _ANSWER_TOKENS = 3, 8, 16
_FRAME_TOKENS = 100  # about what the chat's opening, the instruction and the facts take


@dataclass(frozen=True)
class Question:
    kind: str  # own, fact or open
    token_ids: list[int]
    new_tokens: int
    score: Callable[[str], float] | None = None  # of an answer's text, from 0 to 1. Without it only KL is measured.


@dataclass(frozen=True)
class Case:
    subset: str
    id: str
    token_ids: list[int]
    questions: list[Question]  # the record's own comes first


def longbench(llm: kvc.LLM, model: str, data: Path, tokens: int, even: bool) -> Iterator[Case]:
    """The start of each record that is long enough, with facts put in at random. The subsets take turns."""
    builder, chat = prompt_builder(model, data, 2 * tokens, _ANSWER_TOKENS, "hidden"), kvc.ChatFrame.of(llm.tokenizer)

    def asked(question: str, cue: str = "") -> list[int]:
        return chat.encode(f"\n\n{question}{chat.closing}{cue}")

    def cases(subset: str) -> Iterator[Case]:
        for record in load_records(data, subset, None)[0 if even else 1 :: 2]:
            start = chat.encode(record.context[: 10 * tokens])[: tokens - _FRAME_TOKENS]
            if len(start) < tokens - _FRAME_TOKENS:
                continue
            words, draws, questions = llm.tokenizer.decode(start).split(" "), random.Random(record.id), []
            for noun in draws.sample(NOUNS, _FACTS):
                cue = f"The parcel with the {noun} has the number"
                words.insert(draws.randrange(len(words)), f"\n{cue} {draws.randrange(10**5, 10**6)}.\n")
                question = asked(f"Which number does the parcel with the {noun} have?", cue)
                questions.append(Question("fact", question, _FACT_TOKENS))
            questions += [Question("open", asked(question), _ANSWER_TOKENS) for question in _OPEN_QUESTIONS]
            prompt = builder.build(dataclasses.replace(record, context=" ".join(words)))
            own = Question("own", prompt.question_ids, _ANSWER_TOKENS)
            yield Case(subset, record.id, prompt.token_ids, [own, *questions])

    return (case for turn in itertools.zip_longest(*map(cases, PROSE)) for case in turn if case)


def ruler(llm: kvc.LLM, tokens: int, count: int, subsets: Sequence[str]) -> Iterator[Case]:
    """At least `count` generated records. The tasks take turns."""
    data, each = DataConfig(task="ruler", lengths=[tokens]), -(-count // len(subsets))
    task = Ruler(RunConfig(data=data, subsets=list(subsets), limit=each, max_new_tokens=40, question="hidden"))
    setup = Setup(llm.tokenizer, llm.shape.context, Chat(llm.tokenizer), lambda _, notice: print(notice))
    records = task.load(setup)
    builder = task.prompter(setup, llm.checkpoint.end_token_ids, records)
    for record in itertools.chain.from_iterable(zip(*records.values(), strict=True)):
        prompt = builder.build(record)
        own = Question("own", prompt.question_ids, prompt.max_new_tokens, functools.partial(task.score, record))
        yield Case(record.subset, record.id, prompt.token_ids, [own])
