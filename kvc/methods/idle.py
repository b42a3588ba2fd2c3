"""The parts of an outside method's or codec's class that look as if they did something, and do not."""

import dataclasses
import difflib
import inspect
from abc import ABC
from collections.abc import Iterator
from types import CodeType
from typing import Any

from kvc.codecs.base import Codec
from kvc.errors import KVCError
from kvc.methods.base import Method, Triggers, is_shipped

_PLAIN = int | float | str
_HOOKS = (
    "statistics", "score", "score_layer", "score_for_budget", "protected", "allocate", "least_cache_size", "fits",
    "mean_entries", "triggers", "draft_lengths", "replay_length", "latest_queries", "rescore", "rewrite", "ranking_key",
    "read", "summaries", "read_budget",
    "budget", "layer_candidates", "share_candidates", "head_candidates", "pool_and_group", "__post_init__",
    "carry_over", "tune_tiers", "join_layers", "tune_tiers",
)  # fmt: skip
_CODEC_HOOKS = ("encode", "decode", "stay_wide", "__post_init__")


def idle_parts(method: Method) -> dict[str, str]:
    """Notices by topic, also of the method's codec. A topic is "class", the class's name and the part's name."""
    _check_triggers(method)
    kind = type(method)
    own = _own_parts(kind)
    found = dict(_misspelt(kind, own, _HOOKS)) | dict(_undeclared(kind, own))
    if "rescore" in own and not _rescores_by_choice(method, own):
        remedy = "Define triggers() to return kvc.Triggers(every=128)."
        if hasattr(method, "compress_every") and method.defines("triggers"):
            remedy = "Set compress_every."
        found["rescore"] = f"is never called, as nothing triggers a later cut. {remedy}"
    for name in {"summaries", "read_budget"} & own.keys():
        if not method.defines("read"):
            found[name] = "is never called, as the method has no read."
    if "read" in own and not method.only_reads and not method.defines("read_budget"):
        found["read"] = "has the budget that the method evicts to, and so skips little. Define read_budget."
    return _notices(kind, found) | (idle_codec_parts(method.stored_by) if method.stored_by else {})


def idle_codec_parts(codec: Codec) -> dict[str, str]:
    kind = type(codec)
    own = _own_parts(kind)
    return _notices(kind, dict(_misspelt(kind, own, _CODEC_HOOKS)) | dict(_undeclared(kind, own)))


def _check_triggers(method: Method) -> None:
    if callable(method.triggers) and isinstance(method.triggers() or None, Triggers | None):
        return
    raise KVCError(
        f"{type(method).__name__}.triggers must be a function that returns a kvc.Triggers, such as "
        "kvc.Triggers(every=128), or None."
    )


def _notices(kind: type, found: dict[str, str]) -> dict[str, str]:
    return {f"class {kind.__name__} {name}": f"{kind.__name__}.{name} {text}" for name, text in found.items()}


def _own_parts(kind: type) -> dict[str, Any]:
    return {name: part for base in reversed(kind.__mro__) if _is_outside(base) for name, part in vars(base).items()}


def _is_outside(kind: type) -> bool:
    return not is_shipped(kind) and kind not in (object, ABC)


def _rescores_by_choice(method: Method, own: dict[str, Any]) -> bool:
    """It has a trigger, or else a `triggers` of its own that turns them off."""
    triggers = method.triggers()
    if triggers is None:
        return "triggers" in own
    return dataclasses.replace(triggers, power=0, aligned=False, once_full=False) != Triggers()


def _misspelt(kind: type, own: dict[str, Any], all_hooks: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """A function that is no hook, that the class does not use, and whose name is near that of a hook which it lacks."""
    shipped = {name for base in kind.__mro__ if not _is_outside(base) for name in vars(base)}
    codes = {name: code for name, part in own.items() if (code := _code_of(part))}
    used = {word for name, code in codes.items() for word in _words(code) if word != name}
    hooks = [hook for hook in all_hooks if hook not in own and (hook in shipped or hook.startswith("__"))]
    for name in sorted(codes.keys() - shipped - used - set(all_hooks)):
        if name.startswith("__") and "post" not in name:
            continue
        holding = [hook for hook in hooks if f"_{hook}_" in f"_{name}_" and hook not in ("score", "budget", "read")]
        if near := difflib.get_close_matches(name.lower(), hooks, n=1, cutoff=0.72) or holding:
            yield name, f"is no hook, so the engine never calls it. Did you mean {near[0]}?"


def _undeclared(kind: type, own: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """A value under an inherited setting's name is hidden by that setting's default."""
    for base in filter(_is_outside, kind.__mro__):
        declared = inspect.get_annotations(base) if "__dataclass_fields__" in vars(base) else {}
        for field in dataclasses.fields(kind):
            value = vars(base).get(field.name, field.default)
            is_plain = isinstance(value, _PLAIN) and isinstance(field.default, _PLAIN | None)
            if field.name not in declared and is_plain and value is own.get(field.name) and value != field.default:
                line = f"{field.name}: {type(value).__name__} = {value!r}"
                remedy = f"Write {line}, in a class under @dataclass(frozen=True, kw_only=True)."
                yield field.name, f"has no effect, as it is not declared as a field. {remedy}"


def _code_of(part: Any) -> CodeType | None:
    """Of a function, also inside a property, a static method or a decorator."""
    function = next(filter(None, (getattr(part, name, None) for name in ("fget", "func", "__func__"))), part)
    return getattr(inspect.unwrap(function), "__code__", None) if callable(function) else None


def _words(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _words(constant)
        elif isinstance(constant, str):
            yield constant
