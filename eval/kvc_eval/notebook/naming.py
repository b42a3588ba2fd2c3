"""Names for the classes, functions and objects of a call, by which the runner finds them again."""

import contextlib
import re
import sys
from collections.abc import Iterator
from typing import Any

from kvc import KVCError
from kvc_eval.io import own_code
from kvc_eval.io.notices import Notices
from kvc_eval.notebook.live_code import LiveCode

_hashes_in_files: dict[tuple[str, str], str | None] = {}  # by name and the hash of its files


class Names:
    def __init__(self, notices: Notices) -> None:
        self.notices = notices
        self.held: dict[str, own_code.Held] = {}
        self._live: dict[str, LiveCode] = {}

    def of_code(self, code: Any) -> str:
        """`module.name` for a class or a function. One that no import finds is in `__main__`."""
        module, name = getattr(code, "__module__", None) or "__main__", getattr(code, "__name__", type(code).__name__)
        if module == "__main__" or getattr(sys.modules.get(module), name, None) is not code:
            return self._hold_live(f"__main__.{_as_word(name)}", code)
        if not own_code.is_own(module):
            package = module.partition(".")[0]
            return f"{package if getattr(sys.modules[package], name, None) is code else module}.{name}"
        target = f"{module}.{name}"
        live, source = LiveCode(code), own_code.source_hash(module)
        if source and _hash_in_its_file(target, source) == live.hash:  # the command's own hash, and so its rows
            self._live[target], self.held[target] = live, own_code.Held(code, source, live.files)
            return target
        if source:
            self.notices.say(
                f"memory of {target}",
                f"{target} is not what importing its file gives now. It runs as it is in memory, and `kvc run` will "
                "not find its rows. If you have edited the file, reload it.",
                store=False,
            )
        return self._hold_live(target, code, live)

    def of_value(self, value: Any) -> str:
        """A word for a setting that cannot be typed, which changes with its contents."""
        live = LiveCode(value)
        return self._hold_live(f"{_as_word(type(value).__name__)}_{live.hash[:12]}", value, live)

    def find_in(self, text: str) -> None:
        """Text may name what a notebook has defined, as in "kvzip(codec=__main__.Mine)"."""
        for name in re.findall(r"\b__main__\.(\w+)", text):
            if f"__main__.{name}" not in self.held:
                if not hasattr(sys.modules["__main__"], name):
                    raise KVCError(f"{name} is not defined. Run the cell that defines it.")
                self._hold_live(f"__main__.{name}", getattr(sys.modules["__main__"], name))

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        try:
            with own_code.holding(self.held):
                yield
        finally:
            for live in self._live.values():
                live.has_run()

    def _hold_live(self, name: str, value: Any, live: LiveCode | None = None) -> str:
        live = live or LiveCode(value)
        short = name.removeprefix("__main__.")
        if self._live.setdefault(name, live).hash != live.hash:
            raise KVCError(
                f"Two different things are named {short}. Give each a name of its own, or, after an edit, make the "
                "older objects anew."
            )
        if live.unseen:
            self.notices.say(
                f"unseen by {name}",
                f"{short} uses {' and '.join(sorted(live.unseen))}, in which no change can be seen. After one, set "
                "recompute, or another results_dir.",
                store=False,
            )
        self.held[name] = own_code.Held(value, live.hash, live.files)
        return name


def _as_word(name: str) -> str:
    return re.sub(r"\W", "", name) or "unnamed"


def _hash_in_its_file(target: str, source: str) -> str | None:
    """A file may have been edited since it was imported, or its module changed by hand. A second import tells."""
    module, _, name = target.rpartition(".")
    if getattr(sys.modules[module].__spec__, "_initializing", False):  # a second import would come here again
        return None
    if (target, source) not in _hashes_in_files:
        _hashes_in_files[target, source] = None
        with contextlib.suppress(Exception), own_code.imported_afresh(module) as fresh:  # it runs the user's code
            _hashes_in_files[target, source] = LiveCode(getattr(fresh, name)).hash
    return _hashes_in_files[target, source]
