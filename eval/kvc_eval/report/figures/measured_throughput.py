"""Reads the throughput.csv files of `kvc bench`, and sorts their rows into comparable sweeps."""

import csv
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from kvc import KVCError
from kvc_eval.io.escaping import from_csv
from kvc_eval.io.files import digest, slug
from kvc_eval.report.figures.charts import Figure
from kvc_eval.report.figures.rates import throughput_figures
from kvc_eval.report.speeds import SHARED, VARIANT, Bench, benches, pool_of
from kvc_eval.store.identity import require_version, walk
from kvc_eval.store.points import CSV_NAME

_POINT = [*SHARED, *VARIANT, "system", "compression_rate", "cache_size", "input_tokens"]
_NUMBERS = ["compression_rate", "input_tokens", "tokens_per_second", "max_batch_size", "repeats"]


def measured_rows(*folders: Path) -> list[dict[str, str]]:
    """Each point once, from the file that has the most repeats of it. The paper's own CSV is passed over."""
    points: dict[tuple[str, ...], dict[str, str]] = {}
    for path in (parent / CSV_NAME for parent, names in walk(*folders) if CSV_NAME in names):
        try:
            with path.open(encoding="utf-8-sig", newline="") as file:
                table = csv.DictReader(file)
                if any("format_version" in name != "format_version" for name in table.fieldnames or ()):
                    raise ValueError("its columns are not separated by commas")
                for row in (row for row in table if row.get("source") == "measured"):
                    require_version(int(row["format_version"]), path)
                    pd.to_numeric([row[name] for name in _NUMBERS])
                    benches([row])  # fails here, where the file is known, if its settings are damaged
                    key = tuple(row[name] for name in _POINT)
                    if key not in points or int(row["repeats"]) > int(points[key]["repeats"]):
                        points[key] = {name: from_csv(value) for name, value in row.items()}
        except KVCError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise KVCError(f"{path} is damaged ({error!r}). The same `kvc bench` command writes it again.") from error
    return [points[key] for key in sorted(points)]


def measured_throughput_figures(measured: list[Bench]) -> Iterator[Figure]:
    """For each method's sweep over rates, with the uncompressed runs of the same settings as references."""
    if not measured:
        return
    points = pd.DataFrame(
        [speed.row | {"system": speed.label, "shown": bench.model} for bench in measured for speed in bench.speeds]
    )
    points[_NUMBERS] = points[_NUMBERS].apply(pd.to_numeric)
    for shared, group in points.groupby(SHARED):
        references, first = group[group["method"] == "full"], group.iloc[0]
        sweeps = list(group[group["compression_rate"].notna()].groupby(VARIANT))
        if not sweeps and len(references):
            sweeps = [(("full", "{}", "", ""), references.iloc[:0])]
        for variant, sweep in sweeps:
            _, _, backend, round_limit = map(str, variant)
            label = sweep["system"].iloc[0] if len(sweep) else "Full Cache"
            both = pd.concat([sweep, references])
            parts = [f"Measured: {first['shown']}", first["dtype"], first["gpu"], label, pool_of(dict(first))]
            if backend not in ("auto", ""):
                parts.append(f"back end {backend}")
            if round_limit:
                parts.append(f"{round_limit} entries a round")
            parts.append(
                f"{first['prompts']} prompts, {first['output_tokens']} tokens out; repeats: {both['repeats'].min()}"
            )
            name = f"{slug(first['model'])}-{digest([shared, variant], 6)}"
            title = f"{first['shown']}, {label}"
            yield from throughput_figures(both, both, name, title, "; ".join(parts), label)
