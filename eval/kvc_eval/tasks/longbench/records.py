"""Records and predictions, from JSON objects whose fields may be spelt in several ways."""

import json
import re
from dataclasses import dataclass
from typing import Any

from kvc import KVCError
from kvc_eval.tasks.longbench.metrics import PARAGRAPH_NUMBER
from kvc_eval.tasks.longbench.subsets import subset_named


@dataclass(frozen=True)
class Reference:
    """What a prediction is scored against."""

    answers: list[str]
    all_classes: list[str] | None
    length: int | None


@dataclass(frozen=True)
class Record:
    subset: str
    id: str
    context: str
    input: str
    reference: Reference
    index: int = 0  # its place in the subset


def parse_record(fields: dict[str, Any], place: str, subset: str, index: int) -> Record:
    """Without an _id, a record is known by its place."""
    context = text_field(fields, "context", place)
    has_question = subset_named(subset).has_question
    question = text_field(fields, "input", place) if has_question or fields.get("input") is not None else ""
    reference = parse_reference(fields, place, subset)
    return Record(subset, record_id(fields) or f"#{index}", context, question, reference, index)


def record_id(fields: dict[str, Any]) -> str | None:
    return None if fields.get("_id") in (None, "") else str(fields["_id"]).strip()


def parse_reference(fields: dict[str, Any], place: str, subset: str) -> Reference:
    answers, classes = _texts(fields, "answers", place), _texts(fields, "all_classes", place)
    metric = subset_named(subset).metric
    if not answers:
        raise KVCError(f"{place}: the field 'answers' is missing or empty. Give a list of answers.")
    if metric == "class" and not (classes and isinstance(fields["all_classes"], list)):
        raise KVCError(f"{place}: {subset} needs the list 'all_classes'. Copy it from the data.")
    if metric == "retrieval" and not all(PARAGRAPH_NUMBER.search(answer) for answer in answers):
        raise KVCError(f"{place}: an answer of {subset} must name a paragraph by number. Copy it from the data.")
    length = fields.get("length")
    if length not in (None, ""):
        try:
            if isinstance(length, bool) or not float(length).is_integer():
                raise ValueError
        except (TypeError, ValueError, OverflowError):
            raise KVCError(f"{place}: 'length' must be a whole number, not {str(length)[:40]!r}.") from None
        return Reference(answers, classes, int(float(length)))
    return Reference(answers, classes, None)


def text_field(fields: dict[str, Any], name: str, place: str) -> str:
    if name not in fields:
        raise KVCError(f"{place}: the field {name!r} is missing. The record has: {', '.join(list(fields)[:12])}.")
    return _text(fields[name], name, place)


def _texts(fields: dict[str, Any], name: str, place: str) -> list[str] | None:
    value = fields.get(name)
    if value is None or value == "":
        return None
    if isinstance(value, str) and re.fullmatch(r"""\s*\[\s*(["']).*\1\s*\]\s*""", value, re.DOTALL):
        raise KVCError(f"{place}: {name!r} looks like a list that was saved as text. Make it a JSON list.")
    return [_text(item, name, place) for item in (value if isinstance(value, list) else [value])]


def _text(value: Any, name: str, place: str) -> str:
    # 8 can only mean "8". 8.0 may have been "8" or "8.0", and they score differently.
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise KVCError(f"{place}: {name!r} must be text, not {json.dumps(value, default=str)[:40]}. Put it in quotes.")
    return str(value)
