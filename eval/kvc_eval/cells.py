"""From `methods`, `cache_sizes` and `compression_rates` to the cells of a run."""

import dataclasses
import json
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from kvc import KVCError, Method
from kvc.errors import first_line
from kvc_eval.config import CommonConfig
from kvc_eval.longbench.subsets import unknown
from kvc_eval.store.identity import CellInfo


def build_cells(config: CommonConfig) -> list[tuple[CellInfo, Method | None]]:
    """The full cache first, then each budget's methods."""
    names = list(dict.fromkeys(config.methods))
    for name in names:
        if name not in config.method:
            raise KVCError(f"{unknown('method', name, config.method)} For your own, add +method.{name}._target_=...")
    budgets: list[dict[str, Any]] = [{"cache_size": size} for size in dict.fromkeys(config.cache_sizes)]
    budgets += [{"compression_rate": _tidy(rate)} for rate in dict.fromkeys(config.compression_rates)]
    compressing = [name for name in names if name != "full"]
    if not names or (compressing and not budgets):
        raise KVCError("There is nothing to run. Set methods=[...], and cache_sizes=[...] or compression_rates=[...].")
    if compressing and config.engine.name == "vllm":
        raise KVCError(f"vLLM does not compress, so it cannot run {compressing[0]}. Use methods=[full] or engine=kvc.")
    cells: list[tuple[CellInfo, Method | None]] = [(CellInfo("full"), None)] if "full" in names else []
    return cells + [_build(name, config.method[name], budget) for budget in budgets for name in compressing]


def _tidy(rate: float) -> float:
    return int(rate) if float(rate).is_integer() else rate


def _build(name: str, node: Any, budget: dict[str, Any]) -> tuple[CellInfo, Method]:
    if not isinstance(node, dict) or "_target_" not in node:
        raise KVCError(f"The method {name} names no class. Add +method.{name}._target_=module.Class.")
    arguments = {key: value for key, value in node.items() if key != "_target_"}
    kind = _locate(name, node["_target_"])
    known = [field.name for field in dataclasses.fields(kind) if field.name not in ("cache_size", "compression_rate")]
    for key in arguments.keys() - known:
        raise KVCError(f"method.{name}: {unknown('setting', key, known)}")
    try:
        method = kind(**arguments, **budget)
    except (TypeError, ValueError) as error:
        raise KVCError(f"method.{name}: {first_line(error)}") from error
    settings = {"_target_": node["_target_"]} | {key: getattr(method, key) for key in known}
    return CellInfo(name, settings=json.loads(json.dumps(settings, default=repr)), **budget), method


def _locate(name: str, target: str) -> type[Method]:
    module, _, attribute = str(target).rpartition(".")
    if str(Path.cwd()) not in sys.path:  # an installed command does not look in the working folder by itself
        sys.path.append(str(Path.cwd()))
    try:
        kind = getattr(import_module(module), attribute)
    except Exception as error:  # importing runs the user's code
        raise KVCError(
            f"Cannot load {target} for the method {name}: {type(error).__name__}: {first_line(error)}. "
            "Its file must be in the working folder or on PYTHONPATH."
        ) from error
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise KVCError(f"{target} is not a method. Derive it from kvc.Method.")
    return kind
