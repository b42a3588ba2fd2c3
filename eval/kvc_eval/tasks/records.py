"""A record, and the reading of its fields however they were saved."""

import ast
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from kvc import KVCError

Fields = dict[str, Any]  # by name, in lower case

_LITERAL = r"""'(?:[^'\\]++|\\.)*+'|"(?:[^"\\]++|\\.)*+\""""
_PRINTED_LIST = re.compile(rf"\s*+\[(?:\s*+(?:{_LITERAL})\s*+,?+)++\s*+\]\s*+", re.DOTALL)


class Cell(str):
    """Text from a CSV file, where a list has no other way to be written."""


@dataclass(frozen=True)
class Reference:
    """What a prediction is scored against."""

    answers: list[str]
    all_classes: list[str] | None = None
    length: int | None = None


@dataclass(frozen=True)
class Record:
    subset: str
    id: str
    context: str
    input: str  # the question
    reference: Reference
    index: int = 0  # its place in the subset
    answer_prefix: str = ""
    max_new_tokens: int | None = None
    groups: Mapping[str, str] = field(default_factory=dict)  # by grouping, such as difficulty

    @property
    def answers(self) -> list[str]:
        return self.reference.answers


def record_id(fields: Fields) -> str | None:
    return None if fields.get("_id") in (None, "") else str(fields["_id"]).strip()


def text_field(fields: Fields, name: str, place: str) -> str:
    if name not in fields:
        raise KVCError(f"{place}: the field {name!r} is missing. The record has: {', '.join(list(fields)[:12])}.")
    return _text(fields[name], name, place)


def text_list(fields: Fields, name: str, place: str) -> list[str] | None:
    """One text needs no list."""
    value = fields.get(name)
    if value is None or value == "":
        return None
    if isinstance(value, str) and _PRINTED_LIST.fullmatch(value):
        if not isinstance(value, Cell):
            raise KVCError(f"{place}: {name!r} looks like a list that was saved as text. Make it a JSON list.")
        value = _printed_list(value, name, place)
    return [_text(item, name, place) for item in (value if isinstance(value, list | tuple) else [value])]


def whole_number(fields: Fields, name: str, place: str) -> int | None:
    value = fields.get(name)
    if value is None or value == "":
        return None
    try:
        if isinstance(value, bool) or not float(value).is_integer():
            raise ValueError
    except (TypeError, ValueError, OverflowError):
        raise KVCError(f"{place}: {name!r} must be a whole number, not {str(value)[:40]!r}.") from None
    return int(float(value))


def _printed_list(text: str, name: str, place: str) -> list[str]:
    """As JSON, Python or NumPy prints it. NumPy writes no commas, so Python itself would join the items."""
    try:
        return json.loads(text)
    except ValueError:
        try:
            return [ast.literal_eval(item.replace("\n", "\\n")) for item in re.findall(_LITERAL, text, re.DOTALL)]
        except (ValueError, SyntaxError):
            raise KVCError(f"{place}: {name!r} is no readable list. Write it as JSON does.") from None


def _text(value: Any, name: str, place: str) -> str:
    # 8 can only mean "8". 8.0 may have been "8" or "8.0", and they score differently.
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise KVCError(f"{place}: {name!r} must be text, not {json.dumps(value, default=str)[:40]}. Put it in quotes.")
    return str(value)
