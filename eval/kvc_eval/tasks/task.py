"""What a task is: where its records are, how they become a prompt, a metric, and how its scores are grouped."""

from __future__ import annotations

import dataclasses
import itertools
import numbers
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from kvc import KVCError, unknown
from kvc_eval.config import DataConfig, RunConfig, at_defaults
from kvc_eval.io import own_code
from kvc_eval.io.files import digest, require_file_name
from kvc_eval.tasks.chat import Chat
from kvc_eval.tasks.conversations import TURN, is_conversation, read_turns, turn_records
from kvc_eval.tasks.doubts import announce_empty_contexts, announce_twins
from kvc_eval.tasks.layout import Heading, Layout
from kvc_eval.tasks.likelihood import IDLE_KEYS, LIKELIHOOD, with_reference
from kvc_eval.tasks.metrics import METRICS, Metric, choice_letter
from kvc_eval.tasks.predictions import Scored, Summary, mean_by_subset
from kvc_eval.tasks.prompts import ContextFirstPrompter, Prompter, PromptRules, TokenisedPrompt
from kvc_eval.tasks.records import Fields, Record, Reference, answer_list, record_id, text_field, whole_number
from kvc_eval.tasks.special_tokens import SpecialTokens

MAX_SUBSETS = 500  # each is a column of every table, and a file of every cell
_ALIASES = {"question": "input", "answer": "answers"}


@dataclass(frozen=True)
class Setup:
    """What a task may need of the model while it makes its records."""

    tokenizer: Any
    """The model's tokenizer."""
    context: int
    """The most tokens that the model takes."""
    chat: Chat
    """The run's chat wrapper, whose `wrap(text)` puts the template around a text."""
    say: Callable[[str, str], None]
    """A function that takes the topic and the text of a notice, and shows it to the user."""
    special_tokens: SpecialTokens | None = None
    """For the harness: what keeps a special token that a record quotes as text."""

    def count(self, text: str) -> int:
        """Returns the number of tokens that `text` has as a prompt, with the chat wrapper."""
        special_tokens = self.special_tokens or SpecialTokens(self.tokenizer)
        return len(special_tokens.encode(self.chat.wrap(special_tokens.quoted(text)), special=True))


@dataclass(frozen=True)
class Revision:
    """A change in how a task makes its records. It enters the key of a run only if it changes one of them."""

    name: str
    value: str
    reason: str
    changes_records: bool = False


class Task:
    """A benchmark. A subclass defines `Task.rows`, and gets resume, shards, fidelity and the report.

    >>> class Echo(kvc_eval.Task):
    ...     new_tokens = 2
    ...
    ...     def rows(self, setup):
    ...         for word in ("red", "green"):
    ...             yield {"context": f"Say {word}.", "question": "Well?", "answer": word, "_id": word}
    ...
    ...     def score(self, record, prediction):
    ...         return len(record.answers[0]) / 10
    >>> rows = kvc_eval.run("small-model", ["full"], Echo)
    Device: ...
    Computed 2 predictions from 2 prefills ...
    >>> rows[["_id", "score", "new_tokens"]].values.tolist()
    [['red', 0.3, 2], ['green', 0.5, 2]]
    """

    title = ""
    """Its name in tables and figures."""
    metric = "f1"
    """One of f1, rouge, exact, contains, choice, math and likelihood, or a `module.function`. Or override `score`."""
    new_tokens = 50
    """The most tokens of an answer, for a record that has no `max_new_tokens`."""
    groupings: Sequence[str] = ()
    """The names of fields of a record, each of which gives a table of scores by its values."""
    group_order: Sequence[str] = ()
    """The order of the groupings' values that are not to be sorted as numbers or as text."""
    heat_map: Sequence[str] = ()
    """Two of the groupings to draw as a heat map, across and down."""
    long_answers = False
    """Whether the answer outgrows the prompt, so that only a method that compresses while it decodes saves anything."""
    prompter_class: type[Prompter] = ContextFirstPrompter
    """For the harness: the class that turns a record into tokens."""
    reads: Sequence[str] | None = None
    """The keys under `data` that have an effect. None is all of them."""
    limit_keys = "max_prompt_tokens={}", "max_new_tokens={}"
    """The keys that shorten its prompts and its answers, for advice when they do not fit."""
    revision: Revision | None = None
    """For the harness: a change in how a task that ships makes its records."""
    config: RunConfig
    """The run's settings."""
    data: DataConfig
    """The run's settings under `data`."""
    source: str | None
    """A hash of the task's code, if it is a user's."""
    data_name: str
    """What the run's key and its tables call the data."""
    prompts_name: str
    """What they call the prompts."""
    labelled: bool
    """Whether the records have answers. It is known once they are loaded."""

    def __init__(self, config: RunConfig, source: str | None = None) -> None:
        """The harness makes it, with the run's `config` and the hash of its `source`."""
        self.config, self.data, self.source = config, config.data, source
        self.data_name, self.prompts_name = "its own", "official"
        self.labelled = True
        self._spellings: dict[str, set[str]] = {}  # by subset
        if self.scores_likelihood:
            self.config, self.long_answers = at_defaults(config, self.idle_keys), False
            self.data = self.config.data

    def rows(self, setup: Setup) -> Iterable[Fields | tuple[str, Fields]]:
        """Yields the records as dicts. Each may also come as a pair of its place in a file, for messages, and the dict.

        A record has `context`, `question` and `answer`, and if you like `answer_prefix`, `task` (the subset),
        `max_new_tokens`, `_id` and the groupings. A conversation has `messages`, or `turns`: dicts with a `question`,
        and any of the rest but `context` and `_id`.
        """
        raise KVCError(f"{type(self).__name__} has no records. Define rows(self, setup).")

    def texts(self, record: Record) -> tuple[str, str]:
        """Returns the prompt's two parts: the one that is compressed, and the question. By default they are
        `record.context` and `record.input`.
        """
        return record.context, record.input

    def follow_up(self, record: Record) -> str:
        """Returns the user's message in a turn that follows others."""
        return record.input

    def score(self, record: Record, prediction: str) -> float:
        """Returns a prediction's score, from 0 to 1. By default it applies `metric`."""
        return self._metric[0](prediction, record.answers)

    def reference(self, record: Record) -> str:
        """Returns the text whose likelihood is scored. By default that is the first answer."""
        return record.answers[0] if record.answers else ""

    # What follows serves most tasks as it is.

    def check(self) -> None:
        """Raises `kvc.KVCError` for wrong settings, before torch is loaded."""
        if self.metric_name not in (known := [*METRICS, LIKELIHOOD]):
            if "." not in self.metric_name:
                raise KVCError(f"{unknown('metric', self.metric_name, known)} Name your own as module.function.")
            own_code.require_module(self.metric_name, "data.metric")

    @property
    def metric_name(self) -> str:
        """The metric in force: `data.metric` if that is set and read, and otherwise `metric`."""
        is_read = self.reads is None or "metric" in self.reads or self.data.metric == LIKELIHOOD
        return (self.data.metric if is_read else None) or self.metric

    @property
    def scores_likelihood(self) -> bool:
        """Whether it scores the likelihood of the reference, in place of a generated answer."""
        return self.metric_name == LIKELIHOOD

    @property
    def idle_keys(self) -> Sequence[str]:
        """Settings that are put back to their defaults, so that they start no run of their own."""
        return IDLE_KEYS if self.scores_likelihood else ()

    @property
    def rules(self) -> PromptRules:
        """For the harness: the run's limits on prompts and answers, and whether methods see the question."""
        config = self.config
        return PromptRules(
            "official", "template", config.max_prompt_tokens, config.max_new_tokens, False, config.question
        )

    def load(self, setup: Setup) -> dict[str, list[Record]]:
        """Returns the records by subset, as `subsets` and `limit` choose them."""
        named = [_composed(str(name)) for name in self.config.subsets]
        wanted = None if named in (["all"], ["paper"]) else named
        by_subset: dict[str, dict[str, Record]] = {}
        chosen: dict[str, set[str]] = {}  # the ids of the records and of the conversations, by their own subset
        counts, seen, turns_seen = Counter[Any](), Counter[str](), Counter[str]()
        for number, row in enumerate(self.rows(setup), 1):
            place, fields = row if isinstance(row, tuple) else (f"{type(self).__name__}, record {number}", row)
            if is_conversation(fields):
                records = self._parse_turns(fields, place, seen, turns_seen)
            else:
                records = [self.parse(fields, place, seen)]
            first = records[0]
            if first.conversation:
                first = dataclasses.replace(first, subset=first.conversation.subset, id=first.conversation.id)
            if number == 1:
                self.labelled = bool(first.answers)
            elif self.labelled != bool(first.answers):
                raise KVCError(f"{place}: only some records have an answer. Give each one, or drop the column.")
            counts[share := self.limit_key(first)] += 1
            if (wanted is not None and first.subset not in wanted) or 0 < (self.config.limit or 0) < counts[share]:
                continue
            ids = chosen.setdefault(first.subset, set())
            if first.id in ids or any(record.id in by_subset.get(record.subset, {}) for record in records):
                raise KVCError(f"{place}: the _id {first.id!r} stands twice. Give each record its own.")
            ids.add(first.id)
            for record in records:
                by_subset.setdefault(record.subset, {})[record.id] = record
        if not seen:
            raise KVCError(f"{self.data.path or self.title or self.data.task} has no records.")
        for name in (name for name in wanted or () if name not in chosen):
            raise KVCError(unknown("subset", name, seen))
        if self.labelled and not self.scores_likelihood:
            self._metric  # noqa: B018 - a metric that cannot be loaded stops the run now
        announce_twins(seen, setup.say)
        announce_empty_contexts([record for records in by_subset.values() for record in records.values()], setup.say)
        return dict(self._as_spelt(subset, list(records.values())) for subset, records in by_subset.items())

    def _as_spelt(self, subset: str, records: list[Record]) -> tuple[str, list[Record]]:
        """A subset that is spelt in one way keeps that spelling, which names its stored rows."""
        spelling, *others = self._spellings.get(subset, [subset])
        if others or spelling == subset:
            return subset, records
        return spelling, [dataclasses.replace(record, subset=spelling) for record in records]

    def limit_key(self, record: Record) -> Any:
        """Returns the key by which `limit` counts records. By default that is the subset."""
        return record.subset

    def parse(self, fields: Fields, place: str, seen: Counter[str]) -> Record:
        """Returns the record of one dict from `rows`. `seen` counts each subset's records so far."""
        question, answer = (
            name if name in fields or alias not in fields else alias for name, alias in _ALIASES.items()
        )
        subset = self._subset_of(fields, place, seen)
        answers, limit = answer_list(fields, answer, place), whole_number(fields, "max_new_tokens", place)
        if not all(map(str.strip, answers)):
            raise KVCError(f"{place}: an answer is blank, and any prediction would contain it. Remove it.")
        if self.metric_name == "choice" and not all(map(choice_letter, answers)):
            raise KVCError(f"{place}: data.metric=choice needs a letter as the answer, not {answers[0][:40]!r}.")
        if limit is not None and limit < 1:
            raise KVCError(f"{place}: 'max_new_tokens' must be at least 1, not {limit}.")
        index = seen[subset]
        seen[subset] += 1
        texts = text_field(fields, "context", place), text_field(fields, question, place)
        prefix = "" if fields.get("answer_prefix") is None else text_field(fields, "answer_prefix", place)
        groups = {name: str(fields[name]) for name in self.groupings if fields.get(name) not in (None, "")}
        name = record_id(fields) or f"#{index}"
        return Record(subset, name, *texts, Reference(answers), index, prefix, limit or self.new_tokens, groups)

    def _parse_turns(self, fields: Fields, place: str, seen: Counter[str], turns_seen: Counter[str]) -> list[Record]:
        subset, (system, turns) = self._subset_of(fields, place, seen), read_turns(fields, place)
        index = seen[subset]
        seen[subset] += 1
        parsed = [self.parse(turn, where, turns_seen) for where, turn in turns]
        return turn_records(turns, parsed, subset, record_id(fields) or f"#{index}", index, system, self.config.history)

    def _subset_of(self, fields: Fields, place: str, seen: Counter[str]) -> str:
        subset = text_field(fields, "task", place).strip() if fields.get("task") not in (None, "") else self.subset_name
        spelling, subset = subset, _composed(subset)  # an accent may be a character of its own, which nobody can see
        self._spellings.setdefault(subset, set()).add(spelling)
        if subset not in seen:
            require_file_name(spelling, f"{place}: the task")
            if len(seen) == MAX_SUBSETS:
                raise KVCError(f"{place}: over {MAX_SUBSETS} values of 'task'. It names a subset; rename that column.")
        return subset

    @property
    def subset_name(self) -> str:
        """The subset of the records that name none."""
        return self.title or type(self).__name__

    def prompter(self, setup: Setup, end_token_ids: Sequence[int], records: Mapping[str, Sequence[Record]]) -> Prompter:
        """For the harness: makes the `prompter_class` for this model and these records."""
        limits = {subset: max(record.max_new_tokens or 1 for record in members) for subset, members in records.items()}
        model = setup.tokenizer, end_token_ids, setup.context
        return self.prompter_class(*model, self.rules, setup.chat, self.config.new_tokens, limits, self.texts)

    def tokenised(self, record: Record, builder: Prompter) -> TokenisedPrompt:
        """For the harness: returns a record's prompt as tokens."""
        if self.scores_likelihood:
            return with_reference(builder, record, self.reference(record))
        return builder.build(record)

    def record_hash(self, record: Record) -> str:
        """Returns a hash that changes with anything of the record, or of a user's code, that changes its result."""
        code = self.source, self._metric[1] if self.labelled and not self.scores_likelihood else None
        rest = record.answer_prefix, record.max_new_tokens, record.answers, record.groups
        return digest([*self.texts(record), *rest, *code])

    def checked_score(self, record: Record, prediction: str) -> float | None:
        """For the harness: returns `score`, checked to lie from 0 to 1, or None where answers are not scored."""
        if not self.labelled or self.scores_likelihood:
            return None
        score = self.score(record, prediction)
        if not (isinstance(score, numbers.Real) or type(score).__name__ == "bool") or not 0 <= float(score) <= 1:
            raise KVCError(f"The metric gave {score!r:.40}. It must give a number from 0 to 1.")
        return float(score)

    def early_settings(self) -> dict[str, Any]:
        """Returns the part of a run's key that is known before the records are. None stands for an absent key."""
        return {"task": self.data.task}

    def settings(self) -> dict[str, Any]:
        """Returns the task's part of a run's key. The records must have been loaded."""
        scored_by = {"metric": self.metric_name} if self.labelled and type(self).score is Task.score else {}
        return {
            "task": self.data.task,
            "data": self.data.name or self.data_name,
            "prompts": self.prompts_name,
        } | scored_by

    def layout(self, records: Mapping[str, Sequence[Record]]) -> Layout:
        """For the harness: returns the headings and groupings by which the report arranges these records."""
        present = set(itertools.chain.from_iterable(r.groups for members in records.values() for r in members))
        groupings = tuple(name for name in dict.fromkeys([TURN, *self.groupings]) if name in present)
        headings = {s: self.heading(s, max(r.max_new_tokens or 1 for r in members)) for s, members in records.items()}
        return Layout(headings, groupings, tuple(self.group_order), tuple(self.heat_map), self.long_answers)

    def heading(self, subset: str, new_tokens: int) -> Heading:
        """For the harness: returns how tables head a subset."""
        return Heading(subset, "", new_tokens)

    @classmethod
    def marks(cls, settings: Mapping[str, Any]) -> list[str]:
        """Returns what every table and figure of a stored run says of its task."""
        parts = [cls.title or f"task {settings['task']}", f"data: {settings['data']}"]
        if settings.get("metric", LIKELIHOOD) != LIKELIHOOD:
            parts.append(f"metric {settings['metric']}")
        if settings["prompts"] != "official":
            parts.append(f"{settings['prompts']} prompts")
        return parts

    @staticmethod
    def summary(scored: Scored) -> Summary:
        """Returns what `kvc score` prints. By default that is each subset's mean."""
        return mean_by_subset(scored)

    @cached_property
    def _metric(self) -> tuple[Metric, str | None]:
        """With a hash of its source, if it is hers."""
        if self.metric_name in METRICS:
            return METRICS[self.metric_name], None
        function, source = own_code.load(self.metric_name, "data.metric")
        if not callable(function):
            raise KVCError(f"{self.metric_name} is no function. It must take (prediction, answers).")
        return function, source


def common_marks(settings: Mapping[str, Any]) -> list[str]:
    """What a stored run says of the keys under `data` that hold for every task."""
    marks = []
    if settings.get("metric") == LIKELIHOOD and "continuation" not in settings:
        marks.append("likelihood of the reference answers")
    if "history" in settings:
        marks.append(f"history {settings['history']}")
    if "stop" in settings:
        marks.append(f"stops at {', '.join(map(repr, settings['stop']))}")
    if "special_tokens" in settings:
        marks.append("quoted special tokens kept as text")
    return marks


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)
