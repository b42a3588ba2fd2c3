"""What cells are called in tables and figures, and their order."""

from typing import Any

from kvc_eval.config import default_settings
from kvc_eval.store.identity import CellInfo

METHOD_TITLES = {
    "full": "Full Cache",
    "random": "Random",
    "streaming-llm": "StreamingLLM",
    "h2o": "H2O",
    "snapkv": "SnapKV",
    "pyramidkv": "PyramidKV",
    "ada-snapkv": "Ada-SnapKV",
    "ada-pyramidkv": "Ada-PyramidKV",
    "tova": "TOVA",
    "keydiff": "KeyDiff",
    "expected-attention": "Expected Attention",
    "critical-kv": "CriticalKV",
    "defensive-kv": "DefensiveKV",
    "kvzip": "KVzip",
    "kvzip-plus": "KVzip+",
    "r-kv": "R-KV",
    "triattention": "TriAttention",
    "kvc-w32-l1": "KVC-w32-L1",
    "kvc-w32-l2": "KVC-w32-L2",
    "kvc-w8-l2": "KVC-w8-L2",
    "kvc-full-l2": "KVC-full-L2",
    "kvc-lookahead": "KVC-lookahead",
    "kvc-compact": "KVC-compact",
}


def method_rank(method: str) -> int:
    return [*METHOD_TITLES, method].index(method)


def cell_order(cell: CellInfo) -> tuple[Any, ...]:
    settings = [
        (0, value, "") if isinstance(value, int | float) else (1, 0, str(value)) for value in cell.settings.values()
    ]
    budget = cell.evicted_share or 0, cell.compression_rate or 0, cell.cache_size or 0
    return *budget, method_rank(cell.method), cell.method, settings


def cell_labels(cells: dict[str, CellInfo]) -> dict[str, str]:
    """The method, with the settings that differ from its defaults or between its variants here."""
    labels = {}
    for key, cell in cells.items():
        others = [other.settings for other in cells.values() if other.method == cell.method]
        varying = {name for name, value in cell.settings.items() if any(o.get(name) != value for o in others)}
        defaults = {"key_bits": None, "value_bits": None} | default_settings(cell.method)
        changed = {name for name, value in cell.settings.items() if defaults.get(name, value) != value}
        shown = ", ".join(f"{name}={value}" for name, value in cell.settings.items() if name in varying | changed)
        labels[key] = METHOD_TITLES.get(cell.method, cell.method) + (f" ({shown})" if shown else "")
    return labels
