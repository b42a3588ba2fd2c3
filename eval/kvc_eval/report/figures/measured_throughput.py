"""Reads the throughput.csv files of `kvc bench`, and sorts their rows into comparable sweeps."""

import csv
import json
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from kvc import KVCError
from kvc_eval.io.escaping import from_csv
from kvc_eval.io.files import digest, slug
from kvc_eval.report.figures.charts import Figure, throughput_figures
from kvc_eval.report.labels import cell_labels
from kvc_eval.store.identity import CellInfo, require_version, walk
from kvc_eval.store.points import CSV_NAME

_SHARED = ["model_id", "gpu", "dtype", "cache_tokens", "max_sequences", "output_tokens", "prompts"]
_VARIANT = ["method", "method_settings", "backend", "max_round_entries"]
_POINT = [*_SHARED, *_VARIANT, "system", "compression_rate", "cache_size", "input_tokens"]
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
                    key = tuple(row[name] for name in _POINT)
                    if key not in points or int(row["repeats"]) > int(points[key]["repeats"]):
                        points[key] = {name: from_csv(value) for name, value in row.items()}
        except KVCError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise KVCError(f"{path} is damaged ({error!r}). The same `kvc bench` command writes it again.") from error
    return [points[key] for key in sorted(points)]


def measured_throughput_figures(rows: list[dict[str, str]]) -> Iterator[Figure]:
    """For each method's sweep over rates, with the uncompressed runs of the same settings as references."""
    if not rows:
        return
    points = pd.DataFrame(rows)
    points[_NUMBERS] = points[_NUMBERS].apply(pd.to_numeric)
    for shared, group in points.groupby(_SHARED):
        references, first = group[group["method"] == "full"], group.iloc[0]
        sweeps = list(group[group["compression_rate"].notna()].groupby(_VARIANT))
        if not sweeps and len(references):
            sweeps = [(("full", "{}", "", ""), references.iloc[:0])]
        for variant, sweep in sweeps:
            method, settings, backend, round_limit = map(str, variant)
            label = cell_labels({"": CellInfo(method, settings=json.loads(settings))})[""]
            both = pd.concat([sweep, references])
            pool = f"a pool of {first['cache_tokens']} tokens" if first["cache_tokens"] else "the engine's own pool"
            parts = [f"Measured: {first['model']}", first["dtype"], first["gpu"], label, pool]
            if backend not in ("auto", ""):
                parts.append(f"back end {backend}")
            if round_limit:
                parts.append(f"{round_limit} entries a round")
            parts.append(
                f"{first['prompts']} prompts, {first['output_tokens']} tokens out; repeats: {both['repeats'].min()}"
            )
            name = f"{slug(first['model'])}-{digest([shared, variant], 6)}"
            yield from throughput_figures(both, both, name, first["model"], "; ".join(parts))
