"""How far each command has come with what it set out to do."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from kvc_eval.store.identity import doubts
from kvc_eval.store.plans import Plan, plans_by_age
from kvc_eval.store.reader import StoredCell, find_cells, row_key

Hashes = dict[str, dict[str, str]]  # of records, by subset and _id


@dataclass
class Progress:
    plan: Plan
    counts: dict[str, dict[str, Counter[str]]] = field(
        default_factory=dict
    )  # by cell and subset: done, missing, failed
    causes: Counter[str] = field(default_factory=Counter)  # each with the number of cells that it failed
    notes: list[str] = field(default_factory=list)

    def of_cell(self, key: str) -> Counter[str]:
        return sum(self.counts[key].values(), Counter[str]())

    @property
    def total(self) -> Counter[str]:
        return sum(map(self.of_cell, self.counts), Counter[str]())

    @property
    def unfinished(self) -> list[str]:
        """The keys of such cells."""
        return [key for key in self.counts if self.of_cell(key).keys() - {"done"}]


def find_progress(folder: Path) -> list[Progress]:
    """Of every plan, the oldest first."""
    plans = plans_by_age(folder)
    stored = {(found.run.key, found.cell.key): found for found in find_cells(folder)}
    latest: dict[str, Hashes] = {}
    for plan in plans:
        for subset, hashes in plan.records.items():
            latest.setdefault(plan.run.key, {}).setdefault(subset, {}).update(hashes)
    return [_progress(plan, stored, latest.get(plan.run.key, {})) for plan in plans]


def _progress(plan: Plan, stored: dict[tuple[str, str], StoredCell], latest: Hashes) -> Progress:
    """A record that a later command edited is done in either version: this one's command would only undo the edit."""
    progress = Progress(plan)
    for cell in plan.cells:
        found, counts = stored.get((plan.run.key, cell.key)), progress.counts.setdefault(cell.key, {})
        for subset, hashes in plan.records.items():
            rows, failures = (found.predictions(subset), found.failures(subset)) if found else ({}, {})
            wanted = {row_key(name, sample): name for name in hashes for sample in range(plan.samples)}
            left = [
                key
                for key, name in wanted.items()
                if not any(plan.is_done(rows.get(key), version[name]) for version in (hashes, latest[subset]))
            ]
            failed = [key for key in left if key in failures]
            progress.causes.update({f"{subset} {wanted[key]}: {failures[key]}" for key in failed})
            counts[subset] = Counter(done=len(wanted) - len(left), missing=len(left) - len(failed), failed=len(failed))
    cells = [found for cell in plan.cells if (found := stored.get((plan.run.key, cell.key)))]
    progress.notes += dict.fromkeys(text for found in cells for w in found.current for text in w.notices.values())
    progress.notes += doubts(plan.run, [found.cell for found in cells])
    for found in (found for found in cells if found.other_code()):
        progress.notes.append(
            f"{found.cell.key} also holds rows from other versions of its code. They are not counted."
        )
    return progress
