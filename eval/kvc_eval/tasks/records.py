"""A record, and the reading of its fields however they were saved."""

import datetime
import decimal
import json
import math
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from kvc import KVCError
from kvc_eval.io.jsonfiles import WrittenNumber
from kvc_eval.tasks import printed_lists

Fields = dict[str, Any]  # by name, in lower case

_THOUSANDS = re.compile(r"\s*[1-9]\d{0,2}\.\d{3}\s*")  # 1.000 is a thousand in much of the world


class CsvField(str):
    """Text from a CSV file, where a list has no other way to be written."""


@dataclass(frozen=True)
class Reference:
    """What a prediction is scored against."""

    answers: list[str]
    all_classes: list[str] | None = None
    length: int | None = None


@dataclass(frozen=True)
class Conversation:
    subset: str  # by which `subsets` and `limit` choose it; a turn may be scored under another
    id: str
    system: str | None
    document: Literal["context", "system message", "first message"]  # what holds the long text


@dataclass(frozen=True)
class Record:
    """One question on one context, or one turn of a conversation, as a task's hooks are given it."""

    subset: str
    """The subset under which it is scored."""
    id: str
    """Its `_id`, or else its place in the subset, such as "#3". A turn's also holds the turn's number."""
    context: str
    """The long text."""
    input: str
    """The question."""
    reference: Reference
    """What a prediction is scored against: its `answers`, and LongBench's `all_classes` and `length`."""
    index: int = 0
    """Its place in the subset, from 0."""
    answer_prefix: str = ""
    """The text with which the answer is begun for the model."""
    max_new_tokens: int | None = None
    """The most tokens of its answer, or None if its task sets that."""
    groups: Mapping[str, str] = field(default_factory=dict)
    """Its value for each of the task's groupings, such as its difficulty."""
    conversation: Conversation | None = None
    """The conversation of which it is a turn, with that one's `subset`, `id` and `system` message, or None."""
    turn: int | None = None
    """Its number in that conversation, from 0, or None."""
    reply: str = ""
    """The assistant's message that later turns see under `history=reference`."""

    @property
    def answers(self) -> list[str]:
        """The reference answers, of which any one is right."""
        return self.reference.answers

    @property
    def shared_text(self) -> str:
        """The text that it may share with other records, which are then not independent. A conversation's turns always
        do.
        """
        if not self.conversation or self.conversation.document == "context":
            return self.context
        if self.conversation.document == "system message":
            return self.conversation.system or ""
        return f"{self.conversation.subset}\0{self.conversation.id}"

    def shows_question(self, setting: str) -> bool:
        """Says whether methods see the question under that setting. One that is part of the document cannot be
        hidden.
        """
        return setting == "visible" or bool(self.conversation and self.conversation.document == "first message")


def turn_name(conversation_id: str, turn: int | None) -> str:
    return conversation_id if turn is None else f"{conversation_id}, turn {turn}"


def record_id(fields: Fields) -> str | None:
    return None if fields.get("_id") in (None, "") else str(fields["_id"]).strip()


def text_field(fields: Fields, name: str, place: str) -> str:
    if name not in fields:
        raise KVCError(f"{place}: the field {name!r} is missing. The record has: {', '.join(list(fields)[:12])}.")
    return _text(fields[name], name, place)


def text_list(fields: Fields, name: str, place: str) -> list[str] | None:
    """One text needs no list."""
    items = _items(fields, name, place)
    return None if items is None else [_text(_spelt(item), name, place) for item in items]


def answer_list(fields: Fields, name: str, place: str) -> list[str]:
    """Answers of which any one is right, so that the number 8.0 can stand for both 8.0 and 8."""
    answers = []
    for item in _items(fields, name, place) or []:
        if isinstance(item, float) and item.is_integer():
            answers += [_digits(item), f"{decimal.Decimal(repr(item)).to_integral():f}"]
        else:
            answers.append(_text(_spelt(item), name, place))
    return answers


def whole_number(fields: Fields, name: str, place: str) -> int | None:
    value = fields.get(name)
    if value is None or value == "":
        return None
    try:
        if isinstance(value, bool) or not float(value).is_integer() or _THOUSANDS.fullmatch(str(value)):
            raise ValueError
    except (TypeError, ValueError, OverflowError):
        shown = str(value)[:40]
        raise KVCError(f"{place}: {name!r} must be a whole number, not {shown!r}. Write it in digits alone.") from None
    return int(float(value))


def _items(fields: Fields, name: str, place: str) -> list[Any] | None:
    value = fields.get(name)
    if value is None or value == "":
        return None
    if isinstance(value, CsvField) and printed_lists.is_list(value):
        return printed_lists.read_list(value, f"{place}: {name!r}")
    if isinstance(value, str) and printed_lists.is_list_of_texts(value):
        raise KVCError(f"{place}: {name!r} looks like a list that was saved as text. Make it a JSON list.")
    return list(value) if isinstance(value, list | tuple) else [value]


def _spelt(value: Any) -> Any:
    """As text, if the value has one spelling."""
    if isinstance(value, bool):
        return json.dumps(value)
    if isinstance(value, float) and math.isfinite(value) and not value.is_integer():
        return _digits(value)
    return str(value) if type(value) in (decimal.Decimal, datetime.date) else value


def _digits(number: float) -> str:
    if isinstance(number, WrittenNumber):
        return number.text
    short = float(f"{number:.7g}")  # a float32 column gives 0.1 as 0.10000000149011612
    is_float32 = abs(short) < 1e38 and struct.unpack("f", struct.pack("f", short))[0] == number
    return repr(short if is_float32 else float(number))


def _text(value: Any, name: str, place: str) -> str:
    # 8 can only mean "8". 8.0 may have been "8" or "8.0", and they score differently.
    if isinstance(value, bool) or not isinstance(value, str | int):
        shown = json.dumps(value, default=str)[:40]
        raise KVCError(f"{place}: {name!r} must be text, not {shown}. {_remedy(value)}")
    return str(value)


def _remedy(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "Fill it in, or remove the record."
    if isinstance(value, dict) and "0" in value:
        return "If pandas saved the file, give to_json orient='records'."
    if isinstance(value, dict):
        return "Give its text a column of its own."
    return "Join its parts into one text." if isinstance(value, list) else "Put it in quotes."
