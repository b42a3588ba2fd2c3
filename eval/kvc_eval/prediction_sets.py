"""Finds anyone's LongBench predictions, in the layouts that the field's harnesses write, and scores them."""

import difflib
import itertools
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from kvc import KVCError
from kvc_eval.jsonfiles import read_objects
from kvc_eval.longbench.data import SUFFIXES
from kvc_eval.longbench.metrics import score_prediction
from kvc_eval.longbench.records import Reference, parse_reference, record_id, text_field
from kvc_eval.longbench.subsets import NAMES
from kvc_eval.store.identity import walk
from kvc_eval.store.reader import StoredCell, is_manifest

_SCORERS_OUTPUTS = ("metrics", "result", "results")
_BUCKETS = {"0-4k": range(4000), "4-8k": range(4000, 8000), "8k+": range(8000, 1 << 62)}


@dataclass(frozen=True)
class Prediction:
    place: str
    id: str | None
    text: str
    reference: Reference

    def score(self, subset: str, code_similarity: str) -> float:
        return score_prediction(subset, self.text, self.reference.answers, self.reference.all_classes, code_similarity)


@dataclass
class PredictionSet:
    """One model's or method's predictions: for each subset, a function that reads them."""

    name: str
    subsets: dict[str, Callable[[], Iterator[Prediction]]] = field(default_factory=dict)


def find_foreign_sets(top: Path) -> list[PredictionSet]:
    """`<set>/<subset>.jsonl` and `<set>/<subset>/<method>.json`, at any depth. Our own store is left out."""
    files: dict[tuple[str, str], Path] = {}
    for folder, names in [(top.parent, [top.name])] if top.is_file() else walk(top):
        if any(map(is_manifest, names)):
            continue
        base = top.parent if top.is_file() else top
        for path in (folder / name for name in names if Path(name).suffix.lower() in SUFFIXES):
            if path.stem.lower() in NAMES:
                subset, owner = path.stem.lower(), folder.relative_to(base)
            elif folder.resolve().name.lower() in NAMES and path.stem.lower() not in _SCORERS_OUTPUTS:
                subset, owner = folder.resolve().name.lower(), folder.relative_to(base).parent / path.stem
            else:
                if close := difflib.get_close_matches(path.stem.lower(), NAMES, n=1, cutoff=0.7):
                    print(f"kvc: skipping {path}. If it holds {close[0]}, name it {close[0]}.jsonl.", file=sys.stderr)
                continue
            name = owner.as_posix() if owner.parts else base.resolve().name
            if (earlier := files.setdefault((name, subset), path)) != path:
                raise KVCError(f"{subset} stands twice: {earlier} and {path}. Keep one.")
    sets: dict[str, PredictionSet] = {}
    for (name, subset), path in sorted(files.items(), key=lambda item: (item[0][0], NAMES.index(item[0][1]))):
        sets.setdefault(name, PredictionSet(name)).subsets[subset] = partial(_read_file, path, subset)
    return list(sets.values())


def stored_set(stored: StoredCell, name: str) -> PredictionSet:
    stored.warn_of_failures()

    def read(subset: str) -> Iterator[Prediction]:
        for row in stored.predictions(subset).values():
            reference = Reference(row["answers"], row["all_classes"], row["length"])
            yield Prediction(f"{name}, record {row['_id']}", row["_id"], row["pred"], reference)

    return PredictionSet(name, {s: partial(read, s) for s in NAMES if s in stored.subsets() and stored.predictions(s)})


def _read_file(path: Path, subset: str) -> Iterator[Prediction]:
    seen: dict[str, str] = {}
    empty = True
    with path.open("rb") as stream:
        for place, fields in read_objects(stream, str(path)):
            if (name := record_id(fields)) is not None:
                if name in seen:
                    raise KVCError(f"{place}: the _id {name!r} already stands at {seen[name]}. Keep one.")
                seen[name] = place
            empty = False
            yield Prediction(place, name, text_field(fields, "pred", place), parse_reference(fields, place, subset))
    if empty:
        raise KVCError(f"{path}, line 1: the file has no predictions. Fill or remove it.")


def subset_score(scores: list[float]) -> float:
    """Added one by one, as the official scorer does: Python's own sum rounds otherwise from 3.12 on."""
    *_, total = itertools.accumulate(scores)
    return round(100 * total / len(scores), 2)


def scores_by_length(predictions: list[Prediction], scores: list[float]) -> dict[str, float]:
    """LongBench-E's buckets. An empty one is NaN, as in the official result."""
    import numpy as np

    for prediction in predictions:
        if prediction.reference.length is None:
            raise KVCError(f"{prediction.place}: --by-length needs the field 'length'. Copy it from the data.")
    buckets = {
        name: [
            score for p, score in zip(predictions, scores, strict=True) if max(p.reference.length or 0, 0) in lengths
        ]
        for name, lengths in _BUCKETS.items()
    }
    return {name: float(round(100 * np.mean(found), 2)) if found else math.nan for name, found in buckets.items()}
