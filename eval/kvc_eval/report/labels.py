"""What cells are called in tables and figures, and their order."""

from typing import Any

from kvc_eval.config import codec_name, default_settings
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
    "kivi": "KIVI",
    "turboquant": "TurboQuant",
    "fp8": "FP8",
    "tiered": "Tiered",
    "quest": "Quest",
    "kvc-replay": "KVC-replay",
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
    """The method and its codec, each with the settings that differ from its defaults or between its variants here."""
    labels = {}
    for key, cell in cells.items():
        variants = [_without_codec(other) for other in cells.values() if other.method == cell.method]
        labels[key] = _label(cell.method, _without_codec(cell), variants)
        if cell.codec and not cell.is_codec_alone:
            target = cell.codec["_target_"]
            variants = [other.codec for other in cells.values() if other.codec and other.codec["_target_"] == target]
            codec = _label(codec_name(target), cell.codec, variants)
            if codec != METHOD_TITLES.get(default_settings(cell.method).get("codec", "")):  # else it ships with that
                labels[key] += f" + {codec}"
    return labels


def _without_codec(cell: CellInfo) -> dict[str, Any]:
    """A method that was denied its usual codec keeps `codec=None`, or it would pass for the method as it ships."""
    if cell.codec is None and default_settings(cell.method).get("codec"):
        return cell.settings
    return {name: value for name, value in cell.settings.items() if name != "codec" or value is not cell.codec}


def _label(name: str, settings: dict[str, Any], variants: list[dict[str, Any]]) -> str:
    varying = {key for key, value in settings.items() if any(other.get(key) != value for other in variants)}
    defaults = {"key_bits": None, "value_bits": None} | default_settings(name)
    changed = {key for key, value in settings.items() if defaults.get(key, value) != value}
    shown = ", ".join(f"{key}={value}" for key, value in settings.items() if key in varying | changed)
    return METHOD_TITLES.get(name, name) + (f" ({shown})" if shown else "")
