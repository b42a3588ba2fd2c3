"""A user's own records: a file, a folder or a set on the hub.

`input` stands for `question`, and `answers` for `answer`. Case and the marks between words do not count in a column's
name, so `Max New Tokens` is `max_new_tokens`. Without a `task`, the subset is the file's name. A run may have 500
subsets.

An answer may be a number, true or false, and is read as it is written; the number 27.0 stands for both 27.0 and 27. In
a CSV file, a list of answers is written as JSON, Python or NumPy prints it: ["a", "b"] or [1911 1912]. Under
`data.metric=math`, [0, 1] is one answer, an interval. For other metrics, write that answer as ["[0, 1]"].

Without a chat template, a line break follows the question, as in kvpress. `data.template` gets no such line break, and
a misspelt slot in it is refused. Records with the same context go to one shard, where they share a prefill.
"""

import difflib
import re
from collections.abc import Iterator

from kvc import KVCError, unknown
from kvc_eval.io.files import digest
from kvc_eval.tasks import printed_lists, sources
from kvc_eval.tasks.columns import CONVERSATION_FIELDS, FIELDS, SAME_FIELD, missing, near_misses, renamed
from kvc_eval.tasks.conversations import is_conversation, read_turns
from kvc_eval.tasks.doubts import announce_odd_texts
from kvc_eval.tasks.prompts import TemplatePrompter, fill, split_template
from kvc_eval.tasks.records import CsvField, Fields, Record
from kvc_eval.tasks.task import Setup, Task

_SLOTS = ("context", "question", "input")
_ASKS_LAST = re.compile(r"\A(?:(?!\{(?:question|input)\}).)*\{context\}.*\{(?:question|input)\}", re.DOTALL)
_OPTION_COLUMNS = {"choices", "options", "endings", "a", "choice_a", "option_a"}
# Braces, with the LaTeX command that they may belong to, as in \frac{a}{b}.
_BRACES = re.compile(r"(?P<latex>\\[A-Za-z]{2,}+(?:\{[^{}]*+\})++)|\{(?P<inside>[^{}]*+)\}")


class Custom(Task):
    title = "Custom data"
    reads = ("path", "name", "metric", "columns", "template", "config", "split", "revision")

    def check(self) -> None:
        super().check()
        if not self.data.path:
            raise KVCError("data=custom needs data.path: a file of records, a folder of them, or a set on the hub.")
        for name in self.data.columns.keys() - {*FIELDS, *CONVERSATION_FIELDS, *SAME_FIELD}:
            raise KVCError(f"data.columns: {unknown('field', name, (*FIELDS, *CONVERSATION_FIELDS))}")
        if self.template is not None:
            _refuse_unknown_slots(self.template)
            if self.template.count("{context}") != 1:
                raise KVCError("data.template needs one {context}, and may have a {question} after it.")
            if self.config.question == "hidden":
                split_template(self.template)

    @property
    def template(self) -> str | None:
        return self.data.template and self.data.template.replace("\\n", "\n")  # as it is typed in a shell

    @property
    def _asks(self) -> bool:
        return self.template is None or "{question}" in self.template or "{input}" in self.template

    def load(self, setup: Setup) -> dict[str, list[Record]]:
        by_subset = super().load(setup)
        if self.data.metric and not self.labelled and any(members[0].conversation for members in by_subset.values()):
            raise KVCError("No turn has an 'answer'. Give each one, or drop data.metric.")
        announce_odd_texts([record for members in by_subset.values() for record in members], self._asks, setup.say)
        return by_subset

    def rows(self, setup: Setup) -> Iterator[tuple[str, Fields]]:
        self.prompts_name = "official" if self.template is None else f"custom-{digest(self.template, 8)}"
        if self.template is not None:
            self.prompter_class = TemplatePrompter
            if doubled := re.search(rf"\{{\{{({'|'.join(_SLOTS)})\}}\}}", self.template):
                text = f"data.template has {doubled[0]}, so the prompt keeps a pair of braces. Write {{{doubled[1]}}}."
                setup.say("doubled braces", text)
        elif setup.chat.wrapper == "none":
            text = "As in kvpress, a line break follows each question. data.template='{context}{question}' has none."
            setup.say("line break", text)
        for name, rows in self._parts(setup):
            for number, (place, found) in enumerate(rows):
                fields = renamed(found, self.data.columns, place)
                if conversation := self._as_conversation(fields, place):
                    if number == 0:
                        self._announce_turns(conversation, found, place, setup)
                    yield place, conversation | {"task": fields.get("task") or name}
                    continue
                self._require_fields(fields, found, place)
                if number == 0:
                    self._announce_columns(fields, found, setup)
                self._settle_brackets(fields, setup)
                yield place, {"question": ""} | fields | {"task": fields.get("task") or name}

    def texts(self, record: Record) -> tuple[str, str]:
        if self.template is None:
            return super().texts(record)
        return fill(self.template, record, self.config.question == "hidden")

    def follow_up(self, record: Record) -> str:
        """The template from the line of its question on."""
        if self.template is None:
            return super().follow_up(record)
        return fill(self.template, record, split=True)[1].lstrip("\n")

    def _as_conversation(self, fields: Fields, place: str) -> Fields | None:
        if any(self.data.columns.get(name) for name in ("turns", "messages")):
            fields = {name: value for name, value in fields.items() if name not in ("question", "answer")}
        if not is_conversation(fields if self._asks else {"question": ""} | fields):
            return None
        if self.template is not None and not _ASKS_LAST.search(self.template):
            raise KVCError(f"{place}: for turns, data.template needs a {{question}} after its {{context}}. Add it.")
        return fields

    def _parts(self, setup: Setup) -> Iterator[tuple[str, sources.Rows]]:
        columns = [str(column) for column in self.data.columns.values() if column]
        self.data_name, parts = sources.named_parts(self.data, setup.say, columns)
        return parts

    def _require_fields(self, fields: Fields, found: Fields, place: str) -> None:
        if "context" not in fields:
            raise missing(
                "context", found, place, "Name it in data.columns.context, or a chat in data.columns.messages."
            )
        if "question" not in fields and self._asks:
            remedy = "Name it in data.columns.question. For records without one, set data.template={context}."
            raise missing("question", found, place, remedy)
        if "answer" not in fields and self.data.metric:
            raise missing("answer", found, place, "Name it in data.columns.answer, or drop data.metric.")
        if not any(str(fields.get(name, "")).strip() for name in ("context", "question", "answer")):
            raise KVCError(
                f"{place}: the row has no context, question or answer. If it holds totals or units, remove it."
            )

    def _announce_columns(self, fields: Fields, found: Fields, setup: Setup) -> None:
        if "answer" not in fields:
            text = f"No column of {', '.join(list(found)[:12])} is 'answer'; data.columns.answer names it."
            setup.say("answer column", text)
        for name in (name for name in ("turns", "messages") if str(fields.get(name)).lstrip().startswith("[")):
            text = f"The column {name!r} is not read, as the record has a question. Set data.columns.{name}={name}."
            setup.say("turns column", text)
        options = (found.keys() & _OPTION_COLUMNS) - {str(column).lower() for column in self.data.columns.values()}
        if self.metric_name == "choice" and options:
            text = f"The column {min(options)!r} is not read. The model sees only options that stand in the question."
            setup.say("options column", text)
        _announce_near_misses(near_misses(found, self.data.columns), setup)

    def _announce_turns(self, fields: Fields, found: Fields, place: str, setup: Setup) -> None:
        """A conversation needs no context, so nothing else shows that its document was passed over."""
        close = near_misses(found, self.data.columns)
        close = {name: column for name, column in close.items() if name not in ("question", "answer", "_id")}
        named = {str(column).strip().lower() for column in self.data.columns.values()}
        unread = found.keys() - {*FIELDS, *CONVERSATION_FIELDS, *SAME_FIELD, *named}
        texts = sorted(column for column in unread if isinstance(found[column], str))
        if texts and "context" not in fields and fields.get("turns") is not None:
            close.setdefault("context", max(texts, key=lambda column: len(found[column])))
        _announce_near_misses(close, setup)
        for where, turn in read_turns(fields, place)[1]:
            for name, key in near_misses(turn, {"_id": None}).items():
                setup.say(f"turn's {name}", f"{where}: {key!r} is not read. If it holds {name}, call it so.")

    def _settle_brackets(self, fields: Fields, setup: Setup) -> None:
        """To mathematics [0, 1] is an interval. To any other metric it is two answers."""
        answer = fields.get("answer")
        if not (isinstance(answer, CsvField) and printed_lists.may_be_one_value(answer)):
            return
        if self.metric_name == "math":
            fields["answer"] = [str(answer)]
        else:
            text = 'An answer such as [1, 2] is read as a list of answers. For one answer, write ["[1, 2]"].'
            setup.say("answers in brackets", text)


def _announce_near_misses(close: dict[str, str], setup: Setup) -> None:
    for name, column in close.items():
        text = f"The column {column!r} is not read. If it holds {name}, set data.columns.{name}={column!r}."
        setup.say(f"column for {name}", text)


def _refuse_unknown_slots(template: str) -> None:
    """Other braces are the prompt's own text: JSON, or LaTeX such as x_{i} and \\text{word}."""
    for found in _BRACES.finditer(template):
        inside, before = found["inside"], template[: found.start()]
        if inside is None or inside in _SLOTS:
            continue
        name = re.split(r"[!:.\[]", inside)[0].strip().lower()
        close = difflib.get_close_matches(name, _SLOTS, 1, 0.75) if name.isidentifier() else []
        follows_slot = before.endswith(tuple(f"{{{slot}}}" for slot in _SLOTS))
        stands_alone = follows_slot or not re.search(r"[\w}^]\Z", before)
        if close or (stands_alone and re.fullmatch(r"\w+", inside)):
            guess = f" Did you mean {{{close[0]}}}?" if close else " Put that text into one of those columns."
            raise KVCError(f"data.template has {found[0]}, but only {{context}} and {{question}} are filled in.{guess}")
