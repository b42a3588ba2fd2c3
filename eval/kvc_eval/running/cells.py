"""From `methods` and the three kinds of budget to the cells of a run."""

import dataclasses
import functools
import inspect
import re
import sys
from pathlib import Path
from typing import Any

from kvc import Codec, KeepAll, KVCError, Method, unknown
from kvc_baselines import presses
from kvc_eval.config import BenchConfig, CommonConfig
from kvc_eval.io import own_code
from kvc_eval.io.calls import split_call
from kvc_eval.io.files import digest
from kvc_eval.running.fingerprints import as_printed, fingerprint, named_files, prints_whole, texts_in
from kvc_eval.running.method_settings import BUDGETS, codec_of, settings_of
from kvc_eval.store.identity import REVISION, CellInfo

_BUDGET_IN_BRACKETS = re.compile(rf"\b({'|'.join(BUDGETS)})\s*=[^,()]*,?\s*")


def build_cells(config: CommonConfig) -> list[tuple[CellInfo, Method | None]]:
    """The full cache first, then those that take none of the run's budgets, then each budget's methods."""
    names = list(dict.fromkeys(config.methods))
    budgets = [{kind: _tidy(value)} for kind, key in BUDGETS.items() for value in getattr(config, key)]
    compressing = [name for name in names if name != "full"]
    if compressing and config.engine.name == "vllm":
        raise KVCError(f"vLLM does not compress, so it cannot run {compressing[0]}. Use methods=[full] or engine=kvc.")
    makers = [_Maker(config, typed) for typed in compressing]
    budgeted = [maker for maker in makers if not (maker.is_codec_alone or maker.own_budget)]
    if not names or (budgeted and not budgets):
        raise KVCError(
            "There is nothing to run. Set methods=[...], and cache_sizes=[...], compression_rates=[...] or "
            "evicted_shares=[...]."
        )
    cells: list[tuple[CellInfo, Method | None]] = [(CellInfo("full"), None)] if "full" in names else []
    cells += [maker.cell(maker.own_budget) for maker in makers if maker not in budgeted]
    cells += [maker.cell(budget) for budget in budgets for maker in budgeted]
    if isinstance(config, BenchConfig):
        _refuse_counted(cells)
    by_key: dict[str, tuple[CellInfo, Method | None]] = {}
    for cell in cells:
        by_key.setdefault(cell[0].key, cell)
    return list(by_key.values())


def _is_counted(method: Method | None) -> bool:
    """Only a codec that names a form of the kernels has packed entries."""
    codec = method and method.codec
    return isinstance(codec, Codec) and type(codec).narrow_form is Codec.narrow_form


def _refuse_counted(cells: list[tuple[CellInfo, Method | None]]) -> None:
    for cell in (info for info, method in cells if _is_counted(method)):
        raise KVCError(
            f"kvc bench cannot measure {cell.typed or cell.method}: its codec's entries are decoded into the pool, so "
            "they save no memory or time. Give a method key_bits and value_bits, whose entries are really packed, as "
            "in 'methods=[kvc-w8-l2(key_bits=8,value_bits=4)]'. For a codec's scores and bytes, use kvc run."
        )


def _is_a(kind: Any, base: type) -> bool:
    return isinstance(kind, type) and issubclass(kind, base)


def _public_name(kind: type) -> str:
    package = kind.__module__.partition(".")[0]
    return f"{package if package == 'kvc_baselines' else kind.__module__}.{kind.__qualname__}"


def _values_in_key(instance: Any) -> dict[str, Any]:
    """A field that came after a release is there only where it is not at its default."""
    fields = [field for field in dataclasses.fields(instance) if field.name not in BUDGETS]
    values = {field.name: getattr(instance, field.name) for field in fields}
    return {f.name: values[f.name] for f in fields if not f.metadata.get("later") or values[f.name] != f.default}


def _given_objects(settings: dict[str, Any], given: dict[str, Any]) -> dict[str, str]:
    """What stands in the key for each tensor or other object that the user gave."""
    objects = {name: value for name, value in settings.items() if name in given and not prints_whole(value)}
    held = {name: word for name, word in given.items() if name in settings and own_code.is_held(word)}
    return {name: f"{type(value).__name__} {fingerprint(value)}" for name, value in objects.items()} | held


def _tidy(value: float) -> float:
    return int(value) if float(value).is_integer() else value


class _Maker:
    """The class of a method, or of a codec alone, loaded once, with its arguments."""

    def __init__(self, config: CommonConfig, typed: str) -> None:
        self.typed, (self.name, node) = typed, settings_of(config, typed)
        self.own_budget = {kind: value for kind, value in split_call(typed)[1].items() if kind in BUDGETS}
        if self.own_budget:  # as in snapkv(cache_size=32), which is the cell that cache_sizes=[32] gives
            self.own_budget = {kind: self._number(kind, value) for kind, value in self.own_budget.items()}
            self.typed = re.sub(r",\s*\)$", ")", _BUDGET_IN_BRACKETS.sub("", typed)).removesuffix("()")
            node = {key: value for key, value in node.items() if key not in self.own_budget}
        self.results_dir, self.given = Path(config.results_dir).expanduser(), node
        self._files = functools.cache(self._named_files)  # once for all budgets
        self.target, self.sources = str(node["_target_"]), list[str]()
        self.kind, self.arguments = self._load(self.target), {key: node[key] for key in node if key != "_target_"}
        if presses.is_press(self.kind):
            ours = {field.name for field in dataclasses.fields(Method)} & self.arguments.keys()
            press = self._press(self.kind, {key: value for key, value in self.arguments.items() if key not in ours})
            self.kind, self.arguments = presses.Press, {key: self.arguments[key] for key in ours} | {"press": press}
        elif not (_is_a(self.kind, Method) or _is_a(self.kind, Codec)):
            raise KVCError(
                f"{self.target} is not a method. Derive it from kvc.Method, kvc.Codec or kvpress.ScorerPress."
            )
        self.is_codec_alone = _is_a(self.kind, Codec)
        if self.is_codec_alone and self.own_budget:
            raise KVCError(f"{self.name} is a codec, which alone keeps every entry. Leave its budget out.")
        self._check_arguments(self.kind, self.target, self.arguments)
        self.codec_given: dict[str, Any] = {}
        if self._takes_codec() and (found := codec_of(config, self.name, self.arguments)):
            self.codec_given = found[1]
            self.arguments["codec"] = self._codec(*found)
            self.given = {key: value for key, value in node.items() if key != "codec"}

    def cell(self, budget: dict[str, Any]) -> tuple[CellInfo, Method]:
        made = self._made(self.kind, self.arguments | budget)
        method = KeepAll(codec=made) if self.is_codec_alone else made
        settings: dict[str, Any] = {"_target_": self.target} | _values_in_key(made)
        if isinstance(settings.get("codec"), Codec):
            settings["codec"] = self._codec_settings(settings["codec"])
        if isinstance(method, presses.Press):
            settings |= presses.settings_of(settings.pop("press")) | {"_target_": self.target}
        source = digest(self.sources) if len(self.sources) > 1 else next(iter(self.sources), None)
        stored, inputs = self._stored(settings, budget)
        if source:
            inputs |= self._files(tuple(texts_in([self.given, self.codec_given, settings])))
        typed = self.typed if self.typed != self.name else None
        info = CellInfo(self.name, settings=stored, source=source, typed=typed, inputs=inputs, **budget)
        return dataclasses.replace(info, revision=REVISION) if source or info.is_narrow else info, method

    def _stored(self, settings: dict[str, Any], budget: dict[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
        """The settings as JSON, and the hashes that stand beside them.

        A tensor or another object that the user gave makes a variant, so its hash is in the key. One that the class
        made is like the class's code: its hash stands beside the key.
        """
        given = _given_objects(settings, self.given)
        stored = as_printed(settings | given)
        own = {name: value for name, value in settings.items() if name not in given and not prints_whole(value)}
        cell = digest([self.name, stored, budget], 8)  # another cell's field of that name is another input
        return stored, {f"{name}\0{cell}": fingerprint(value) for name, value in own.items()}

    def _number(self, kind: str, value: Any) -> float:
        if type(value) not in (int, float):
            raise KVCError(f"method.{self.name}: {kind} must be one number, not {value!r}. Use {BUDGETS[kind]}=[...].")
        return _tidy(value)

    def _takes_codec(self) -> bool:
        """A class from before codecs may have a field of that name, with a meaning of its own."""
        field = self.kind.__dataclass_fields__.get("codec")
        if field is None or self.is_codec_alone:
            return False
        return bool(field.metadata.get("later")) or isinstance(field.default, Codec) or "Codec" in str(field.type)

    def _codec(self, name: str, node: dict[str, Any]) -> Codec:
        target, arguments = str(node.get("_target_")), {key: node[key] for key in node if key != "_target_"}
        kind = self._load(target, f"the codec of {self.name}")
        if not _is_a(kind, Codec):
            raise KVCError(f"method.{self.name}: {name} is not a codec. Derive it from kvc.Codec.")
        self._check_arguments(kind, target, arguments)
        return self._made(kind, arguments)

    def _codec_settings(self, codec: Codec) -> dict[str, Any]:
        """The same as those of that codec alone. A method's class may bring a codec that nobody named."""
        target = self.codec_given.get("_target_") or _public_name(type(codec))
        settings = {"_target_": target} | _values_in_key(codec)
        return settings | _given_objects(settings, self.codec_given)

    def _check_arguments(self, kind: Any, target: str, arguments: dict[str, Any]) -> None:
        if arguments.keys() & inspect.get_annotations(kind) and "__dataclass_fields__" not in vars(kind):
            raise KVCError(f"{target} takes no settings yet. Put @dataclass(frozen=True, kw_only=True) above it.")
        self._refuse_unknown(arguments, [f.name for f in dataclasses.fields(kind) if f.name not in BUDGETS])

    def _named_files(self, texts: tuple[str, ...]) -> dict[str, str]:
        """A name is looked for in the working folder, and then beside the files of the class and of its codec."""
        targets = [self.target, str(self.codec_given.get("_target_"))]
        files = [getattr(sys.modules.get(target.rpartition(".")[0]), "__file__", None) for target in targets]
        return named_files(texts, [Path.cwd(), *(Path(file).parent for file in files if file)], self.results_dir)

    def _load(self, target: str, purpose: str = "") -> Any:
        kind, source = own_code.load(target, purpose or f"the method {self.name}")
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
            return kind(**{key: own_code.as_held(value) for key, value in arguments.items()})
        except Exception as error:  # a method can be anyone's code
            raise KVCError(f"method.{self.name}: {own_code.describe(error)}") from error


def require_continual(cells: list[tuple[CellInfo, Method | None]], task: str) -> None:
    """For a task whose answers outgrow their prompts, where any other cell is the full cache under another name."""
    for info, method in cells:
        if method is None or method.rewrites_whole_prompts or info.is_codec_alone:
            continue
        if info.cache_size is None:
            raise KVCError(
                f"The prompts of {task} are short, so a budget that follows from their length ({info.budget}) "
                "compresses nothing that matters. Give cache_sizes=[...] instead."
            )
        if not (method.only_reads or ((triggers := method.triggers()) and triggers.interval)):
            can = hasattr(method, "compress_every")
            remedy = f"Set method.{info.method}.compress_every=128." if can else "Choose one that does, such as r-kv."
            raise KVCError(
                f"{info.method} does not compress while it decodes, so on {task} it would be the full cache under "
                f"another name. {remedy}"
            )
