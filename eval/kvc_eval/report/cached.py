"""The small form of a run: a score for each record, and no benchmark text."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import pandas as pd

from kvc import KVCError
from kvc_eval.report.measured import adopt_contexts, measured_runs
from kvc_eval.report.results import MEASURES, Results
from kvc_eval.store.identity import FORMAT_VERSION, CellInfo, RunInfo, may_meet, read_versioned, walk
from kvc_eval.store.plans import find_plans
from kvc_eval.store.reader import find_cells
from kvc_eval.tasks.catalogue import known_layout
from kvc_eval.tasks.layout import Layout
from kvc_eval.tasks.rescoring import SCORING_VERSION, may_be_outdated

SUFFIX = ".scores.json"


def to_cached(results: Results) -> str:
    """Each list lies beside its subset's `records`, with null for a gap. One line a cell keeps diffs small."""
    cells = []
    for key in results.order:
        subsets = {}
        for subset in (s for s in results.subsets if (key, s) in results.measures):
            by_record = results.measures[key, subset].reindex(results.records[subset]).dropna(axis="columns", how="all")
            subsets[subset] = {name: [_plain(value) for value in by_record[name]] for name in by_record}
        cells.append(
            json.dumps({"cell": dataclasses.asdict(results.cells[key]), "subsets": subsets}, separators=(",", ":"))
        )
    headings = {subset: results.layout.heading(subset) for subset in results.subsets}
    head = {
        "format_version": FORMAT_VERSION,
        "scoring_version": SCORING_VERSION,
        "run": dataclasses.asdict(results.run),
        "machines": results.machines,
        "failed": results.failed,
        "records": results.records,
        "in_force": results.in_force,
        "notices": results.notices | results.findings,
        "layout": dataclasses.asdict(dataclasses.replace(results.layout, subsets=headings)),
        "groups": results.groups,
        "contexts": results.contexts,
    }
    lines = [f"{json.dumps(name)}: {json.dumps(value)}," for name, value in head.items()]
    return "\n".join(["{", *lines, '"cells": [', ",\n".join(cells), "]}", ""])


def _plain(value: float) -> float | None:
    return None if pd.isna(value) else int(value) if value.is_integer() else value


def _mark_outdated(by_record: pd.DataFrame, document: dict[str, Any], earlier: pd.DataFrame | None) -> None:
    """A cached score cannot be corrected. Records that are `earlier` have scores from elsewhere, and get no mark."""
    is_old = document.get("scoring_version", 1) < SCORING_VERSION
    if is_old and "score" in by_record and may_be_outdated(document["run"]["settings"]):
        by_record.loc[by_record["score"].notna(), "outdated"] = 1.0
    if "outdated" in by_record and earlier is not None:
        by_record.loc[by_record.index.isin(earlier.index), "outdated"] = float("nan")


def load_runs(*folders: Path) -> list[Results]:
    """Every run of ours under the folders. Where one is there both raw and cached, the raw records win."""
    runs = {results.run.key: results for results in measured_runs(find_cells(*folders))}
    _add_cached(runs, *folders)
    for plan in (plan for folder in folders for plan in find_plans(folder) if plan.run.key in runs):
        adopt_contexts(runs[plan.run.key], plan)
    return sorted((results for results in runs.values() if results.measures), key=lambda results: results.name)


def _add_cached(runs: dict[str, Results], *folders: Path) -> None:
    """`runs` is by key, and gains all that the cached files under the folders add."""
    for path in (parent / name for parent, names in walk(*folders) for name in names if name.endswith(SUFFIX)):
        document = read_versioned(path)
        try:
            run = RunInfo(**document["run"])
            results = runs.setdefault(run.key, Results(run, "measured", failed=document["failed"]))
            layout = Layout.from_json(document["layout"]) if "layout" in document else Layout()
            results.layout = known_layout(run.settings).joined(results.layout).joined(layout)
            for subset, groups in document.get("groups", {}).items():
                results.groups[subset] = groups | results.groups.get(subset, {})
            for subset, contexts in document.get("contexts", {}).items():
                results.contexts[subset] = contexts | results.contexts.get(subset, {})
            results.machines += [machine for machine in document["machines"] if machine not in results.machines]
            results.in_force = document.get("in_force", {}) | results.in_force
            results.notices = document.get("notices", {}) | results.notices
            for entry in document["cells"]:
                cell = CellInfo(**entry["cell"])
                alike = (c.source for c in results.cells.values() if cell.source and c.own_classes == cell.own_classes)
                latest = next(filter(None, alike), cell.source)
                first, last = results.sources.setdefault(cell.key, (cell.source, latest))
                if last and (cell.source or first) != last:  # cached before its method's code changed
                    continue
                if _is_set_aside(cell, results):
                    continue
                cell = dataclasses.replace(_least_checked(cell, entry, document, results), source=last or cell.source)
                for subset, columns in entry["subsets"].items():
                    by_record = pd.DataFrame(columns, index=document["records"][subset], dtype=float)
                    _mark_outdated(by_record, document, results.measures.get((cell.key, subset)))
                    results.add(
                        cell,
                        subset,
                        by_record.reindex(columns=[*dict.fromkeys([*MEASURES, *by_record])]).dropna(how="all"),
                    )
        except (KeyError, TypeError, ValueError) as error:
            raise KVCError(f"{path} is damaged ({error!r}). Write it again with `kvc cache`.") from error


def _is_set_aside(cached: CellInfo, results: Results) -> bool:
    """Whether it was cached before it was computed anew, or before a file that it read changed."""
    inputs = {name: found for cell in results.cells.values() for name, found in cell.inputs.items()}
    changed = any(inputs.get(name, found) != found for name, found in cached.inputs.items())
    return changed or not may_meet(results.run, cached, results.cells.get(cached.key, cached))


def _least_checked(cached: CellInfo, entry: dict[str, Any], document: dict[str, Any], results: Results) -> CellInfo:
    """The cell to list. It keeps the cached form's older revision only if that form adds a record."""
    known = results.cells.get(cached.key, cached)
    for subset, columns in entry["subsets"].items():
        held = results.measures.get((cached.key, subset), pd.DataFrame()).index
        records = zip(document["records"][subset], *columns.values(), strict=False)
        if any(name not in held and set(values) != {None} for name, *values in records):
            return dataclasses.replace(known, revision=min(known.revision, cached.revision))
    return known
