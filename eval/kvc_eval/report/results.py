"""The scores of one run, record by record: all that its tables, intervals and figures need."""

import dataclasses
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from kvc_eval.io.files import slug
from kvc_eval.io.messages import span
from kvc_eval.report.labels import cell_labels, cell_order
from kvc_eval.report.limits import describe_limits
from kvc_eval.report.looks import Looks
from kvc_eval.report.measure import LOSS, SCORE, Measure
from kvc_eval.store.identity import CellInfo, RunInfo, doubts, is_uncorrected
from kvc_eval.store.reader import Row
from kvc_eval.tasks.catalogue import stored_task, task_name
from kvc_eval.tasks.conversations import TURN
from kvc_eval.tasks.layout import Layout
from kvc_eval.tasks.rescoring import OUTDATED_NOTE
from kvc_eval.tasks.task import common_marks

MEASURES = ("score", "kv_bytes", "kl", "top1_agreement")
BYTES = ("kv_bytes", "peak_kv_bytes", "read_bytes")
MARKS = ("counted", "sparse")  # 1 in the rows of a cell with a codec, and of one that reads a part of what it holds
SAMPLED = ("samples", "right")  # how many a record has, and how many of them score 1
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
    contexts: dict[str, dict[str, str]] = field(default_factory=dict)  # by subset and record, where known; "" is none
    swept: dict[str, str] = field(
        default_factory=dict
    )  # the settings that tell it from its model's other runs of its task
    renamed: dict[str, str] = field(default_factory=dict)  # by cell, and under "" the model: the user's own label
    shared_looks: Looks | None = None  # of the whole report, so that each method keeps one in all figures

    @property
    def notes(self) -> list[str]:
        notes = [*(self.notices | self.findings).values(), *doubts(self.run, self.cells.values())]
        if edited := self.edited:
            notes.append(
                f"Records were edited after some cells had run, so the tables count {edited:,} more than the data "
                "hold, and the cells' averages do not compare. Run all cells again on the present data."
            )
        return [*notes, OUTDATED_NOTE.format(self.outdated)] if self.outdated else notes

    @property
    def edited(self) -> int:
        """How many versions of records it holds beyond one of each."""
        if self.source != "measured":  # only those are named by `record_name`
            return 0
        return sum(len(names) - len({n.rpartition("/")[0] for n in names}) for names in self.records.values())

    @property
    def unknown_contexts(self) -> int:
        """How many records may share a context without our knowing."""
        if str(self.run.settings.get("data")).startswith("generated"):
            return 0
        return sum(name not in self.contexts.get(s, {}) for s, names in self.records.items() for name in names)

    @property
    def outdated(self) -> int:
        """How many of its scores follow rules that were corrected since."""
        return sum(
            int(by_record["outdated"].count()) for by_record in self.measures.values() if "outdated" in by_record
        )

    @property
    def name(self) -> str:
        return f"{slug(self.run.label)}-{self.run.key}"

    @cached_property
    def subsets(self) -> list[str]:
        return self.layout.in_order(subset for _, subset in self.measures)

    @property
    def task(self) -> str | None:
        return task_name(self.run.settings) if self.source == "measured" else None

    @cached_property
    def size_measure(self) -> str:
        """Where answers outgrow their prompts, or a cell compresses as it decodes, the prompt's bytes say little."""
        if self.layout.long_answers or all(self.values(cell, "peak_kv_bytes") for cell in self.cells):
            return "peak_kv_bytes"
        return "kv_bytes"

    @property
    def counts_at_16_bits(self) -> bool:
        """Float32 would double what quantised entries and codecs seem to save."""
        return self.run.settings.get("dtype") == "float32" and any(map(self._has_fewer_bits, self.cells))

    def _has_fewer_bits(self, cell: str) -> bool:
        return self.cells[cell].is_narrow or self.cells[cell].codec is not None

    def is_counted(self, cell: str) -> bool:
        """Whether its bytes are those of a codec's tensors, while the pool held the decoded entries."""
        return any(marks.any() for marks in self.values(cell, "counted").values())

    def is_sparse(self, cell: str) -> bool:
        return any(marks.any() for marks in self.values(cell, "sparse").values())

    @property
    def has_sparse_cells(self) -> bool:
        return any(map(self.is_sparse, self.cells))

    def budget(self, cell: str) -> str:
        """Its section in the tables. A limit on the entries read is another budget than the same one on those held."""
        budget = self.cells[cell].budget
        if not (budget and self.is_sparse(cell)):
            return budget
        return budget.replace("evicted", "unread") if budget.endswith("evicted") else f"{budget} read"

    @property
    def measure(self) -> Measure:
        """What its task judges a cell by."""
        return LOSS if self.run.scores_likelihood else SCORE

    @cached_property
    def is_scored(self) -> bool:
        """Records without answers have fidelity alone."""
        return any(self.values(cell) for cell in self.cells)

    def weights(self, measure: Measure) -> dict[str, pd.Series] | None:
        """By subset and record, if the measure has any. A record has the same in every cell."""
        if measure.weight is None:
            return None
        if (found := self._values.get(("", measure.weight))) is None:
            found = self._values["", measure.weight] = {}
            for cell in self.cells:
                for subset, series in self.values(cell, measure.weight).items():
                    found[subset] = found[subset].combine_first(series) if subset in found else series
        return found

    @cached_property
    def samples(self) -> list[int]:
        """The numbers of samples that its records have; none if it is greedy."""
        return sorted(
            {int(n) for by_record in self.measures.values() for n in by_record.get("samples", pd.Series()).dropna()}
        )

    @cached_property
    def order(self) -> list[str]:
        return sorted(self.cells, key=lambda key: (self.is_sparse(key), cell_order(self.cells[key])))

    @cached_property
    def unmarked_labels(self) -> dict[str, str]:
        return cell_labels(self.cells) | self.renamed

    @cached_property
    def labels(self) -> dict[str, str]:
        labels = self.unmarked_labels
        uncorrected = (key for key, cell in self.cells.items() if is_uncorrected(self.run, cell))
        return labels | {key: f"{labels[key]} (uncorrected)" for key in uncorrected}

    @property
    def model_label(self) -> str:
        return self.renamed.get("", self.run.label)

    @cached_property
    def looks(self) -> Looks:
        return self.shared_looks or looks_of([self])

    @cached_property
    def records(self) -> dict[str, list[str]]:
        """By subset: the records that any cell has."""
        found: dict[str, set[str]] = {subset: set() for subset in self.subsets}
        for (_, subset), by_record in self.measures.items():
            found[subset].update(by_record.index.tolist())
        return {subset: sorted(names) for subset, names in found.items()}

    def having(self, measure: str) -> dict[str, set[str]]:
        """By subset: the records for which any cell has the measure."""
        if measure not in self._having:
            self._having[measure] = {subset: set() for subset in self.subsets}
            for cell in self.cells:
                for subset, series in self.values(cell, measure).items():
                    self._having[measure][subset].update(series.index.tolist())
        return self._having[measure]

    def count(self, measure: str, subset: str | None = None) -> int:
        """Of the records that `having` gives, in one subset or in all."""
        return sum(len(records) for name, records in self.having(measure).items() if subset in (None, name))

    def has_fewer(self, cell: str, measure: str) -> bool:
        """Whether the cell lacks the measure for a record that another cell has it for."""
        return sum(map(len, self.values(cell, measure).values())) < self.count(measure)

    @cached_property
    def _having(self) -> dict[str, dict[str, set[str]]]:
        return {}

    @property
    def full(self) -> str | None:
        """The one cell that is the full cache. An imported set counts if its name says so."""
        if self.source == "measured":
            return next((key for key, cell in self.cells.items() if cell.method == "full"), None)
        named = [key for key, cell in self.cells.items() if re.search(r"(?<![a-z])full(kv)?$", cell.method.lower())]
        return named[0] if len(named) == 1 else None

    def values(self, cell: str, measure: str | None = None) -> dict[str, pd.Series]:
        """By subset, without gaps. The default is the run's own measure. Scores are out of 100."""
        measure = measure or self.measure.name
        if (cell, measure) not in self._values:
            self._values[cell, measure] = self._read_values(cell, measure)
        return self._values[cell, measure]

    @cached_property
    def _values(self) -> dict[tuple[str, str], dict[str, pd.Series]]:
        return {}

    def _read_values(self, cell: str, measure: str) -> dict[str, pd.Series]:
        if measure == LOSS.name:
            tokens = self.values(cell, "scored_tokens")
            return {subset: -sums / tokens[subset] for subset, sums in self.values(cell, "log_prob").items()}
        factor = 100 if measure == "score" else 1.0
        if measure == "read_bytes" and self.lacks_reads(cell):
            return {}
        if measure in BYTES and self.counts_at_16_bits:
            measure, factor = (f"{measure}_16bit", 1) if self._has_fewer_bits(cell) else (measure, 0.5)
        found = {
            s: by_record[measure].dropna()
            for s in self.subsets
            if measure in (by_record := self.measures.get((cell, s), {}))
        }
        return {s: series * factor for s, series in found.items() if len(series)}

    def lacks_reads(self, cell: str) -> bool:
        """Rows of earlier releases do. A mean of the others would stand beside a score over all of them."""
        parts = [by_record for (key, _), by_record in self.measures.items() if key == cell]
        return any("read_bytes" not in by_record or by_record["read_bytes"].isna().any() for by_record in parts)

    def title(self, cell: str) -> str:
        return f"{self.labels[cell]} {self.budget(cell)}".strip()

    def describe(self) -> str:
        """The mark that every table and figure of this run carries."""
        head = "Imported predictions, scored here" if self.source == "imported" else f"Measured: {self.model_label}"
        return "; ".join([head, *self.swept_settings, *self.conditions()])

    @property
    def swept_settings(self) -> list[str]:
        return [f"{name}={value}" for name, value in self.swept.items()]

    def conditions(self) -> list[str]:
        counts = sorted({len(names) for names in self.records.values()}) or [0]
        records = f"{counts[0]}" if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
        settings = self.run.settings
        if self.source == "imported":
            stated = [
                f"{name} {value}" for name, value in settings.items() if name not in ("subsets", "code_similarity")
            ]
            if "model" not in settings:
                stated.append("model and protocol unknown")
            return [*stated, f"{records} records a subset"]
        groups = [self.groups.get(subset, {}).get(name, {}) for subset, names in self.records.items() for name in names]
        noun = "turn" if groups and all(TURN in found for found in groups) else "record"
        noun += "" if records == "1" else "s"
        return [*self._stated_settings(), f"{records} {noun} a subset"]

    def _stated_settings(self) -> Iterator[str]:
        settings = self.run.settings
        yield settings["dtype"]
        if "task" not in settings:
            yield f"{settings['protocol']} protocol"
        if settings["engine"] != "kvc":
            yield f"engine {settings['engine']}"
        if settings["question"] == "hidden":
            yield "question hidden"
        yield from describe_limits(settings, self.in_force, self.subsets, self.layout)
        if "thinking" in settings:
            yield "thinking on" if settings["thinking"] else "thinking off"
        if "system" in settings:
            yield "with a system message"
        if "model_config" in settings:
            yield f"model.config {json.dumps(settings['model_config'])}"
        if sampling := settings.get("sampling"):
            drawn = ", ".join(f"{name} {value:g}" for name, value in sampling.items())
            yield f"{span(self.samples)} {'sample' if self.samples == [1] else 'samples'} a record, at {drawn}"
        if self.counts_at_16_bits:
            yield "unquantised entries counted at 16 bits"
        if self.outdated:
            yield f"{self.outdated} scores by outdated rules"
        yield from common_marks(settings)
        yield from stored_task(settings).marks(settings)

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


def looks_of(runs: Sequence[Results], others: Iterable[CellInfo] = ()) -> Looks:
    """`others` were measured outside any run, as by `kvc bench`."""
    measured = [cell for results in runs if results.source == "measured" for cell in results.cells.values()]
    return Looks([*measured, *others], [cell for results in runs for cell in results.cells.values()])


def record_name(record_id: str, record_hash: str) -> str:
    """Two versions of a record never pair up."""
    return f"{record_id}/{record_hash[:8]}"


def position_column(span: range) -> str:
    """The measure that holds a record's summed log-probability in one of its `position_spans`."""
    return f"log_prob_from_{span.start + 1}"


def measures_by_record(rows: Iterable[tuple[str, Row]], extras: Sequence[str] = ()) -> pd.DataFrame:
    """From rows with their record's name. A record's samples are averaged, so that intervals resample records."""
    names, listed = [], []
    for name, row in rows:
        names.append(name)
        listed.append([row.get(measure) for measure in (*MEASURES, *extras)])
    by_row = pd.DataFrame(listed, index=pd.Index(names, dtype="str"), columns=[*MEASURES, *extras], dtype=float)
    if "samples" not in extras:
        return by_row
    by_record = by_row.groupby(level=0).mean()
    places = by_record.index.get_indexer(by_row.index)
    by_record["samples"] = np.bincount(places).astype(float)
    by_record["right"] = np.bincount(places, by_row["score"].to_numpy() == 1)
    return by_record
