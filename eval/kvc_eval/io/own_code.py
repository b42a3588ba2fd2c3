"""A user's own code: loading it, knowing when it has changed, and pointing at its line when it raises."""

import ast
import contextlib
import importlib
import importlib.util
import sys
import sysconfig
import traceback
from collections.abc import Collection, Iterable, Iterator, Mapping
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import psutil

from kvc import KVCError, first_line
from kvc_eval.io.files import digest

_OURS = ("kvc", "kvc_baselines", "kvc_eval")
_NEEDS_KVPRESS = (
    "needs kvpress, which pins transformers 5.2. Install the extra kv-compress[kvpress], best in an environment of "
    "its own: pip install '.[kvpress]' in a clone."
)
_LIBRARIES = tuple(Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib"))
_imported: dict[str, tuple[Path, str]] = {}  # by module: its file, and that file's text when it was imported
_written: dict[str, int] = {}  # by module: when its file had last been written, as we imported it


class Held(NamedTuple):
    """What a caller in Python has handed over, so that no import is needed to find it."""

    value: Any
    source: str  # a hash of its code
    files: Collection[str]  # that hold its code, as tracebacks name them


_held: dict[str, Held] = {}


@contextlib.contextmanager
def holding(named: Mapping[str, Held]) -> Iterator[None]:
    before = dict(_held)
    _held.update(named)
    try:
        yield
    finally:
        _held.clear()
        _held.update(before)


def is_held(word: Any) -> bool:
    """Whether a setting's value stands for an object. A name with a dot is one to `load`."""
    return isinstance(word, str) and "." not in word and word in _held


def as_held(value: Any) -> Any:
    return _held[value].value if is_held(value) else value


def require_module(target: str, purpose: str) -> None:
    """Runs none of her code, so that a mistyped name is refused at once."""
    module = target.rpartition(".")[0]
    if target in _held:
        return
    if module == "__main__":
        raise KVCError(
            f"Cannot load {target} for {purpose}: a notebook or a script defines it. Call kvc_eval.run there, or save "
            "it in a file of its own."
        )
    if module.partition(".")[0] == "kvpress" and not _find("kvpress"):
        raise KVCError(f"{target} {_NEEDS_KVPRESS}")
    if module.partition(".")[0] not in _OURS and not _find(module):
        raise KVCError(
            f"Cannot load {target} for {purpose}: there is no module {module!r}. "
            "Its file must be in the working folder or on PYTHONPATH."
        )


def load(target: str, purpose: str) -> tuple[Any, str | None]:
    """What `module.name` names, and a hash of its source if that is not ours."""
    require_module(target, purpose)
    if target in _held:
        return _held[target][:2]
    module, _, attribute = target.rpartition(".")
    sources = _sources(module)
    if any(_imported.get(name, source) != source or _is_newer(name, source[0]) for name, source in sources.items()):
        for name in sources:  # edited since this process imported it, as in a sweep or a notebook
            sys.modules.pop(name, None)
    _imported.update(sources)
    _written.update({name: path.stat().st_mtime_ns for name, (path, _) in sources.items()})
    _drop_bytecode(path for name, (path, _) in sources.items() if name not in sys.modules)
    try:
        found = getattr(importlib.import_module(module), attribute)
    except Exception as error:  # importing runs her code
        if isinstance(error, ModuleNotFoundError) and error.name == "kvpress":
            raise KVCError(f"{target} {_NEEDS_KVPRESS}") from error
        raise KVCError(f"Cannot load {target} for {purpose}: {describe(error)}") from error
    return found, _hash_of(sources)


def source_hash(module: str) -> str | None:
    """The one that `load` gives."""
    return _hash_of(_sources(module))


@contextlib.contextmanager
def imported_afresh(module: str) -> Iterator[ModuleType]:
    """The module as its files are now. Afterwards, imports find the earlier one again."""
    sources = _sources(module)
    earlier = {name: sys.modules.pop(name) for name in sources if name in sys.modules}
    try:
        _drop_bytecode(path for path, _ in sources.values())
        yield importlib.import_module(module)
    finally:
        for name in sources:
            sys.modules.pop(name, None)
        sys.modules.update(earlier)


def is_own(module: str) -> bool:
    """Whether a module that has run is hers, and not ours or an installed library's. One without a file is hers."""
    top = module.partition(".")[0]
    if top == "__main__":
        return True
    if top in _OURS or top in sys.stdlib_module_names:
        return False
    found = getattr(sys.modules.get(top), "__dict__", {})
    place = found.get("__file__") or next(iter(found.get("__path__", ())), None)
    return place is None or not _is_library(Path(place).resolve())


def has_own_file(module: str) -> bool:
    """As `is_own`, for one that need not have been imported."""
    spec = None if module.partition(".")[0] in _OURS else _find(module)
    return bool(spec and spec.has_location and spec.origin and not _is_library(Path(spec.origin).resolve()))


def _hash_of(sources: dict[str, tuple[Path, str]]) -> str | None:
    return digest({name: text for name, (_, text) in sources.items()}) if sources else None


def _is_newer(module: str, path: Path) -> bool:
    """Than what `sys.modules` may hold. She can have imported it herself, at any time since the process began."""
    if module not in sys.modules or _is_library(path):
        return False
    if module in _written:
        return path.stat().st_mtime_ns != _written[module]
    return path.stat().st_mtime >= psutil.Process().create_time() - 1


def _drop_bytecode(paths: Iterable[Path]) -> None:
    """It goes by whole seconds, and can hide a quick edit."""
    for path in (path for path in paths if not _is_library(path)):
        with contextlib.suppress(OSError):
            Path(importlib.util.cache_from_source(str(path))).unlink()


def describe(error: BaseException) -> str:
    """One line, which ends with her file and line if the error passed through her code."""
    cause = first_line(error) if isinstance(error, KVCError) else f"{type(error).__name__}: {first_line(error)}"
    return f"{cause} (at {place})" if (place := _place(error)) else cause


@contextlib.contextmanager
def blamed() -> Iterator[None]:
    """An exception from her code becomes a message. One from ours keeps its traceback."""
    try:
        yield
    except Exception as error:
        if _place(error):
            raise KVCError(describe(error)) from error
        raise


def _place(error: BaseException) -> str | None:
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        return f"{error.filename}, line {error.lineno}"
    hers = {path for path, _ in _imported.values()}
    hers |= {Path(file).resolve() for held in _held.values() for file in held.files}
    calls = [call for call in traceback.extract_tb(error.__traceback__) if Path(call.filename).resolve() in hers]
    if not calls:
        return None
    last = calls[-1]
    if last.filename.startswith("<") or "ipykernel_" in last.filename:  # no file that she could open
        return f"line {last.lineno} of its cell, in {last.name}" + (f": {last.line}" if last.line else "")
    return f"{last.filename}, line {last.lineno}, in {last.name}"


def _sources(module: str) -> dict[str, tuple[Path, str]]:
    """The module, and all that it imports from its own package or from outside the installed libraries."""
    sources: dict[str, tuple[Path, str]] = {}
    package, waiting, seen = module.partition(".")[0], [module], set()
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        if not name or name in seen or top in _OURS:
            continue
        seen.add(name)
        waiting.append(name.rpartition(".")[0])
        spec = _find(name)
        path = Path(spec.origin).resolve() if spec and spec.has_location and spec.origin else None
        if spec and path and path.is_file() and (top == package or not _is_library(path)):
            content = path.read_bytes()
            sources[name] = path, content.replace(b"\r\n", b"\n").decode("latin-1")
            waiting += _imports(content, spec.parent or "")
    return sources


def _imports(source: bytes, package: str) -> Iterator[str]:
    with contextlib.suppress(SyntaxError, ValueError, ImportError):  # importing the file will say what is wrong
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)


def _find(module: str) -> ModuleSpec | None:
    if str(Path.cwd()) not in sys.path:  # an installed command does not look in the working folder by itself
        sys.path.append(str(Path.cwd()))
        importlib.invalidate_caches()
    parent = module.rpartition(".")[0]
    with contextlib.suppress(ImportError, ValueError, KeyError):
        if not parent:
            finders = (finder.find_spec(module, None) for finder in sys.meta_path)
            return next(filter(None, finders), None) if module else None
        if (spec := _find(parent)) and spec.submodule_search_locations:
            found = PathFinder.find_spec(module.rpartition(".")[2], list(spec.submodule_search_locations))
            if found:
                found.name = module
            return found
    return None


def _is_library(path: Path) -> bool:
    return "site-packages" in path.parts or any(path.is_relative_to(folder) for folder in _LIBRARIES)
