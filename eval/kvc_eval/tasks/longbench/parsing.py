"""LongBench's records and references, from JSON objects."""

from typing import Any

from kvc import KVCError
from kvc_eval.tasks.longbench.metrics import PARAGRAPH_NUMBER
from kvc_eval.tasks.longbench.subsets import subset_named
from kvc_eval.tasks.records import Record, Reference, record_id, text_field, text_list, whole_number


def parse_record(fields: dict[str, Any], place: str, subset: str, index: int) -> Record:
    """Without an _id, a record is known by its place."""
    context = text_field(fields, "context", place)
    has_question = subset_named(subset).has_question
    question = text_field(fields, "input", place) if has_question or fields.get("input") is not None else ""
    reference = parse_reference(fields, place, subset)
    return Record(subset, record_id(fields) or f"#{index}", context, question, reference, index)


def parse_reference(fields: dict[str, Any], place: str, subset: str) -> Reference:
    answers, classes = text_list(fields, "answers", place), text_list(fields, "all_classes", place)
    metric = subset_named(subset).metric
    if not answers:
        raise KVCError(f"{place}: the field 'answers' is missing or empty. Give a list of answers.")
    if metric == "class" and not (classes and isinstance(fields["all_classes"], list)):
        raise KVCError(f"{place}: {subset} needs the list 'all_classes'. Copy it from the data.")
    if metric == "retrieval" and not all(PARAGRAPH_NUMBER.search(answer) for answer in answers):
        raise KVCError(f"{place}: an answer of {subset} must name a paragraph by number. Copy it from the data.")
    return Reference(answers, classes, whole_number(fields, "length", place))
