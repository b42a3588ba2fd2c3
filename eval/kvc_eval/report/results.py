"""The scores of one run, record by record: all that its tables, intervals and figures need."""

import dataclasses
import json
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import Any

import pandas as pd

from kvc_eval.io.files import slug
from kvc_eval.io.messages import span
from kvc_eval.report.labels import METHOD_TITLES, cell_labels, cell_order
from kvc_eval.report.limits import describe_limits
from kvc_eval.store.identity import CellInfo, RunInfo
from kvc_eval.store.reader import Row, StoredCell
from kvc_eval.tasks.catalogue import stored_task, task_name
from kvc_eval.tasks.layout import Layout
from kvc_eval.tasks.task import common_marks

MEASURES = ("score", "kv_bytes", "kl", "top1_agreement")
SAMPLED = ("samples", "right")  # how many a record has, and how many of them score 1
LONG_ANSWERS = ("new_tokens", "cut_off", "peak_kv_bytes")
Texts = dict[str, tuple[str, list[str]]]  # by record: the prediction and the answers


@dataclass
class Results:
    run: RunInfo
    source: str  # "measured" by our engine, or "imported" from another harness's predictions
    cells: dict[str, CellInfo] = field(default_factory=dict)
    measures: dict[tuple[str, str], pd.DataFrame] = field(
        default_factory=dict
    )  # by cell and subset; MEASURES by record
    failed: int = 0
    machines: list[dict[str, Any]] = field(default_factory=list)
    texts: dict[tuple[str, str], Callable[[], Texts]] = field(default_factory=dict)  # where raw predictions are at hand
    in_force: dict[str, Any] = field(default_factory=dict)  # as limits.limits_in_force gives it
    notices: dict[str, str] = field(default_factory=dict)  # by topic: what its jobs said
    findings: dict[str, str] = field(default_factory=dict)  # by topic: what its rows show
    sources: dict[str, tuple[str | None, str | None]] = field(default_factory=dict)  # by cell: its first and last code
    layout: Layout = field(default_factory=Layout)
    groups: dict[str, dict[str, dict[str, str]]] = field(default_factory=dict)  # by subset, record and grouping
    renamed: dict[str, str] = field(default_factory=dict)  # by cell, and under "" the model: the user's own label
    own_methods: list[str] = field(default_factory=list)  # of the whole report, so that each keeps one style

    @property
    def notes(self) -> list[str]:
        return list((self.notices | self.findings).values())

    @property
    def name(self) -> str:
        return f"{slug(self.run.label)}-{self.run.key}"

    @cached_property
    def subsets(self) -> list[str]:
        return self.layout.in_order(subset for _, subset in self.measures)

    @property
    def task(self) -> str | None:
        return task_name(self.run.settings) if self.source == "measured" else None

    @property
    def size_measure(self) -> str:
        """Where answers outgrow their prompts, the prompt's own bytes say nothing."""
        return "peak_kv_bytes" if self.layout.long_answers else "kv_bytes"

    @property
    def counts_at_16_bits(self) -> bool:
        """Float32 would double what narrow entries seem to save."""
        return self.run.settings.get("dtype") == "float32" and any(cell.is_narrow for cell in self.cells.values())

    @cached_property
    def is_scored(self) -> bool:
        """Records without answers have fidelity alone."""
        return any(by_record["score"].notna().any() for by_record in self.measures.values())

    @cached_property
    def samples(self) -> list[int]:
        """The numbers of samples that its records have; none if it is greedy."""
        return sorted(
            {int(n) for by_record in self.measures.values() for n in by_record.get("samples", pd.Series()).dropna()}
        )

    @cached_property
    def order(self) -> list[str]:
        return sorted(self.cells, key=lambda key: cell_order(self.cells[key]))

    @cached_property
    def labels(self) -> dict[str, str]:
        return cell_labels(self.cells) | self.renamed

    @property
    def model_label(self) -> str:
        return self.renamed.get("", self.run.label)

    def style(self, cell: str) -> int:
        return [
            *dict.fromkeys([*METHOD_TITLES, *self.own_methods, *sorted(c.method for c in self.cells.values())])
        ].index(self.cells[cell].method)

    @cached_property
    def records(self) -> dict[str, list[str]]:
        """By subset: the records that any cell has."""
        found: dict[str, set[str]] = {subset: set() for subset in self.subsets}
        for (_, subset), by_record in self.measures.items():
            found[subset].update(by_record.index.tolist())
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
        factor = 100 if measure == "score" else 1.0
        if measure.endswith("kv_bytes") and self.counts_at_16_bits:
            measure, factor = (f"{measure}_16bit", 1) if self.cells[cell].is_narrow else (measure, 0.5)
        found = {
            s: by_record[measure].dropna()
            for s in self.subsets
            if measure in (by_record := self.measures.get((cell, s), {}))
        }
        return {s: series * factor for s, series in found.items() if len(series)}

    def title(self, cell: str) -> str:
        return f"{self.labels[cell]} {self.cells[cell].budget}".strip()

    def describe(self) -> str:
        """The mark that every table and figure of this run carries."""
        counts = sorted({len(names) for names in self.records.values()}) or [0]
        records = f"{counts[0]}" if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
        settings = self.run.settings
        if self.source == "imported":
            stated = [
                f"{name} {value}" for name, value in settings.items() if name not in ("subsets", "code_similarity")
            ]
            stated += ["model and protocol unknown"] * ("model" not in settings)
            return "; ".join(["Imported predictions, scored here", *stated, f"{records} records a subset"])
        parts = [f"Measured: {self.model_label}", settings["dtype"]]
        parts += [f"{settings['protocol']} protocol"] * ("task" not in settings)
        parts += [f"engine {settings['engine']}"] * (settings["engine"] != "kvc")
        parts += ["question hidden"] * (settings["question"] == "hidden")
        parts += describe_limits(settings, self.in_force, self.subsets, self.layout)
        parts += [f"thinking {'on' if settings.get('thinking') else 'off'}"] * ("thinking" in settings)
        parts += ["with a system message"] * ("system" in settings)
        parts += [f"model.config {json.dumps(settings.get('model_config'))}"] * ("model_config" in settings)
        if sampling := settings.get("sampling"):
            drawn = ", ".join(f"{name} {value:g}" for name, value in sampling.items())
            parts.append(f"{span(self.samples)} sample{'s' * (self.samples != [1])} a record, at {drawn}")
        parts += ["wide entries counted at 16 bits"] * self.counts_at_16_bits
        parts += common_marks(settings) + stored_task(settings).marks(settings)
        return "; ".join([*parts, f"{records} record{'s' * (records != '1')} a subset"])

    def restricted_to(self, wanted: dict[str, dict[str, str]]) -> "Results":
        """`wanted` is a plan's records."""
        names = {subset: [record_name(*pair) for pair in hashes.items()] for subset, hashes in wanted.items()}
        measures = {
            key: by_record[by_record.index.isin(names[key[1]])]
            for key, by_record in self.measures.items()
            if key[1] in names
        }
        return dataclasses.replace(
            self, measures={key: by_record for key, by_record in measures.items() if len(by_record)}
        )

    def add(self, cell: CellInfo, subset: str, by_record: pd.DataFrame) -> None:
        """What is already here wins, also over another version of the same record."""
        self.cells[cell.key] = cell
        if (earlier := self.measures.get((cell.key, subset))) is not None:
            edited = {name.rpartition("/")[0] for name in earlier.index.difference(by_record.index)}
            by_record = earlier.combine_first(
                by_record.loc[[name.rpartition("/")[0] not in edited for name in by_record.index]]
            )
        if len(by_record):
            self.measures[cell.key, subset] = by_record.sort_index()


def record_name(record_id: str, record_hash: str) -> str:
    """Two versions of a record never pair up."""
    return f"{record_id}/{record_hash[:8]}"


def measures_by_record(rows: Iterable[tuple[str, Row]], extras: Sequence[str] = ()) -> pd.DataFrame:
    """From rows with their record's name. A record's samples are averaged, so that intervals resample records."""
    names, listed = [], []
    for name, row in rows:
        names.append(name)
        listed.append([row.get(measure) for measure in (*MEASURES, *extras)])
    by_record = pd.DataFrame(listed, index=pd.Index(names, dtype="str"), columns=[*MEASURES, *extras], dtype=float)
    if "samples" not in extras:
        return by_record
    grouped = by_record.assign(samples=1.0, right=(by_record["score"] == 1).astype(float)).groupby(level=0)
    return grouped.agg({name: "sum" if name in SAMPLED else "mean" for name in by_record})


def measured_runs(cells: list[StoredCell], samples: float = math.inf) -> list[Results]:
    """Of each record's first `samples`. A run whose cells have no rows yet has no measures."""
    runs: dict[str, list[StoredCell]] = {}
    for stored in cells:
        runs.setdefault(stored.run.key, []).append(stored)
    return [_measured_run(members, samples) for members in runs.values()]


def _measured_run(cells: list[StoredCell], samples: float) -> Results:
    results = Results(cells[0].run, "measured", layout=reduce(Layout.joined, (stored.layout for stored in cells)))
    extras = SAMPLED * ("sampling" in results.run.settings) + LONG_ANSWERS * results.layout.long_answers
    at_16_bits = ("kv_bytes_16bit", *["peak_kv_bytes_16bit"] * results.layout.long_answers)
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
            named = _current_rows(rows.values(), samples)
            results.add(stored.cell, subset, measures_by_record(named, extras + at_16_bits * stored.cell.is_narrow))
            if groups := {name: row["groups"] for name, row in named if "groups" in row}:
                results.groups.setdefault(subset, {}).update(groups)
            results.texts[stored.cell.key, subset] = partial(_stored_texts, stored, subset)
            cut |= {(subset, row["_id"]): row["prompt_cut"] for row in rows.values() if "prompt_cut" in row}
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


def _current_rows(rows: Collection[Row], samples: float) -> list[tuple[str, Row]]:
    """With their record's name. Samples that are left over from an earlier version of a record do not count."""
    hashes = {row["_id"]: row["record_hash"] for row in rows if not row.get("sample")}
    return [
        (record_name(row["_id"], row["record_hash"]), row)
        for row in rows
        if row.get("sample", 0) < samples and hashes.get(row["_id"], row["record_hash"]) == row["record_hash"]
    ]


def _stored_texts(stored: StoredCell, subset: str) -> Texts:
    return {name: (row["pred"], row["answers"]) for name, row in _current_rows(stored.predictions(subset).values(), 1)}
