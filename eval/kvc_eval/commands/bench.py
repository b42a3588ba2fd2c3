"""`kvc bench`."""

import json
from typing import Any

from kvc_eval.config import BenchConfig, codec_name, default_settings
from kvc_eval.io.terminal import aligned
from kvc_eval.running.throughput import sweep
from kvc_eval.store.points import LATENCIES

_COLUMNS = {
    "method": "Method",
    "compression_rate": "Rate",
    "cache_size": "C",
    "input_tokens": "Input",
    "tokens_per_second": "Tokens/s",
    "output_tokens_per_second": "Output/s",
    "max_batch_size": "Largest batch",
    "preemptions": "Preemptions",
    "compression_seconds": "Compressing, s",
    "repeats": "Repeats",
}
_LATENCY_COLUMNS = {
    **{name: _COLUMNS[name] for name in ("method", "compression_rate", "cache_size", "input_tokens")},
    **dict(zip(LATENCIES, ("First token, ms", "its 99th %", "Between tokens, ms", "their 99th %"), strict=True)),
}


def bench(config: BenchConfig, command: list[str], swept: dict[str, str] | None = None) -> None:
    """`swept` holds this job's values of the keys that its sweep varies."""
    rows, path = sweep(config, command)
    first = rows[0]
    rows = [row | {"method": _with_variant(row)} for row in rows]
    pool = f"a pool of {first['cache_tokens']} tokens" if first["cache_tokens"] else "its own pool"
    source = f"Measured: {first['system']} with {first['model']} in {first['dtype']} on {first['gpu']}, {pool}"
    print("\n" + "; ".join([source, *(f"{key}={value}" for key, value in (swept or {}).items())]))
    print(_table(rows, _COLUMNS))
    if any(row["first_token_seconds"] is not None for row in rows):
        in_ms = [row | {name: 1000 * row[name] for name in LATENCIES if row[name] is not None} for row in rows]
        print("\nMedian latencies. All prompts arrive at once, so the first token includes the wait for room.")
        print(_table(in_ms, _LATENCY_COLUMNS))
    print(f"Stored in {path}")


def _table(rows: list[dict[str, Any]], columns: dict[str, str]) -> str:
    shown = {name: title for name, title in columns.items() if any(row[name] is not None for row in rows)}
    return aligned(list(shown.values()), [[_format(row[name]) for name in shown] for row in rows])


def _with_variant(row: dict[str, Any]) -> str:
    settings, defaults = json.loads(row["method_settings"]), default_settings(row["method"])
    shown = [name for name in ("key_bits", "value_bits", "evicted_share") if settings.get(name) != defaults.get(name)]
    variant = ", ".join(f"{name}={settings.get(name)}" for name in shown)
    if isinstance(codec := settings.get("codec"), dict) and "_target_" in codec:
        variant = ", ".join(filter(None, [variant, f"codec={codec_name(codec['_target_'])}"]))
    return f"{row['method']}({variant})" if variant else row["method"]


def _format(value: object) -> object:
    return f"{value:.1f}" if isinstance(value, float) else "" if value is None else value
