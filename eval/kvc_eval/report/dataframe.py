"""Stored predictions as a pandas DataFrame. It imports no torch."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from kvc import KVCError
from kvc_eval.io.notices import Notices
from kvc_eval.report.cached import load_runs
from kvc_eval.report.measured import name_of
from kvc_eval.report.results import Results
from kvc_eval.store.identity import CellInfo, RunInfo, is_uncorrected
from kvc_eval.store.plans import Plan
from kvc_eval.store.reader import find_cells, row_key
from kvc_eval.tasks.catalogue import task_name
from kvc_eval.tasks.conversations import TURN
from kvc_eval.tasks.records import turn_name


def load(results_dir: str | Path = "results") -> pd.DataFrame:
    """Returns a DataFrame with a row for each stored prediction that counts. It imports no torch.

    Its columns are the stored row's fields (docs/reference/format.md), the run's settings, and the method's as
    `method.NAME`. A record that is there only in the cached form has its scores and no text. `kvc_eval.run` has an
    example.
    """
    folder = Path(results_dir).expanduser()
    if not folder.is_dir():
        raise KVCError(f"{folder} is not a folder. Name the results_dir of a run.")
    rows = [
        _settings(stored.run, stored.cell) | row
        for stored in find_cells(folder)
        for subset in stored.subsets()
        for row in stored.counted_predictions(subset).values()
    ]
    runs = load_runs(folder)
    rows += _cached_rows(runs, {(row["run"], row["cell"], row["dataset"], name_of(row)) for row in rows})
    if not rows:
        raise KVCError(f"{folder} has no stored predictions. Name the results_dir of a run.")
    for results in (results for results in runs if results.edited):
        Notices().say(
            "edited records",
            f"In the run {results.name}, records were edited after some cells had run. These rows hold "
            f"{results.edited:,} more than the data do, so the cells' averages do not compare. Run all cells again on "
            "the present data.",
        )
    return pd.DataFrame(rows)


def planned_rows(results_dir: Path, plan: Plan) -> pd.DataFrame:
    """Those of `load` that a job asked for, in the order of its cells and records."""
    stored = {found.cell.key: found for found in find_cells(*plan.run.folders(results_dir))}
    rows = []
    for cell in (cell for cell in plan.cells if cell.key in stored):
        for subset, hashes in plan.records.items():
            found = stored[cell.key].as_planned(cell).predictions(subset)
            for name, sample in itertools.product(hashes, range(plan.samples)):
                if (row := found.get(row_key(name, sample))) and row["record_hash"] == hashes[name]:
                    rows.append(_settings(plan.run, cell) | row)
    return pd.DataFrame(rows)


def _settings(run: RunInfo, cell: CellInfo) -> dict[str, Any]:
    named: dict[str, Any] = {
        "run": run.key,
        "cell": cell.key,
        "model_label": run.label,
        "task": task_name(run.settings),
    }
    named |= {"method": cell.typed or cell.method, "budget": cell.budget}
    if is_uncorrected(run, cell):
        named["uncorrected"] = True
    budget = {
        "cache_size": cell.cache_size,
        "compression_rate": cell.compression_rate,
        "evicted_share": cell.evicted_share,
    }
    own = {f"method.{name}": value for name, value in cell.settings.items()}
    # A row's `new_tokens` is its answer's length, so the run's limit needs another name.
    shared = {f"{name}_limit" if name == "new_tokens" else name: value for name, value in run.settings.items()}
    return named | budget | {"sample": 0} | shared | own


def _cached_rows(runs: Iterable[Results], raw: set[tuple[str, ...]]) -> Iterator[dict[str, Any]]:
    """The records that the tables count beside the `raw` ones, which are given by run, cell, subset and name."""
    for results in runs:
        for (key, subset), by_record in results.measures.items():
            settings = _settings(results.run, results.cells[key]) | {"dataset": subset}
            for name in (name for name in by_record.index if (results.run.key, key, subset, name) not in raw):
                record = _record_fields(name, results.groups.get(subset, {}).get(name, {}))
                yield settings | record | by_record.loc[name].dropna().to_dict()


def _record_fields(name: str, groups: dict[str, str]) -> dict[str, Any]:
    record_id, turn = name.rpartition("/")[0], groups.get(TURN, "")
    if turn.isdecimal() and record_id.endswith(ending := turn_name("", int(turn))):
        return {"_id": record_id.removesuffix(ending), "turn": int(turn)}
    return {"_id": record_id}
