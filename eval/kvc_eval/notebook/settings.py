"""From a call's arguments to the command's own config, by way of the overrides that would be typed for it."""

import contextlib
import dataclasses
import numbers
import os
import re
import typing
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kvc import KVCError, unknown
from kvc_eval.commands.launch import compose
from kvc_eval.config import RunConfig, shipped_names
from kvc_eval.io.notices import Notices
from kvc_eval.notebook.methods import set_methods
from kvc_eval.notebook.naming import Names
from kvc_eval.notebook.records import save_records
from kvc_eval.running.checks import check_config
from kvc_eval.running.overrides import BUDGET_KEYS, in_quotes, misreading, schema_keys, unknown_key
from kvc_eval.tasks.sources import has_data_suffix
from kvc_eval.tasks.task import Task

_KEYS = schema_keys(RunConfig)
_CHOSEN_OTHERWISE = ("model.path", "model.name", "engine.name")  # so that `path` and `name` are the data's
_GROUPS = ("experiment", "model", "data", "engine")


@dataclass(frozen=True)
class Call:
    config: RunConfig
    command: list[str]
    names: Names


@contextlib.contextmanager
def configured(model: Any, methods: Any, data: Any, settings: Mapping[str, Any]) -> Iterator[Call]:
    """Within it, the runner finds the call's own classes and objects by their names."""
    names = Names(Notices())
    keys = _model_keys(model) | _data_keys(data, names)
    for key, value in (pair for name, given in settings.items() for pair in _flat(_whole_key(name), given)):
        if keys.setdefault(key, value) is not value:
            raise KVCError(f"{key} is given twice. Keep one.")
    records = None if isinstance(keys.get("data.path"), str | os.PathLike | None) else keys.pop("data.path")
    if isinstance(keys.get("recompute"), type | list | tuple):
        keys["recompute"] = [_name_to_recompute(method, names) for method in _listed(keys["recompute"])]
    overrides = [f"{key}={_typed(_in_its_form(key, value), key, names)}" for key, value in keys.items()]
    config, command = compose(overrides)
    if methods is not None:
        command += set_methods(config, _listed(methods), names, has_budgets=bool(keys.keys() & set(BUDGET_KEYS)))
        command.append(f"methods=[{','.join(map(_text, config.methods))}]")
    if records is not None:
        path, name = save_records(records, Path(config.results_dir).expanduser())
        config.data.path = str(path)
        command.append(f"data.path={_text(str(path))}")
        if not config.data.name:
            config.data.name = name
            command.append(f"data.name={name}")
    with names.in_force():
        check_config(config)
        yield Call(config, ["kvc", "run", *dict.fromkeys(command)], names)


def _model_keys(model: Any) -> dict[str, Any]:
    if model is None:
        return {}
    if not isinstance(model, str | os.PathLike):
        raise KVCError(
            f"The model must be a name, a hub id or a folder, not a {type(model).__name__}: the engine lays the "
            "weights out in its own way. Pass its name_or_path, or save it and its tokenizer with save_pretrained."
        )
    return {"model": model} if model in shipped_names("model") else {"model.path": model}


def _data_keys(data: Any, names: Names) -> dict[str, Any]:
    if data is None:
        return {}
    if isinstance(data, type) and issubclass(data, Task):
        return {"data": "own", "data.task": names.of_code(data)}
    if isinstance(data, str) and data in shipped_names("data"):
        return {"data": data}
    if isinstance(data, str) and not (os.path.exists(data) or "/" in data or has_data_suffix(Path(data))):  # noqa: PTH110 - it takes any text
        if re.fullmatch(r"\w+(\.\w+)+", data):
            return {"data": "own", "data.task": data}
        raise KVCError(f"{unknown('data', data[:60], shipped_names('data'))} No file or folder has that name either.")
    return {"data": "custom", "data.path": data}


def _whole_key(name: str) -> str:
    """A key's last word is enough where only one key ends in it."""
    if name.startswith("hydra"):
        raise KVCError(f"{name} belongs to the command. For a sweep, write a loop; for a cluster, use `kvc run`.")
    if not re.fullmatch(r"[\w.-]+", name):
        raise KVCError(unknown_key(name, list(_KEYS)))
    if name in _KEYS or "." in name:
        return name
    ending = [key for key in _KEYS if key.endswith(f".{name}") and key not in _CHOSEN_OTHERWISE]
    if len(ending) > 1:
        raise KVCError(f"{name} can mean {' or '.join(ending)}. Say which, as in **{{{ending[0]!r}: ...}}.")
    return ending[0] if ending else name


def _flat(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A dict stands for the keys under its own. A field of the model's config is replaced whole."""
    if isinstance(value, Mapping) and key != "data.path" and not key.startswith("model.config."):
        for name, inner in value.items():
            yield from _flat(_whole_key(f"{key}.{name}"), inner)
    elif dataclasses.is_dataclass(_KEYS.get(key)) and not (key in _GROUPS and isinstance(value, str)):
        if not dataclasses.is_dataclass(type(value)):
            raise KVCError(f"{key} is a group of keys. Pass a dict of them.")
        yield from _flat(key, dataclasses.asdict(value))
    else:
        yield key, value


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range | np.ndarray | Iterator) else [value]


def _in_its_form(key: str, value: Any) -> Any:
    if typing.get_origin(_KEYS.get(key)) is list:
        return [] if value is None else _listed(value)
    return value


def _name_to_recompute(method: Any, names: Names) -> Any:
    return names.of_code(method).removeprefix("__main__.") if isinstance(method, type) else method


def _typed(value: Any, key: str, names: Names) -> str:
    """In Hydra's grammar."""
    if value is None or isinstance(value, bool | np.bool_):
        return "null" if value is None else str(value).lower()
    if isinstance(value, numbers.Real):
        return repr(int(value) if isinstance(value, numbers.Integral) else float(value))
    if isinstance(value, str | os.PathLike):
        names.find_in(str(value))
        return _text(str(value))
    if isinstance(value, list | tuple):
        return f"[{','.join(_typed(item, key, names) for item in value)}]"
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{name}:{_typed(item, key, names)}" for name, item in value.items()) + "}"
    if type(value).__module__ == "torch" and key in ("model.dtype", "engine.device"):
        return _text(str(value).removeprefix("torch."))
    if callable(value) and key in ("data.metric", "data.task"):
        return names.of_code(value)
    raise KVCError(f"{key} cannot be a {type(value).__name__}. Pass text, a number, or a list of them.")


def _text(text: str) -> str:
    """It stays text: to Hydra, 010 is a number, and ${name} an interpolation."""
    if re.fullmatch(r"[A-Za-z_./][\w./-]*", text, re.ASCII) and misreading(text) is None:
        return text
    return in_quotes(re.sub(r"(\\*)\$\{", r"\1\1\\${", text))
