"""Which column of a user's file holds which field of a record."""

import difflib
import functools
from collections.abc import Mapping
from typing import Any

from kvc import KVCError
from kvc_eval.io.names import bare_name
from kvc_eval.tasks.records import Fields

FIELDS = ("context", "question", "answer", "answer_prefix", "task", "max_new_tokens", "_id")
CONVERSATION_FIELDS = ("turns", "messages", "system")
SAME_FIELD = {"input": "question", "answers": "answer"}
# Not `_id`: many sets have an `id` that repeats, or that names the context.
_BY_BARE_NAME = {bare_name(name): name for name in (*FIELDS, *SAME_FIELD) if name != "_id"}
_bare = functools.lru_cache(1024)(bare_name)


def respelt(found: Fields) -> Fields:
    """A column such as `max new tokens` takes its field's name, unless another column has that name."""
    fields: Fields = {}
    for column, value in found.items():
        name = _BY_BARE_NAME.get(_bare(column), column)
        fields[column if name in found or name in fields else name] = value
    return fields


def renamed(found: Fields, columns: Mapping[str, Any], place: str) -> Fields:
    """The fields alone. `columns` is `data.columns`, where None drops a field."""
    fields = {name: found[name] for name in (*FIELDS, *CONVERSATION_FIELDS) if name in found}
    named = {SAME_FIELD.get(name, name): column for name, column in columns.items()}
    for alias, name in SAME_FIELD.items():
        if alias in found and name not in named and fields.setdefault(name, found[alias]) != found[alias]:
            raise KVCError(f"{place}: both {name!r} and {alias!r} are there. Choose one with data.columns.{name}.")
    for name, column in named.items():
        if column is None:
            fields.pop(name, None)
            continue
        fields[name] = found[column_named(found, str(column), name, place)]
    return fields


def column_named(found: Fields, column: str, field: str, place: str) -> str:
    """The one that `data.columns` means for `field`."""
    wanted = column.strip().lower()
    alike = [wanted] if wanted in found else [other for other in found if _bare(other) == _bare(wanted)]
    if len(alike) != 1:
        raise missing(column, found, place, f"Check data.columns.{field}.")
    return alike[0]


def near_misses(found: Fields, columns: Mapping[str, Any]) -> dict[str, str]:
    """By field: a column that is not read, though its name is close to that of a field that the record lacks."""
    read = {*FIELDS, *CONVERSATION_FIELDS, *SAME_FIELD, *(str(column).strip().lower() for column in columns.values())}
    given = {SAME_FIELD.get(name, name) for name in (*found, *columns)}
    unread = {_bare(column): column for column in found if column not in read}
    close = {name: difflib.get_close_matches(_bare(name), unread, 1, 0.8) for name in FIELDS if name not in given}
    return {name: unread[matches[0]] for name, matches in close.items() if matches}


def missing(column: str, found: Fields, place: str, remedy: str) -> KVCError:
    return KVCError(f"{place}: the column {column!r} is missing. Found: {', '.join(list(found)[:20])[:300]}. {remedy}")
