"""The command line's KEY=VALUE overrides, before Hydra reads them and after."""

import dataclasses
import difflib
import re
from collections.abc import Iterator
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from kvc import KVCError
from kvc_eval.config import BenchConfig, InspectConfig, ServeConfig, row_names
from kvc_eval.io.calls import quote_calls
from kvc_eval.io.names import from_system

BUDGET_KEYS = ("cache_sizes", "compression_rates", "evicted_shares")
_KEYS_OF_KVPRESS = {"compression_ratio": "evicted_shares", "query_aware": "question", "press_name": "methods"}
_WORDS = (
    "subsets",
    "served_name",
    "chat.system",
    "model.label",
    "data.name",
    "data.template",
    "data.stop",
    "data.columns.",
)
_QUOTED = r"""(?s:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_LIST_ITEM = re.compile(rf" *{_QUOTED} *(?=,|\Z)|[^,]+")
_DOTTED = re.compile(r"(\w+(\.\w+)+,?)+")
_PLAIN = re.compile(r"[A-Za-z0-9_./-]+")


def schema_keys(schema: Any, prefix: str = "") -> dict[str, Any]:
    """Each dotted key with its type. A group, such as `model`, is a key too."""
    keys = {}
    for field in dataclasses.fields(schema):
        keys[prefix + field.name] = field.type
        if dataclasses.is_dataclass(field.type):
            keys |= schema_keys(field.type, f"{prefix}{field.name}.")
    return keys


_TYPES = schema_keys(InspectConfig) | schema_keys(BenchConfig) | schema_keys(ServeConfig)


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def as_typed(override: str, sweeping: bool) -> str:
    """Quotes text, which Hydra would take for a number or refuse. In a sweep, commas still separate."""
    if key_of(override).startswith(_WORDS):  # a path stays as the system gave it
        override = from_system(override)
    key, _, value = override.partition("=")
    if key in ("methods", "recompute"):
        return f"{key}={quote_calls(value)}"
    if key_of(override) == "data.stop" and not (sweeping and "],[" in value):
        return f"{key}={_list_of_texts(value)}"
    if key_of(override).startswith("method.") and key.endswith(".codec") and not key.startswith("~"):
        return f"++{key_of(override)}={quote_calls(value)}"  # every method takes one, and no config file lists it
    if key.startswith("method.") and key.split(".")[1] not in row_names():  # a class of the user's
        return f"++{override}"
    if key.startswith("data.columns.") and value.lower() != "null" and value[:1] not in "'\"":
        return f"++{key}={as_typed(f'data.name={value}', sweeping).partition('=')[2]}"
    if key.startswith(("model.config.", "data.columns.")):  # any field may be named
        return f"++{override}"
    if _TYPES.get(key_of(override)) not in (str, str | None) or value[:1] in "'\"" or "${" in value:
        return override
    if sweeping and re.fullmatch(r"(choice|range|glob)\(.*\)", value):
        return override

    def quoted(text: str) -> str:
        if text.lower() == "null" or (_PLAIN.fullmatch(text) and misreading(text) is None):
            return text
        return in_quotes(text)

    separates = sweeping and (key_of(override) != "chat.system" or ", " not in value)
    return f"{key}={','.join(map(quoted, value.split(',') if separates else [value]))}"


def in_quotes(text: str) -> str:
    return "'" + re.sub(r"(\\*)('|\Z)", lambda found: found[1] * 2 + ("\\'" if found[2] else ""), text) + "'"


def _list_of_texts(value: str) -> str:
    """One text needs no list, and a text without a comma needs no quotes."""
    if value.lower() == "null" or value == "[]":
        return "[]"
    is_list = value.startswith("[") and value.endswith("]")
    items = [item.strip(" ") for item in _LIST_ITEM.findall(value[1:-1])] if is_list else [value]
    return f"[{','.join(item if re.fullmatch(_QUOTED, item) else in_quotes(item) for item in items)}]"


def with_own_task(override: str) -> list[str]:
    """data=module.Class names a task of the user's."""
    key, _, value = override.partition("=")
    return ["data=own", f"data.task={value}"] if key == "data" and _DOTTED.fullmatch(value) else [override]


def misreading(text: str) -> str | None:
    """What Hydra makes of this text unquoted, if that is other text: 20261221 of 2026_12_21."""
    if not _PLAIN.fullmatch(text):
        return None
    read = str(OverridesParser.create().parse_override(f"key={text}").value())
    return read if read != text else None


def refuse_unread_keys(written: dict[str, Any], schema: Any, elsewhere: str) -> None:
    """`+key=` adds any key at all. One that the schema lacks is read by nothing, unless an interpolation uses it."""
    known = schema_keys(schema)
    used = re.findall(r"\$\{(?:[\w.]+:)?\.*([\w.-]+)", f"{written} {elsewhere}")
    for key in _added_keys(written, known):
        name = key.rpartition(".")[2]
        if not any(use == name or f"{use}.".startswith(f"{key}.") for use in used):
            raise KVCError(unknown_key(key, list(known)))


def unknown_key(key: str, known: list[str]) -> str:
    in_another_group = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    close = [name for name in known if name == _KEYS_OF_KVPRESS.get(key.removesuffix("s"))]
    close = close or difflib.get_close_matches(key, known, n=1, cutoff=0.8) or in_another_group[:1]
    close = close or difflib.get_close_matches(key, known, n=1, cutoff=0.5)
    return f"Unknown key {key!r}. " + (f"Did you mean {close[0]}?" if close else "`--cfg job` prints the keys.")


def dotted_keys(node: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in node.items():
        yield f"{prefix}{name}"
        if isinstance(value, dict):
            yield from dotted_keys(value, f"{prefix}{name}.")


def _added_keys(node: dict[str, Any], known: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in node.items():
        if (key := f"{prefix}{name}") not in known:
            yield key
        elif dataclasses.is_dataclass(known[key]) and isinstance(value, dict):
            yield from _added_keys(value, known, f"{key}.")
