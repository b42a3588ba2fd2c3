"""A user's own code: loading it, knowing when it has changed, and pointing at its line when it raises."""

import ast
import contextlib
import importlib
import importlib.util
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

from kvc import KVCError, first_line
from kvc_eval.io.files import digest

_OURS = ("kvc", "kvc_baselines", "kvc_eval")
_NEEDS_KVPRESS = (
    "needs kvpress, which pins transformers 5.2. Install the extra kv-compress[kvpress], best in an environment of "
    "its own: pip install '.[kvpress]' in a clone."
)
_LIBRARIES = tuple(Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib"))
_imported: dict[str, tuple[Path, str]] = {}  # by module: its file, and that file's text when it was imported


def require_module(target: str, purpose: str) -> None:
    """Runs none of her code, so that a mistyped name is refused at once."""
    module = target.rpartition(".")[0]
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
    module, _, attribute = target.rpartition(".")
    sources = _sources(module)
    if any(_imported.get(name, source) != source for name, source in sources.items()):
        for name in sources:  # edited since this process imported it, as in a sweep or a notebook
            sys.modules.pop(name, None)
    _imported.update(sources)
    for name, (path, _) in sources.items():
        if name not in sys.modules and not _is_library(path):
            with contextlib.suppress(OSError):  # bytecode goes by whole seconds, and can hide a quick edit
                Path(importlib.util.cache_from_source(str(path))).unlink()
    try:
        found = getattr(importlib.import_module(module), attribute)
    except Exception as error:  # importing runs her code
        if isinstance(error, ModuleNotFoundError) and error.name == "kvpress":
            raise KVCError(f"{target} {_NEEDS_KVPRESS}") from error
        raise KVCError(f"Cannot load {target} for {purpose}: {describe(error)}") from error
    return found, digest({name: text for name, (_, text) in sources.items()}) if sources else None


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
    calls = [call for call in traceback.extract_tb(error.__traceback__) if Path(call.filename).resolve() in hers]
    return f"{calls[-1].filename}, line {calls[-1].lineno}, in {calls[-1].name}" if calls else None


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
