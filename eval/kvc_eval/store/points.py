"""Throughput points: a line for each repeat, and `throughput.csv` made from all of them."""

import statistics
from pathlib import Path
from typing import Any

from kvc_eval.io.escaping import csv_text
from kvc_eval.io.files import write_atomically
from kvc_eval.store.identity import FORMAT_VERSION, require_version
from kvc_eval.store.reader import read_lines
from kvc_eval.store.writer import append_line, new_writer_name

CSV_NAME = "throughput.csv"
LATENCIES = ("first_token_seconds", "first_token_seconds_p99", "between_tokens_seconds", "between_tokens_seconds_p99")
Point = dict[str, Any]


class Points:
    def __init__(self, results_dir: Path) -> None:
        self.csv_path = results_dir / CSV_NAME
        self._file = results_dir / "throughput" / f"{new_writer_name()}.points"

    def stored(self) -> dict[str, dict[int, Point]]:
        """By the key of their settings, then by repeat."""
        points: dict[str, dict[int, Point]] = {}
        for path in sorted(self._file.parent.glob("*.points")):
            for point in read_lines(path, ("format_version",)):
                require_version(point["format_version"], path)
                points.setdefault(point["key"], {}).setdefault(point["repeat"], point)
        return points

    def store(self, key: str, repeat: int, settings: Point, measured: Point, revision: str | None) -> None:
        self._file.parent.mkdir(parents=True, exist_ok=True)
        append_line(
            self._file,
            {
                "format_version": FORMAT_VERSION,
                "key": key,
                "repeat": repeat,
                "settings": settings,
                "measured": measured,
                "revision": revision,
            },
        )
        self.write_csv()

    def write_csv(self) -> dict[str, Point]:
        rows = {key: _summarise(list(repeats.values())) for key, repeats in self.stored().items()}
        if rows:
            header = list(next(iter(rows.values())))
            write_atomically(self.csv_path, csv_text(header, ([row[name] for name in header] for row in rows.values())))
        return rows


def _summarise(repeats: list[Point]) -> Point:
    def over(name: str, combine: Any = statistics.median) -> Any:
        values = [point["measured"][name] for point in repeats]
        return None if None in values else round(combine(values), 3)

    def latency(name: str) -> float | None:
        """Repeats that were stored by a release have none."""
        values = [value for point in repeats if (value := point["measured"].get(name)) is not None]
        return round(statistics.median(values), 6) if values else None

    settings = repeats[0]["settings"]
    return {
        **{name: settings[name] for name in ("model", "gpu", "system", "compression_rate", "input_tokens")},
        "tokens_per_second": over("tokens_per_second"),
        "max_batch_size": over("max_batch_size", max),
        "tokens_per_second_min": over("tokens_per_second", min),
        "tokens_per_second_max": over("tokens_per_second", max),
        **{name: over(name) for name in ("output_tokens_per_second", "preemptions", "compression_seconds", "seconds")},
        "peak_bytes": over("peak_bytes", max),
        "repeats": len(repeats),
        **settings,
        "source": "measured",
        "format_version": FORMAT_VERSION,
        **{name: latency(name) for name in LATENCIES},
    }
