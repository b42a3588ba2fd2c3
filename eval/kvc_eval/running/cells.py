"""From `methods`, `cache_sizes` and `compression_rates` to the cells of a run."""

import dataclasses
import json
from typing import Any

from kvc import KVCError, Method, unknown
from kvc_eval.config import CommonConfig
from kvc_eval.io import own_code
from kvc_eval.store.identity import CellInfo


def build_cells(config: CommonConfig) -> list[tuple[CellInfo, Method | None]]:
    """The full cache first, then each budget's methods."""
    names = list(dict.fromkeys(config.methods))
    budgets: list[dict[str, Any]] = [{"cache_size": size} for size in dict.fromkeys(config.cache_sizes)]
    budgets += [{"compression_rate": _tidy(rate)} for rate in dict.fromkeys(config.compression_rates)]
    compressing = [name for name in names if name != "full"]
    if not names or (compressing and not budgets):
        raise KVCError("There is nothing to run. Set methods=[...], and cache_sizes=[...] or compression_rates=[...].")
    if compressing and config.engine.name == "vllm":
        raise KVCError(f"vLLM does not compress, so it cannot run {compressing[0]}. Use methods=[full] or engine=kvc.")
    kinds = {name: _locate(name, config.method[name]["_target_"]) for name in compressing}
    cells: list[tuple[CellInfo, Method | None]] = [(CellInfo("full"), None)] if "full" in names else []
    return cells + [_build(n, *kinds[n], config.method[n], budget) for budget in budgets for n in compressing]


def _tidy(rate: float) -> float:
    return int(rate) if float(rate).is_integer() else rate


def _build(
    name: str, kind: type[Method], source: str | None, node: dict[str, Any], budget: dict[str, Any]
) -> tuple[CellInfo, Method]:
    arguments = {key: value for key, value in node.items() if key != "_target_"}
    known = [field.name for field in dataclasses.fields(kind) if field.name not in ("cache_size", "compression_rate")]
    for key in arguments.keys() - known:
        raise KVCError(f"method.{name}: {unknown('setting', key, known)}")
    try:
        method = kind(**arguments, **budget)
    except Exception as error:  # a method can be anyone's code
        raise KVCError(f"method.{name}: {own_code.describe(error)}") from error
    settings = {"_target_": node["_target_"]} | {key: getattr(method, key) for key in known}
    return CellInfo(name, settings=json.loads(json.dumps(settings, default=repr)), source=source, **budget), method


def _locate(name: str, target: str) -> tuple[type[Method], str | None]:
    kind, source = own_code.load(str(target), f"the method {name}")
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise KVCError(f"{target} is not a method. Derive it from kvc.Method.")
    return kind, source


def require_continual(cells: list[tuple[CellInfo, Method | None]], task: str) -> None:
    """For a task whose answers outgrow their prompts, where any other cell is the full cache under another name."""
    for info, method in cells:
        if method is None:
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
