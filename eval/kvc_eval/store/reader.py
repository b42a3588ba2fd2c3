"""Reads stored predictions, so that each counts once whatever happened to their writers."""

import dataclasses
import functools
import json
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from kvc import KVCError
from kvc_eval.store.identity import CellInfo, RunInfo, may_meet, read_versioned, walk
from kvc_eval.tasks.catalogue import known_layout
from kvc_eval.tasks.layout import Layout
from kvc_eval.tasks.records import turn_name
from kvc_eval.tasks.rescoring import SCORING_VERSION, rescored

Row = dict[str, Any]
MANIFEST_SUFFIX = ".manifest.json"


def row_key(record_id: str, sample: int) -> str:
    """A record's first sample goes by its _id."""
    return f"{record_id}\0{sample}" if sample else record_id


def record_of(row: Row) -> str:
    """The id of its record. Each turn of a conversation is one."""
    return turn_name(row["_id"], row.get("turn"))


def is_manifest(name: str) -> bool:
    """Other tools write manifests too; ours start with a writer's name."""
    return re.match(r"\d{8}T\d+-", name) is not None and name.endswith(MANIFEST_SUFFIX)


def read_lines(path: Path, required: tuple[str, ...]) -> Iterator[Row]:
    """A last line that was cut off is skipped: its writer died, and the next run makes it again."""
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            try:
                row = json.loads(line)
                whole = isinstance(row, dict) and all(key in row for key in required)
            except (ValueError, RecursionError):
                whole = False
            if whole:
                yield row
            elif line.strip() and line.endswith(b"\n"):
                raise KVCError(f"{path}, line {number}: this stored line is damaged. Delete it, and run again.")


@dataclass(frozen=True)
class Written:
    """What one writer said of a cell in its manifest, and the files that it filled."""

    name: str
    files: list[Path]
    machine: dict[str, Any]
    source: str | None
    weights: str | None
    in_force: dict[str, Any]
    notices: dict[str, str]
    layout: Layout | None
    scoring_version: int
    cell: CellInfo


@dataclass
class StoredCell:
    run: RunInfo
    cell: CellInfo
    writers: list[Written] = field(default_factory=list)  # the oldest first
    source: str | None = None  # only rows from this code count

    @property
    def first_source(self) -> str | None:
        """Rows that were stored without a hash of their code belong to the first hash that followed them."""
        return next((writer.source for writer in self.writers if writer.source), None)

    def as_of(self, source: str | None) -> "StoredCell":
        return dataclasses.replace(self, source=source)

    def as_planned(self, cell: CellInfo) -> "StoredCell":
        """With the rows that count for a job that has this version of the cell."""
        return dataclasses.replace(self, cell=cell, source=cell.source)

    def other_code(self) -> list["StoredCell"]:
        return [self.as_of(source) for source in {writer.source for writer in self.writers} - {None, self.source}]

    @property
    def current(self) -> list[Written]:
        adopted = self.first_source or self.source
        # Like rows without a hash of their code, those from before revision 1 belong to the first inputs after them.
        first = next((writer.cell.inputs for writer in self.writers if writer.cell.revision), self.cell.inputs)
        same_code = (writer for writer in self.writers if (writer.source or adopted) == self.source)
        same_inputs = (writer for writer in same_code if writer.cell.revision or first == self.cell.inputs)
        return [writer for writer in same_inputs if may_meet(self.run, writer.cell, self.cell)]

    @property
    def files(self) -> list[Path]:
        return [path for writer in self.current for path in writer.files]

    @property
    def layout(self) -> Layout:
        stored = filter(None, (writer.layout for writer in self.current))
        return functools.reduce(Layout.joined, stored, known_layout(self.run.settings))

    def subsets(self) -> list[str]:
        return sorted({_subset_of(path) for path in self.files})

    def predictions(self, subset: str) -> dict[str, Row]:
        """By `row_key`. A later line replaces an earlier one only if the record changed or it adds fidelity."""
        rows: dict[str, Row] = {}
        old_files = {path for w in self.writers if w.scoring_version < SCORING_VERSION for path in w.files}
        for path in self._files(subset, ".jsonl"):
            for row in read_lines(path, ("_id", "pred", "score", "record_hash")):
                earlier = rows.get(key := row_key(record_of(row), row.get("sample", 0)))
                if not earlier or earlier["record_hash"] != row["record_hash"] or ("kl" in row and "kl" not in earlier):
                    rows[key] = rescored(self.run.settings, subset, row) if path in old_files else row
        return rows

    def counted_predictions(self, subset: str) -> dict[str, Row]:
        """Without the samples that are left over from an earlier version of a record. Its lowest sample decides."""
        rows = self.predictions(subset)
        lowest_last = sorted(rows.values(), key=lambda row: -row.get("sample", 0))
        hashes = {record_of(row): row["record_hash"] for row in lowest_last}
        return {key: row for key, row in rows.items() if row["record_hash"] == hashes[record_of(row)]}

    def failures(self, subset: str) -> dict[str, str]:
        """The latest cause by `row_key`, whether or not a later run succeeded."""
        rows = (row for path in self._files(subset, ".failed") for row in read_lines(path, ("_id", "error")))
        return {row_key(record_of(row), row.get("sample", 0)): row["error"] for row in rows}

    def warn_of_failures(self) -> None:
        failed = {subset: self.failures(subset).keys() for subset in self.subsets()}
        if count := sum(len(names - self.predictions(subset).keys()) for subset, names in failed.items() if names):
            print(f"kvc: {self.cell.key} leaves out {count} failed predictions; see `kvc status`.", file=sys.stderr)

    def _files(self, subset: str, suffix: str) -> list[Path]:
        found = [path for path in self.files if path.suffix == suffix and _subset_of(path) == subset]
        return sorted(found, key=lambda path: path.name)


def _subset_of(path: Path) -> str:
    return unquote(path.name.partition(".")[0])


def find_cells(*folders: Path) -> list[StoredCell]:
    """Every stored cell under the folders. Copies of one cell in several places are one cell."""
    cells: dict[tuple[str, str], StoredCell] = {}
    weights: dict[str, tuple[str, Path]] = {}  # by run
    for folder, names in walk(*folders):
        for name in filter(is_manifest, names):
            manifest = read_versioned(folder / name)
            try:
                run, cell = RunInfo(**manifest["run"]), CellInfo(**manifest["cell"])
                layout = Layout.from_json(manifest["layout"]) if "layout" in manifest else None
            except (KeyError, TypeError):
                raise KVCError(f"{folder / name} names no run or no cell. Restore or remove it.") from None
            stored = cells.setdefault((run.key, cell.key), StoredCell(run, cell))
            writer = name.removesuffix(MANIFEST_SUFFIX)
            stored.run = run  # the latest label
            files = [folder / n for n in names if n.endswith((f".{writer}.jsonl", f".{writer}.failed"))]
            machine = {key: manifest.get(key) for key in ("device", "backend", "versions")}
            facts = manifest.get("weights"), manifest.get("in_force", {}), _notices(manifest.get("notices", {}), cell)
            scoring_version = manifest.get("scoring_version", 1)
            stored.writers.append(Written(writer, files, machine, cell.source, *facts, layout, scoring_version, cell))
            if facts[0] and (first := weights.setdefault(run.key, (facts[0], folder.parent)))[0] != facts[0]:
                raise KVCError(
                    f"{first[1]} and {folder.parent} hold one run, made with two versions of the model's weights. "
                    "Name one of them, or move the other away."
                )
    _settle_sources(list(cells.values()))
    _settle_rounds_and_inputs(list(cells.values()))
    return list(cells.values())


def _notices(said: dict[str, str], cell: CellInfo) -> dict[str, str]:
    """A notice on a class's code stays with that class's cells, so that it goes when the code is mended."""
    classes = {name.rpartition(".")[2] for name in cell.classes}
    topics = ((topic, topic.split()) for topic in said)
    return {topic: said[topic] for topic, words in topics if words[:1] != ["class"] or words[1] in classes}


def _settle_sources(cells: list[StoredCell]) -> None:
    """In a run, a method counts in the version that ran last, at whatever budget or settings that was."""
    hashed = sorted((w.name, s.run.key, s.cell.own_classes, w.source) for s in cells for w in s.writers if w.source)
    latest = {(run, classes): source for _, run, classes, source in hashed}
    for stored in cells:
        stored.writers.sort(key=lambda writer: writer.name)
        stored.source = latest[stored.run.key, stored.cell.own_classes] if stored.first_source else None
        stored.cell = dataclasses.replace(stored.cell, source=stored.source)


def _settle_rounds_and_inputs(cells: list[StoredCell]) -> None:
    """A cell counts in its highest round. In a run, a file counts as it last was, whichever cell read it then."""
    written = sorted(((w, s.run.key) for s in cells for w in s.writers), key=lambda pair: pair[0].name)
    latest = {(run, name): found for writer, run in written for name, found in writer.cell.inputs.items()}
    for stored in cells:
        last = max((writer.cell for writer in reversed(stored.writers)), key=lambda cell: (cell.round, cell.revision))
        inputs = {name: latest[stored.run.key, name] for name in last.inputs}
        stored.cell = dataclasses.replace(stored.cell, inputs=inputs, round=last.round, revision=last.revision)
