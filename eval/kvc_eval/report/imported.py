"""Other harnesses' predictions as runs."""

from collections import Counter
from functools import partial
from pathlib import Path

from kvc_eval.io.files import digest
from kvc_eval.report.results import Results, Texts, measures_by_record
from kvc_eval.store.identity import CellInfo, RunInfo
from kvc_eval.store.imported import find_foreign_sets
from kvc_eval.tasks.predictions import Prediction, PredictionSet


def imported_runs(folder: Path, code_similarity: str) -> list[Results]:
    """Sets share a table, a row each, if their files state the same settings, or else hold the same subsets."""
    runs: dict[str, Results] = {}
    for found in find_foreign_sets(folder):
        settings = found.settings or {"subsets": ", ".join(found.subsets), "code_similarity": code_similarity}
        run = RunInfo(settings, "imported")
        results = runs.setdefault(run.key, Results(run, "imported", layout=found.layout))
        cell = CellInfo(found.method or found.name, found.cache_size, evicted_share=found.evicted_share)
        if any((cell.key, subset) in results.measures for subset in found.subsets):  # a rerun, or other options
            cell = CellInfo(f"{cell.method} ({found.name})", found.cache_size, evicted_share=found.evicted_share)
        for subset in found.subsets:
            named = _named(found, subset)
            scores = ((name, {"score": p.score(subset, code_similarity)}) for name, p in named.items())
            results.add(cell, subset, measures_by_record(scores))
            results.texts[cell.key, subset] = partial(_texts, found, subset)
            results.groups.setdefault(subset, {}).update(
                {name: dict(p.groups) for name, p in named.items() if p.groups}
            )
        results.notices |= found.doubts
    return list(runs.values())


def _named(found: PredictionSet, subset: str) -> dict[str, Prediction]:
    """Most formats have no _id, so a record is known by its answers and length. Those with groups have one."""
    named, seen = {}, Counter[str]()
    for prediction in found.subsets[subset]():
        name = digest([prediction.reference.answers, prediction.reference.length], 12)
        seen[name] += 1
        named[prediction.id if prediction.id and prediction.groups else f"{name}-{seen[name]}"] = prediction
    return named


def _texts(found: PredictionSet, subset: str) -> Texts:
    return {name: (p.text, p.reference.answers) for name, p in _named(found, subset).items()}
