"""Finds predictions on disk, in any format that a task declares, and gives our own the same form."""

import re
from collections import ChainMap
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from kvc import KVCError
from kvc_eval.io.notices import Notices
from kvc_eval.store.identity import walk
from kvc_eval.store.reader import StoredCell, is_manifest, record_of
from kvc_eval.tasks.catalogue import FORMATS, stored_rule, stored_task, task_name
from kvc_eval.tasks.predictions import Found, Prediction, PredictionSet
from kvc_eval.tasks.records import Reference

_SCORES = re.compile(r"(metrics|results?|published\w*)\.json|.*\.(plan|scores)\.json")  # no one's predictions
_FILES_NAMED = 10


def find_foreign_sets(top: Path) -> list[PredictionSet]:
    """At any depth. Our own store is left out."""
    sets: dict[tuple[str, str], PredictionSet] = {}
    files: dict[tuple[str, str, str], Path] = {}
    base, passed_over = top.parent if top.is_file() else top, []
    for folder, names in [(top.parent, [top.name])] if top.is_file() else walk(top):
        foreign = [] if any(map(is_manifest, names)) else names
        for path in (folder / name for name in foreign if not _SCORES.fullmatch(name.lower())):
            file = Found(path, folder.relative_to(base), base.resolve().name)
            if (part := next(filter(None, (form.read(file) for form in FORMATS)), None)) is None:
                passed_over += [(path, reason) for form in FORMATS if (reason := form.why_not(path))][:1]
                continue
            for subset in part.subsets:
                if (earlier := files.setdefault((part.name, part.benchmark, subset), path)) != path:
                    raise KVCError(f"{subset} stands twice: {earlier} and {path}. Keep one.")
            if (found := sets.setdefault((part.name, part.benchmark), part)) is not part:
                found.subsets |= part.subsets
                found.doubts = ChainMap(found.doubts, part.doubts)  # they are filled as the files are read
    _name_passed_over(passed_over)
    names_taken = [name for name, _ in sets]
    for found in sets.values():
        found.subsets = {subset: found.subsets[subset] for subset in found.layout.in_order(found.subsets)}
        if names_taken.count(found.name) > 1:
            found.name += f" ({found.benchmark})"
    return [sets[key] for key in sorted(sets)]


def _name_passed_over(files: list[tuple[Path, str]]) -> None:
    notices = Notices()
    for path, reason in files[:_FILES_NAMED]:
        notices.say(str(path), f"Skipping {path}: {reason}")
    if rest := files[_FILES_NAMED:]:
        notices.say("rest", f"Also skipping: {', '.join(str(path) for path, _ in rest)}.")


def nothing_readable(folder: Path) -> KVCError:
    kinds = "; ".join(form.looks_for for form in reversed(FORMATS))
    return KVCError(f"{folder} has no predictions. Looked, at any depth, for the results of `kvc run`; {kinds}.")


def stored_set(stored: StoredCell, name: str) -> PredictionSet:
    """Rows without a score, of a task without answers, are left out."""
    stored.warn_of_failures()
    settings = stored.run.settings

    def scored_rows(subset: str) -> list[dict[str, Any]]:
        return [row for row in stored.counted_predictions(subset).values() if row["score"] is not None]

    def read(subset: str) -> Iterator[Prediction]:
        for row in scored_rows(subset):
            reference, place = (
                Reference(row["answers"], row["all_classes"], row["length"]),
                f"{name}, record {row['_id']}",
            )
            rule = stored_rule(settings, row["score"])
            yield Prediction(place, record_of(row), row["pred"], reference, rule, row.get("groups", {}))

    subsets: Any = {s: partial(read, s) for s in stored.layout.in_order(stored.subsets()) if scored_rows(s)}
    return PredictionSet(name, task_name(settings), stored.layout, subsets, stored_task(settings).summary)
