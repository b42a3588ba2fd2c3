"""Hashes of what a method's settings hold or name: tensors, other objects, and files."""

import contextlib
import dataclasses
import enum
import hashlib
import itertools
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kvc import KVCError
from kvc_eval.io.files import digest
from kvc_eval.store.identity import walk

_MOST_FILES = 1000  # of a folder that a setting names
_PRINTED_WHOLE = (bool, int, float, complex, str, bytes, range, slice, PurePath, enum.Enum, np.generic, torch.dtype)


def prints_whole(value: Any) -> bool:
    """Whether `as_printed` tells it from every other value."""
    if isinstance(value, dict):
        return all(map(prints_whole, value.items()))
    if isinstance(value, list | tuple | set | frozenset):
        return all(map(prints_whole, value))
    if dataclasses.is_dataclass(type(value)):
        return all(field.repr and prints_whole(getattr(value, field.name)) for field in dataclasses.fields(value))
    return value is None or isinstance(value, _PRINTED_WHOLE)


def as_printed(value: Any) -> Any:
    """JSON that is the same in every process."""
    if isinstance(value, dict):
        return {_as_name(name): as_printed(inner) for name, inner in value.items()}
    if isinstance(value, list | tuple):
        return [as_printed(inner) for inner in value]
    if isinstance(value, set | frozenset) and len(value) > 1 and not all(isinstance(n, int | float) for n in value):
        return "{" + ", ".join(sorted(str(as_printed(inner)) for inner in value)) + "}"
    return json.loads(json.dumps(value, default=lambda other: re.sub(r" at 0x[0-9a-fA-F]+", "", repr(other))))


def _as_name(key: Any) -> str:
    printed = as_printed(key)
    return printed if isinstance(printed, str) else json.dumps(printed)


def fingerprint(value: Any) -> str:
    """Equal for equal contents, in any process and on any device."""
    return digest(Contents().of(value), 12)


class Contents:
    """All that a value holds, as JSON."""

    def of(self, value: Any, parents: tuple[int, ...] = ()) -> Any:
        """`parents` are the ids of the objects that hold it, so that a cycle ends."""
        if id(value) in parents:
            return ["parent", parents.index(id(value))]

        def each(parts: Any) -> list[Any]:
            return [self.of(part, (*parents, id(value))) for part in parts]

        if value is None or isinstance(value, _PRINTED_WHOLE):
            return repr(value)
        if isinstance(value, Tensor) and not value.is_meta:
            dense = value.detach().cpu().to_dense()
            numbers = (dense.dequantize() if dense.is_quantized else dense).resolve_conj().contiguous().view(-1)
            return [str(value.dtype), list(value.shape), _sha256(numbers.clone().view(torch.uint8).numpy())]
        if isinstance(value, np.ndarray):
            items = each(value.flat) if value.dtype.hasobject else _sha256(value.tobytes())
            return [str(value.dtype), list(value.shape), items]
        if isinstance(value, set | frozenset):
            return ["set", sorted(map(json.dumps, each(value)))]
        if type(value) in (list, tuple, dict):
            return [type(value).__name__, each(value.items() if isinstance(value, dict) else value)]
        if isinstance(value, FunctionType):
            closed_over = [cell.cell_contents for cell in value.__closure__ or ()]
            return each([value.__module__, value.__code__, value.__defaults__, value.__kwdefaults__, closed_over])
        if isinstance(value, CodeType):
            return each([value.co_qualname, value.co_code, value.co_names, value.co_consts])
        if isinstance(value, type | ModuleType):
            return [getattr(value, "__module__", None), getattr(value, "__qualname__", value.__name__)]
        try:
            recipe = value.__reduce_ex__(4)  # what pickle would store
        except Exception:  # a lock or an open file, say
            return self.of_unpicklable(value)
        if isinstance(recipe, str):
            return recipe
        maker, *parts = recipe
        return [getattr(maker, "__qualname__", None), each(list(p) if isinstance(p, Iterator) else p for p in parts)]

    def of_unpicklable(self, value: Any) -> Any:
        return as_printed(value)


def _sha256(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()


def named_files(texts: Sequence[str], bases: Sequence[Path], results_dir: Path) -> dict[str, str]:
    """A hash for each text that names a file or a folder, under the first of `bases` that has it."""
    hashes = {}
    for text in dict.fromkeys(texts):
        path = _find(text, bases)
        # A text such as "/", "." or "" is seldom meant as a path, and such a folder changes with every run.
        if path is None or any(inner.resolve().is_relative_to(path.resolve()) for inner in (results_dir, *bases)):
            continue
        hashes[text] = _file_hash(path) if path.is_file() else _folder_hash(path)
    return hashes


def _find(text: str, bases: Sequence[Path]) -> Path | None:
    with contextlib.suppress(OSError, RuntimeError, ValueError):  # too long for a name, or nobody's home
        paths = (base / Path(text).expanduser() for base in bases)
        return next((path for path in paths if path.is_file() or path.is_dir()), None)
    return None


def texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, str | PurePath):
        yield str(value)
    elif isinstance(value, Mapping | list | tuple | set | frozenset):
        for inner in value.values() if isinstance(value, Mapping) else value:
            yield from texts_in(inner)
    elif dataclasses.is_dataclass(type(value)):
        yield from texts_in([getattr(value, field.name, None) for field in dataclasses.fields(value)])


def _file_hash(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:12]
    except OSError as error:
        raise KVCError(f"A method's setting names {path}, which cannot be read: {error.strerror}.") from error


def _folder_hash(folder: Path) -> str:
    """Of a folder too large to read on every run, only the first files count."""
    found = (parent / name for parent, names in walk(folder) if parent.name != "__pycache__" for name in names)
    files = itertools.islice(filter(Path.is_file, found), _MOST_FILES)
    return digest({path.relative_to(folder).as_posix(): _file_hash(path) for path in files}, 12)
