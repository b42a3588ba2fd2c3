"""Appends predictions as they finish. No two writers share a file, so nothing needs a lock."""

import dataclasses
import json
import secrets
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from kvc_eval.io.files import file_name, write_atomically
from kvc_eval.store.identity import FORMAT_VERSION, CellInfo, RunInfo
from kvc_eval.tasks.rescoring import SCORING_VERSION


def new_writer_name() -> str:
    """Names sort by time, which is how a later line supersedes an earlier one."""
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S%f}-{secrets.token_hex(3)}"


def append_line(path: Path, row: dict[str, Any]) -> None:
    """ASCII only, so that no reader can take a character inside a string for a line's end."""
    try:
        with path.open("ab") as file:
            file.write(json.dumps(row).encode() + b"\n")
    except OSError as error:
        error.filename = str(path)
        raise


class Writer:
    def __init__(self, results_dir: Path, run: RunInfo, provenance: dict[str, Any]) -> None:
        self.folder, self.name = run.folders(results_dir)[0], new_writer_name()
        self._manifest = {"format_version": FORMAT_VERSION, "run": dataclasses.asdict(run), **provenance}
        self._manifest["scoring_version"] = SCORING_VERSION
        self._opened: set[str] = set()

    def store(self, cell: CellInfo, row: dict[str, Any]) -> None:
        append_line(self.open(cell) / f"{file_name(row['dataset'])}.{self.name}.jsonl", row)

    def store_failure(self, cell: CellInfo, subset: str, record_id: str, cause: str, sample: int = 0) -> None:
        """In a file of its own kind, so that no scorer takes it for a prediction."""
        row = {"_id": record_id, "sample": sample, "error": cause}
        append_line(self.open(cell) / f"{file_name(subset)}.{self.name}.failed", row)

    def open(self, cell: CellInfo) -> Path:
        """Writes the cell's manifest, once, and returns its folder."""
        folder = self.folder / cell.key
        if cell.key not in self._opened:
            manifest = self._manifest | {"cell": dataclasses.asdict(cell)}
            write_atomically(folder / f"{self.name}.manifest.json", json.dumps(manifest, indent=1))
            self._opened.add(cell.key)
        return folder
