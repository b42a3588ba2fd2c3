"""Classes and objects of methods, codecs and presses, as they would be typed in `methods=[...]`."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np

from kvc import Codec, KeepAll, KVCError, Method
from kvc_baselines import presses
from kvc_eval.config import COMMON_METHOD_SETTINGS, CommonConfig, default_settings, row_names
from kvc_eval.io import own_code
from kvc_eval.io.calls import split_call
from kvc_eval.notebook.live_code import LiveCode
from kvc_eval.notebook.naming import Names
from kvc_eval.running.method_settings import BUDGETS, settings_of

_LONGEST_TYPED = 100  # characters of one value
_WORDS = {"None": "null", "True": "true", "False": "false"}


def set_methods(config: CommonConfig, methods: Sequence[Any], names: Names, has_budgets: bool) -> list[str]:
    """Puts them into the config, and returns the overrides that do the same.

    Budgets that the call names hold for all. Without any, an object has its own, and a name or a class those of all.
    """
    owns, overrides = [_budget_of(method) for method in methods], []
    budgets = list(dict.fromkeys(filter(None, owns)))
    for kind, key in BUDGETS.items():
        values = [value for own_kind, value in budgets if own_kind == kind]
        if budgets and not has_budgets:
            setattr(config, key, values)
            overrides += [f"{key}={values}".replace(" ", "")] if values else []
        for value in (value for value in values if value not in getattr(config, key)):
            text = f"The call's budgets replace an object's {kind}={value}. To run that too, add it to {key}."
            names.notices.say(text, text, store=False)
    typist = _Typist(config, names)
    keeps_own = len(budgets) > 1 and not has_budgets
    config.methods = [typist.row(m, own if keeps_own else None) for m, own in zip(methods, owns, strict=True)]
    return typist.overrides + overrides


def _budget_of(method: Any) -> tuple[str, Any] | None:
    if presses.is_press(type(method)):
        return ("evicted_share", float(method.compression_ratio)) if getattr(method, "compression_ratio", 0) else None
    if not isinstance(method, Method):
        return None
    budgets = ((kind, getattr(method, kind)) for kind in BUDGETS)
    return next(((kind, _plain(value)) for kind, value in budgets if value is not None), None)


class _Typist:
    def __init__(self, config: CommonConfig, names: Names) -> None:
        self.config, self.names = config, names
        self.overrides: list[str] = []

    def row(self, method: Any, budget: tuple[str, Any] | None) -> str:
        if isinstance(method, str):
            self.names.find_in(method)
            return method
        if method is None:
            return "full"
        name, settings = self._call(method.codec if type(method) is KeepAll else method)
        if name.startswith("__main__.") and (short := name.removeprefix("__main__.")) not in row_names():
            self.config.method[short] = self.config.method.get(short, {}) | {"_target_": name}
            self.overrides.append(f"++method.{short}._target_={name}")
            name = short
        return self._text(name, settings | dict([budget] if budget else []))

    def _call(self, given: Any) -> tuple[str, dict[str, Any]]:
        """The name that needs the fewest settings beside it, and those."""
        if type(given) is presses.Press:
            name, settings = self._call(given.press)
            return name, settings | _other_than(
                _defaults(Method), {key: getattr(given, key) for key in _defaults(Method)}
            )
        kind = given if isinstance(given, type) else type(given)
        if not (issubclass(kind, Method | Codec) or presses.is_press(kind)):
            raise KVCError(
                f"{getattr(given, '__name__', None) or repr(given)[:60]} is not a method. Pass a name such as "
                "'snapkv', or a class or an object that derives from kvc.Method, kvc.Codec or kvpress.ScorerPress."
            )
        target, defaults = self.names.of_code(kind), _defaults(kind)
        values = defaults if given is kind else _values(given)
        calls = []
        for name in [*_shipped_names(kind), target]:
            # Overrides reach a class, as they do a name. An object has said what its settings are.
            in_force = default_settings(name) if given is kind else settings_of(self.config, name)[1]
            settings = _other_than(defaults | in_force, values)
            if name == target or settings.keys() <= {*default_settings(name), *COMMON_METHOD_SETTINGS}:
                calls.append((name == target, len(settings), name, settings))
        return min(calls, key=lambda call: call[:2])[2:]

    def _text(self, name: str, settings: dict[str, Any]) -> str:
        listed = ",".join(f"{key}={self._value(key, value)}" for key, value in settings.items())
        return f"{name}({listed})" if listed else name

    def _value(self, key: str, value: Any) -> str:
        if (key == "codec" and isinstance(value, Codec)) or (key == "press" and presses.is_press(type(value))):
            return self._text(*self._call(value))
        value = _plain(value)
        if isinstance(value, str | int | float | tuple | list | dict | None):
            bare = [value] if isinstance(value, str) and re.fullmatch(r"[A-Za-z]\w*", value) else []
            for text in (*bare, _WORDS.get(repr(value), repr(value))):
                if len(text) <= _LONGEST_TYPED and _reads_as(text, value):
                    return text
        return self.names.of_value(value)


def _reads_as(text: str, value: Any) -> bool:
    try:
        return _same(split_call(f"method(setting={text})")[1]["setting"], value)
    except KVCError:
        return False


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _same(one: Any, other: Any) -> bool:
    return one is other or LiveCode(_plain(one)).hash == LiveCode(_plain(other)).hash


def _other_than(base: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key not in base or not _same(base[key], value)}


def _shipped_names(kind: type) -> list[str]:
    targets = {name: default_settings(name).get("_target_", "").rpartition(".") for name in row_names()}
    return [
        name for name, (module, _, own) in targets.items() if module and getattr(import_module(module), own) is kind
    ]


def _arguments(kind: type) -> list[str]:
    if presses.is_press(kind):
        return [name for name in inspect.signature(kind).parameters if name != "compression_ratio" and name[0] != "_"]
    return [field.name for field in dataclasses.fields(kind) if field.init and field.name not in BUDGETS]


def _defaults(kind: type) -> dict[str, Any]:
    fields = {field.name: field for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    defaults = {}
    for field in (fields[name] for name in _arguments(kind) if name in fields):
        if field.default is not dataclasses.MISSING:
            defaults[field.name] = field.default
        elif field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
    return defaults


def _values(given: Any) -> dict[str, Any]:
    """Each cell's object is made anew from these, so they must be all that it holds."""
    kind = type(given)
    values = {name: getattr(given, name, None) for name in _arguments(kind)}
    if presses.is_press(kind):
        return values
    remedy = (
        "Make each setting a field of a class under @dataclass(frozen=True, kw_only=True), and seed what is random."
    )
    try:
        again = dataclasses.replace(given)
    except Exception as error:  # a method can be anyone's code
        raise KVCError(
            f"{kind.__name__} cannot be made from its fields: {own_code.describe(error)}. {remedy}"
        ) from error
    held = {n: v for n, v in vars(given).items() if not isinstance(getattr(kind, n, None), functools.cached_property)}
    for name in _other_than(vars(again), held):
        raise KVCError(f"This {kind.__name__}'s {name} does not follow from its fields. {remedy}")
    return values
