"""A hash of code that lives in this process, as a notebook's does, and of all of the user's own that it uses."""

import dis
import functools
import importlib.util
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

from kvc import KVCError
from kvc_eval.io import own_code
from kvc_eval.io.files import digest
from kvc_eval.running.fingerprints import Contents, prints_whole

# Python's own notes on a class. They change with its place in a cell or with its use, or repeat what else is hashed.
_BOOKKEEPING = {
    "__abstractmethods__", "__annotations__", "__dataclass_fields__", "__dataclass_params__", "__dict__", "__doc__",
    "__firstlineno__", "__module__", "__orig_bases__", "__parameters__", "__slotnames__", "__weakref__", "_abc_impl",
}  # fmt: skip
_READ_ANY_NAME = ("globals", "eval", "exec")
_before_its_run: dict[str, str] = {}  # by the hash that a run left behind


class LiveCode(Contents):
    """It goes by bytecode and values, so that neither a cell's number nor a comment counts."""

    def __init__(self, root: Any) -> None:
        self.root = root
        self.files: set[str] = set()  # as tracebacks name them
        self.unseen: set[str] = set()  # what it could not look into
        self._own: list[Any] = []  # functions, classes and modules, in the order in which they were met
        try:
            parts = [self.of(root)]
            for own in self._own:  # it grows meanwhile
                parts.append(self.of(self._parts(own)))
        except RecursionError:
            raise KVCError(
                f"{getattr(root, '__name__', type(root).__name__)} uses an object that is nested too deeply to tell "
                "whether it has changed. Define it in a file of its own, and name it as 'module.Class'."
            ) from None
        self._as_it_is = digest(parts)
        self.hash = _before_its_run.get(self._as_it_is, self._as_it_is)

    def has_run(self) -> None:
        """What it did to its own state, as to a counter or a cache, is no edit."""
        if (after := LiveCode(self.root)._as_it_is) != self._as_it_is:
            _before_its_run[after] = self.hash

    def of(self, value: Any, parents: tuple[int, ...] = ()) -> Any:
        if id(value) in parents:
            return super().of(value, parents)
        if _is_own(value):
            return ["own", self._number(value)]
        if (inner := _held_by(value)) is not None:
            return [type(value).__name__, self.of(inner, (*parents, id(value)))]
        if _is_own(type(value)):
            return [self._number(type(value)), super().of(value, parents)]
        if isinstance(value, ModuleType) and value.__name__ == "__main__":
            self.unseen.add("the module __main__")
        return super().of(value, parents)

    def of_unpicklable(self, value: Any) -> Any:
        self.unseen.add(f"a {type(value).__name__}")
        return type(value).__name__

    def _number(self, own: Any) -> int:
        if not any(own is met for met in self._own):
            self._own.append(own)
        return next(number for number, met in enumerate(self._own) if met is own)

    def _parts(self, own: Any) -> list[Any]:
        if isinstance(own, ModuleType):
            return [pair for pair in vars(own).items() if not pair[0].startswith("__")]
        if isinstance(own, type):
            body = sorted((name, part) for name, part in vars(own).items() if name not in _BOOKKEEPING)
            return [own.__name__, own.__bases__, body]
        self.files.add(own.__code__.co_filename)
        codes = list(_nested(own.__code__))
        signatures = [(c.co_varnames, c.co_argcount, c.co_kwonlyargcount, c.co_exceptiontable) for c in codes]
        given = own.__defaults__, own.__kwdefaults__, vars(own), _closed_over(own)
        return [own.__code__, signatures, given, sorted(dict(self._used(own, codes)).items())]

    def _used(self, function: FunctionType, codes: list[CodeType]) -> Iterator[tuple[str, Any]]:
        """The global names that it reads, and the user's modules that it imports as it runs."""
        names, module = function.__globals__, ""
        for code in codes:
            steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
            for index, step in enumerate(steps):
                if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in names:
                    yield step.argval, names[step.argval]
                elif step.opname == "LOAD_GLOBAL" and step.argval in _READ_ANY_NAME:
                    self.unseen.add(f"what {function.__name__} reads through {step.argval}()")
                elif step.opname == "IMPORT_NAME":
                    dots = "." * steps[index - 2].argval
                    module = _absolute(dots + step.argval, names.get("__package__"))
                    yield from _own_module(module)
                elif step.opname == "IMPORT_FROM":
                    yield from _own_module(f"{module}.{step.argval}")


def _is_own(value: Any) -> bool:
    if isinstance(value, FunctionType):  # a decorator can give any __module__
        return own_code.is_own(value.__globals__.get("__name__") or "__main__")
    if isinstance(value, type):
        has_own_code = any(isinstance(part, FunctionType) and _is_own(part) for part in vars(value).values())
        return own_code.is_own(value.__module__) or (value.__module__ == "builtins" and has_own_code)  # made by exec
    return isinstance(value, ModuleType) and value.__name__ != "__main__" and own_code.is_own(value.__name__)


def _held_by(value: Any) -> list[Any] | None:
    """Of a library's function, or of its wrapper around one: what tells it from others. Pickle would miss that."""
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, FunctionType):
        name, closed_over = [value.__module__, value.__code__.co_qualname], _closed_over(value)
        if "__wrapped__" in vars(value):  # a compiler's closure differs in every process
            return [name, vars(value)["__wrapped__"], [part for part in closed_over if prints_whole(part)]]
        return [name, closed_over]
    if callable(value) and not isinstance(value, type) and "__wrapped__" in getattr(value, "__dict__", ()):
        return [value.__wrapped__, value.cache_info().currsize if hasattr(value, "cache_info") else None]
    if type(value).__name__ in ("member_descriptor", "_tuplegetter"):
        return []
    return None


def _closed_over(function: FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # nothing has been assigned yet
            values.append(None)
    return values


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _absolute(module: str, package: str | None) -> str:
    try:
        return importlib.util.resolve_name(module, package)
    except ImportError:
        return ""


def _own_module(name: str) -> Iterator[tuple[str, Any]]:
    if name.partition(".")[0] == "__main__":
        yield name, getattr(sys.modules["__main__"], name.partition(".")[2], sys.modules["__main__"])
    elif own_code.has_own_file(name):
        try:
            yield name, importlib.import_module(name)
        except Exception:  # it will be raised again, and reported, where the user's code imports it
            yield name, None
