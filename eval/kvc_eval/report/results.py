"""The scores of one run, record by record: all that its tables, intervals and figures need."""

import dataclasses
import json
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd

from kvc_eval.io.files import digest, slug
from kvc_eval.report.labels import cell_labels, cell_order
from kvc_eval.report.limits import describe_limits
from kvc_eval.store.identity import CellInfo, RunInfo
from kvc_eval.store.imported import Prediction, PredictionSet, find_foreign_sets
from kvc_eval.store.reader import StoredCell
from kvc_eval.tasks.longbench.subsets import NAMES

MEASURES = ("score", "kv_bytes", "kl", "top1_agreement")
Texts = dict[str, tuple[str, list[str]]]  # by record: the prediction and the answers


@dataclass
class Results:
    run: RunInfo
    source: str  # "measured" by our engine, or "imported" from another harness's predictions
    cells: dict[str, CellInfo] = field(default_factory=dict)
    frames: dict[tuple[str, str], pd.DataFrame] = field(default_factory=dict)  # by cell and subset; MEASURES by record
    failed: int = 0
    machines: list[dict[str, Any]] = field(default_factory=list)
    texts: dict[tuple[str, str], Callable[[], Texts]] = field(default_factory=dict)  # where raw predictions are at hand
    in_force: dict[str, Any] = field(default_factory=dict)  # as limits.limits_in_force gives it
    notices: dict[str, str] = field(default_factory=dict)  # by topic: what its jobs said
    findings: dict[str, str] = field(default_factory=dict)  # by topic: what its rows show
    sources: dict[str, tuple[str | None, str | None]] = field(default_factory=dict)  # by cell: its first and last code

    @property
    def notes(self) -> list[str]:
        return list((self.notices | self.findings).values())

    @property
    def name(self) -> str:
        return f"{slug(self.run.label)}-{self.run.key}"

    @cached_property
    def subsets(self) -> list[str]:
        present = {subset for _, subset in self.frames}
        return [name for name in NAMES if name in present]

    @cached_property
    def order(self) -> list[str]:
        return sorted(self.cells, key=lambda key: cell_order(self.cells[key]))

    @cached_property
    def labels(self) -> dict[str, str]:
        return cell_labels(self.cells)

    @cached_property
    def records(self) -> dict[str, list[str]]:
        """By subset: the records that any cell has."""
        found: dict[str, set[str]] = {subset: set() for subset in self.subsets}
        for (_, subset), frame in self.frames.items():
            found[subset].update(frame.index.tolist())
        return {subset: sorted(names) for subset, names in found.items()}

    @property
    def full(self) -> str | None:
        """The one cell that is the full cache. An imported set counts if its name says so."""
        if self.source == "measured":
            return next((key for key, cell in self.cells.items() if cell.method == "full"), None)
        named = [key for key, cell in self.cells.items() if re.search(r"(?<![a-z])full(kv)?$", cell.method.lower())]
        return named[0] if len(named) == 1 else None

    def values(self, cell: str, measure: str = "score") -> dict[str, pd.Series]:
        """By subset, without gaps. Scores are out of 100."""
        found = {s: self.frames[cell, s][measure].dropna() for s in self.subsets if (cell, s) in self.frames}
        return {s: series * (100 if measure == "score" else 1) for s, series in found.items() if len(series)}

    def title(self, cell: str) -> str:
        return f"{self.labels[cell]} {self.cells[cell].budget}".strip()

    def describe(self) -> str:
        """The mark that every table and figure of this run carries."""
        counts = sorted({len(names) for names in self.records.values()}) or [0]
        records = f"{counts[0]}" if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
        if self.source == "imported":
            return f"Imported predictions, scored here; model and protocol unknown; {records} records a subset"
        settings = self.run.settings
        parts = [f"Measured: {self.run.label}", settings["dtype"], f"{settings['protocol']} protocol"]
        parts += [f"engine {settings['engine']}"] * (settings["engine"] != "kvc")
        parts += ["question hidden"] * (settings["question"] == "hidden")
        parts += describe_limits(settings, self.in_force, self.subsets)
        parts += [f"thinking {'on' if settings.get('thinking') else 'off'}"] * ("thinking" in settings)
        parts += ["with a system message"] * ("system" in settings)
        parts += [f"model.config {json.dumps(settings.get('model_config'))}"] * ("model_config" in settings)
        parts += ["difflib code similarity"] * (settings["code_similarity"] == "difflib")
        if settings["data"].startswith("generated"):
            parts.append(f"data: {settings['data']}, not LongBench")
        else:
            parts += [f"{settings['prompts']} prompts, not comparable"] * (settings["prompts"] != "official")
            parts.append(f"data: {settings['data']}")
        return "; ".join([*parts, f"{records} record{'s' * (records != '1')} a subset"])

    def restricted_to(self, wanted: dict[str, dict[str, str]]) -> "Results":
        """`wanted` is a plan's records."""
        names = {subset: [record_name(*pair) for pair in hashes.items()] for subset, hashes in wanted.items()}
        frames = {key: frame[frame.index.isin(names[key[1]])] for key, frame in self.frames.items() if key[1] in names}
        return dataclasses.replace(self, frames={key: frame for key, frame in frames.items() if len(frame)})

    def add(self, cell: CellInfo, subset: str, frame: pd.DataFrame) -> None:
        """What is already here wins, also over another version of the same record."""
        self.cells[cell.key] = cell
        if (earlier := self.frames.get((cell.key, subset))) is not None:
            edited = {name.rpartition("/")[0] for name in earlier.index.difference(frame.index)}
            frame = earlier.combine_first(frame.loc[[name.rpartition("/")[0] not in edited for name in frame.index]])
        if len(frame):
            self.frames[cell.key, subset] = frame.sort_index()


def record_name(record_id: str, record_hash: str) -> str:
    """Two versions of a record never pair up."""
    return f"{record_id}/{record_hash[:8]}"


def measures_frame(rows: dict[str, dict[str, Any]]) -> pd.DataFrame:
    columns = {measure: [row.get(measure) for row in rows.values()] for measure in MEASURES}
    return pd.DataFrame(columns, index=pd.Index(list(rows), dtype="str"), dtype=float)


def measured_runs(cells: list[StoredCell]) -> list[Results]:
    """A run whose cells have no rows yet has no frames."""
    runs: dict[str, list[StoredCell]] = {}
    for stored in cells:
        runs.setdefault(stored.run.key, []).append(stored)
    return [_measured_run(members) for members in runs.values()]


def _measured_run(cells: list[StoredCell]) -> Results:
    results = Results(cells[0].run, "measured")
    for writer in sorted((writer for stored in cells for writer in stored.current), key=lambda writer: writer.name):
        results.machines += [writer.machine] * bool(writer.files and writer.machine not in results.machines)
        results.in_force |= writer.in_force
        results.notices |= writer.notices
    cut: dict[tuple[str, str], bool] = {}
    unended, superseded = 0, Counter[str]()
    for stored in cells:
        results.sources[stored.cell.key] = stored.first_source, stored.source
        superseded[stored.cell.method] += sum(len(o.predictions(s)) for o in stored.other_code() for s in o.subsets())
        for subset in stored.subsets():
            rows = stored.predictions(subset)
            results.failed += len(stored.failures(subset).keys() - rows.keys())
            results.add(
                stored.cell, subset, measures_frame({record_name(i, r["record_hash"]): r for i, r in rows.items()})
            )
            results.texts[stored.cell.key, subset] = partial(_stored_texts, stored, subset)
            cut |= {(subset, name): row["prompt_cut"] for name, row in rows.items() if "prompt_cut" in row}
            unended += sum(row.get("thoughts_ended") is False for row in rows.values())
    if any(cut.values()):
        results.findings["cut"] = f"{sum(cut.values())} of {len(cut)} stored records were cut to fit the prompt limit."
    if unended:
        results.findings["thoughts"] = (
            f"{unended} predictions were cut off while thinking, so their answers are empty. Raise new_tokens."
        )
    for method, count in (+superseded).items():
        results.findings[f"code of {method}"] = f"{count} rows of {method} came from other code, and are left out."
    return results


def _stored_texts(stored: StoredCell, subset: str) -> Texts:
    return {
        record_name(i, row["record_hash"]): (row["pred"], row["answers"])
        for i, row in stored.predictions(subset).items()
    }


def imported_runs(folder: Path, code_similarity: str) -> list[Results]:
    """Sets with the same subsets share a table, a row each."""
    runs: dict[tuple[str, ...], Results] = {}
    for found in find_foreign_sets(folder):
        run = RunInfo({"subsets": ", ".join(found.subsets), "code_similarity": code_similarity}, "imported")
        results, cell = runs.setdefault(tuple(found.subsets), Results(run, "imported")), CellInfo(found.name)
        for subset in found.subsets:
            scores = {name: {"score": p.score(subset, code_similarity)} for name, p in _named(found, subset).items()}
            results.add(cell, subset, measures_frame(scores))
            results.texts[cell.key, subset] = partial(_imported_texts, found, subset)
        results.notices |= found.doubts
    return list(runs.values())


def _named(found: PredictionSet, subset: str) -> dict[str, Prediction]:
    """LongBench's format has no _id, so a record is known by its answers and length."""
    named, seen = {}, Counter[str]()
    for prediction in found.subsets[subset]():
        name = digest([prediction.reference.answers, prediction.reference.length], 12)
        seen[name] += 1
        named[f"{name}-{seen[name]}"] = prediction
    return named


def _imported_texts(found: PredictionSet, subset: str) -> Texts:
    return {name: (p.text, p.reference.answers) for name, p in _named(found, subset).items()}
