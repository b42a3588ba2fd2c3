"""What a run set out to do, kept so that `kvc status` can say what is missing."""

import contextlib
import dataclasses
import json
from dataclasses import dataclass, field
from pathlib import Path

from kvc import KVCError
from kvc_eval.io.files import digest, write_atomically
from kvc_eval.store.identity import FORMAT_VERSION, CellInfo, RunInfo, read_versioned, walk
from kvc_eval.store.reader import Row

PLAN_SUFFIX = ".plan.json"


def context_hash(context: str) -> str:
    """Records of one context are not independent, so the report resamples them together. An empty one joins none."""
    return digest(context, 12) if context else ""


@dataclass(frozen=True)
class Plan:
    run: RunInfo
    cells: list[CellInfo]
    records: dict[str, dict[str, str]]  # subset, then _id, then the record's hash
    fidelity: bool
    command: list[str]
    working_folder: str
    samples: int = 1
    contexts: dict[str, dict[str, str]] = field(default_factory=dict)  # subset, then _id, then its context_hash

    def is_done(self, row: Row | None, record_hash: str) -> bool:
        """Fidelity is stored with a record's first sample."""
        if row is None or row["record_hash"] != record_hash:
            return False
        return not self.fidelity or "kl" in row or row.get("sample", 0) > 0

    def save(self, results_dir: Path) -> None:
        name = digest([[cell.key for cell in self.cells], {s: list(ids) for s, ids in self.records.items()}], 10)
        path = self.run.folders(results_dir)[0] / f"{name}{PLAN_SUFFIX}"
        content = json.dumps({"format_version": FORMAT_VERSION, **dataclasses.asdict(self)})
        if not path.is_file() or path.read_text() != content:
            write_atomically(path, content)
        else:
            with contextlib.suppress(OSError):  # a finished run also opens in a folder that is read-only
                path.touch()  # for plans_by_age


def find_plans(folder: Path) -> list[Plan]:
    return [_read_plan(path) for path in _plan_paths(folder)]


def plans_by_age(folder: Path) -> list[Plan]:
    """In the order in which their commands last ran."""
    return [_read_plan(path) for path in sorted(_plan_paths(folder), key=lambda path: path.stat().st_mtime_ns)]


def _plan_paths(folder: Path) -> list[Path]:
    return [parent / name for parent, names in walk(folder) for name in names if name.endswith(PLAN_SUFFIX)]


def _read_plan(path: Path) -> Plan:
    saved = read_versioned(path)
    try:
        rest = [saved[key] for key in ("records", "fidelity", "command", "working_folder")]
        rest += [saved.get("samples", 1), saved.get("contexts", {})]
        return Plan(RunInfo(**saved["run"]), [CellInfo(**cell) for cell in saved["cells"]], *rest)
    except (KeyError, TypeError) as error:
        raise KVCError(f"{path} is damaged ({error!r}). Remove it: the same `kvc run` writes it again.") from error
