"""From `methods` and the three kinds of budget to the cells of a run."""

import dataclasses
import functools
import inspect
import sys
from pathlib import Path
from typing import Any

from kvc import KVCError, Method, unknown
from kvc_baselines import presses
from kvc_eval.config import CommonConfig
from kvc_eval.io import own_code
from kvc_eval.io.files import digest
from kvc_eval.running.fingerprints import as_printed, fingerprint, named_files, prints_whole, texts_in
from kvc_eval.running.method_settings import settings_of
from kvc_eval.store.identity import REVISION, CellInfo

_BUDGETS = ("cache_size", "compression_rate", "evicted_share")


def build_cells(config: CommonConfig) -> list[tuple[CellInfo, Method | None]]:
    """The full cache first, then each budget's methods."""
    names = list(dict.fromkeys(config.methods))
    lists: list[Any] = [config.cache_sizes, config.compression_rates, config.evicted_shares]
    budgets = [{kind: _tidy(value)} for kind, values in zip(_BUDGETS, lists, strict=True) for value in values]
    compressing = [name for name in names if name != "full"]
    if not names or (compressing and not budgets):
        raise KVCError(
            "There is nothing to run. Set methods=[...], and cache_sizes=[...], compression_rates=[...] or "
            "evicted_shares=[...]."
        )
    if compressing and config.engine.name == "vllm":
        raise KVCError(f"vLLM does not compress, so it cannot run {compressing[0]}. Use methods=[full] or engine=kvc.")
    makers = [_Maker(config, typed) for typed in compressing]
    cells: list[tuple[CellInfo, Method | None]] = [(CellInfo("full"), None)] if "full" in names else []
    by_key: dict[str, tuple[CellInfo, Method | None]] = {}
    for cell in cells + [maker.cell(budget) for budget in budgets for maker in makers]:
        by_key.setdefault(cell[0].key, cell)
    return list(by_key.values())


def _tidy(value: float) -> float:
    return int(value) if float(value).is_integer() else value


class _Maker:
    """A method's class, loaded once, with its arguments."""

    def __init__(self, config: CommonConfig, typed: str) -> None:
        self.typed, (self.name, node) = typed, settings_of(config, typed)
        self.results_dir, self.given = Path(config.results_dir).expanduser(), node
        self._files = functools.cache(self._named_files)  # once for all budgets
        self.target, self.sources = str(node["_target_"]), list[str]()
        self.kind, self.arguments = self._load(self.target), {key: node[key] for key in node if key != "_target_"}
        if presses.is_press(self.kind):
            ours = {field.name for field in dataclasses.fields(Method)} & self.arguments.keys()
            press = self._press(self.kind, {key: value for key, value in self.arguments.items() if key not in ours})
            self.kind, self.arguments = presses.Press, {key: self.arguments[key] for key in ours} | {"press": press}
        elif not (isinstance(self.kind, type) and issubclass(self.kind, Method)):
            raise KVCError(f"{self.target} is not a method. Derive it from kvc.Method, or from kvpress.ScorerPress.")
        self.fields = [field for field in dataclasses.fields(self.kind) if field.name not in _BUDGETS]
        if self.arguments.keys() & inspect.get_annotations(self.kind) and "__dataclass_fields__" not in vars(self.kind):
            raise KVCError(f"{self.target} takes no settings yet. Put @dataclass(frozen=True, kw_only=True) above it.")
        self._refuse_unknown(self.arguments, [field.name for field in self.fields])

    def cell(self, budget: dict[str, Any]) -> tuple[CellInfo, Method]:
        method = self._made(self.kind, self.arguments | budget)
        values = {f.name: getattr(method, f.name) for f in self.fields}
        values = {
            f.name: values[f.name] for f in self.fields if not f.metadata.get("later") or values[f.name] != f.default
        }
        settings = {"_target_": self.target} | values
        if isinstance(method, presses.Press):
            settings |= presses.settings_of(settings.pop("press")) | {"_target_": self.target}
        source = digest(self.sources) if len(self.sources) > 1 else next(iter(self.sources), None)
        stored, inputs = self._stored(settings, budget)
        if source:
            inputs |= self._files(tuple(texts_in([self.given, settings])))
        typed = self.typed if self.typed != self.name else None
        info = CellInfo(self.name, settings=stored, source=source, typed=typed, inputs=inputs, **budget)
        return dataclasses.replace(info, revision=REVISION) if source or info.is_narrow else info, method

    def _stored(self, settings: dict[str, Any], budget: dict[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
        """The settings as JSON, and the hashes that stand beside them.

        A tensor or another object that the user gave makes a variant, so its hash is in the key. One that the class
        made is like the class's code: its hash stands beside the key.
        """
        hashes = {name: fingerprint(value) for name, value in settings.items() if not prints_whole(value)}
        given = {name: f"{type(settings[name]).__name__} {hashes[name]}" for name in hashes if name in self.given}
        stored = as_printed(settings | given)
        cell = digest([self.name, stored, budget], 8)  # another cell's field of that name is another input
        return stored, {f"{name}\0{cell}": hashes[name] for name in hashes if name not in given}

    def _named_files(self, texts: tuple[str, ...]) -> dict[str, str]:
        """A name is looked for in the working folder, and then beside the class's file."""
        file = getattr(sys.modules.get(self.target.rpartition(".")[0]), "__file__", None)
        return named_files(texts, [Path.cwd(), Path(file).parent] if file else [Path.cwd()], self.results_dir)

    def _load(self, target: str) -> Any:
        kind, source = own_code.load(target, f"the method {self.name}")
        self.sources += [source] if source and source not in self.sources else []
        return kind

    def _press(self, kind: Any, arguments: dict[str, Any]) -> Any:
        if not presses.is_press(kind):
            raise KVCError(f"method.{self.name}: {kind!r} is not a press of kvpress.")
        if cause := presses.why_not(kind):
            raise KVCError(f"{kind.__name__} cannot run inside our prefill: {cause}")
        known = [name for name in inspect.signature(kind).parameters if name != "compression_ratio"]
        if "compression_ratio" in arguments:
            raise KVCError(
                f"method.{self.name}: the budget sets compression_ratio. Write evicted_shares=[...] instead."
            )
        self._refuse_unknown(arguments, known)
        if "press" in known:
            inner = arguments.get("press")
            inner = dict(inner) if isinstance(inner, dict) else {"_target_": inner}
            if not inner.get("_target_"):
                raise KVCError(f"{kind.__name__} wraps a scorer. Name one: {self.name}(kvpress.SnapKVPress).")
            arguments = arguments | {"press": self._press(self._load(str(inner.pop("_target_"))), inner)}
        return self._made(kind, arguments)

    def _refuse_unknown(self, arguments: dict[str, Any], known: list[str]) -> None:
        for key in arguments.keys() - known:
            raise KVCError(f"method.{self.name}: {unknown('setting', key, known)}")

    def _made(self, kind: Any, arguments: dict[str, Any]) -> Any:
        try:
            return kind(**arguments)
        except Exception as error:  # a method can be anyone's code
            raise KVCError(f"method.{self.name}: {own_code.describe(error)}") from error


def require_continual(cells: list[tuple[CellInfo, Method | None]], task: str) -> None:
    """For a task whose answers outgrow their prompts, where any other cell is the full cache under another name."""
    for info, method in cells:
        if method is None or method.rewrites_whole_prompts:
            continue
        if info.cache_size is None:
            raise KVCError(
                f"The prompts of {task} are short, so a budget that follows from their length ({info.budget}) "
                "compresses nothing that matters. Give cache_sizes=[...] instead."
            )
        if not ((triggers := method.triggers()) and triggers.interval):
            can = hasattr(method, "compress_every")
            remedy = f"Set method.{info.method}.compress_every=128." if can else "Choose one that does, such as r-kv."
            raise KVCError(
                f"{info.method} does not compress while it decodes, so on {task} it would be the full cache under "
                f"another name. {remedy}"
            )
