"""Finds anyone's LongBench predictions, in the layouts that the field's harnesses write, and scores them."""

import difflib
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from kvc import KVCError
from kvc_eval.io.jsonfiles import read_objects
from kvc_eval.io.notices import Notices
from kvc_eval.store.identity import walk
from kvc_eval.store.reader import StoredCell, is_manifest
from kvc_eval.tasks.longbench.data import SUFFIXES
from kvc_eval.tasks.longbench.metrics import score_prediction
from kvc_eval.tasks.longbench.records import Reference, parse_reference, record_id, text_field
from kvc_eval.tasks.longbench.subsets import NAMES, subset_named, whole_sizes

_SCORES = re.compile(r"(metrics|results?|published\w*)\.json|.*\.(plan|scores)\.json")  # no one's predictions
_NAMED_SUBSET = re.compile(rf"({'|'.join(sorted(NAMES, key=len, reverse=True))})(?:[-_. ]+(.+))?", re.IGNORECASE)
_FILES_NAMED = 10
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
    doubts: dict[str, str] = field(default_factory=dict)  # by file, once it has been read: why it may not be whole


def find_foreign_sets(top: Path) -> list[PredictionSet]:
    """The layouts that `nothing_readable` lists, at any depth. Our own store is left out."""
    files: dict[tuple[str, str], Path] = {}
    base, passed_over, notices = top.parent if top.is_file() else top, [], Notices()
    for folder, names in [(top.parent, [top.name])] if top.is_file() else walk(top):
        for path in (folder / name for name in names if not any(map(is_manifest, names))):
            if (placed := _place(path, folder.relative_to(base), base.resolve().name)) is None:
                passed_over += _reasons_to_pass(path)
            elif (earlier := files.setdefault(placed, path)) != path:
                raise KVCError(f"{placed[1]} stands twice: {earlier} and {path}. Keep one.")
    for reason in passed_over[:_FILES_NAMED]:
        notices.say(reason, reason)
    if rest := passed_over[_FILES_NAMED:]:
        notices.say("rest", f"Also skipping: {', '.join(reason.split()[1].rstrip(':') for reason in rest)}.")
    sets: dict[str, PredictionSet] = {}
    for (name, subset), path in sorted(files.items(), key=lambda item: (item[0][0], NAMES.index(item[0][1]))):
        found = sets.setdefault(name, PredictionSet(name))
        found.subsets[subset] = partial(_read_file, path, subset, found.doubts)
    return list(sets.values())


def nothing_readable(folder: Path) -> KVCError:
    return KVCError(
        f"{folder} has no predictions. Looked, at any depth, for the results of `kvc run`, and for files named by a "
        "LongBench subset: hotpotqa.jsonl, hotpotqa-SUFFIX.jsonl, hotpotqa_SUFFIX.jsonl or hotpotqa/METHOD.json."
    )


def _place(path: Path, folder: Path, top_name: str) -> tuple[str, str] | None:
    """The set and the subset that a file holds. `folder` is its folder from the top."""
    if path.suffix.lower() not in SUFFIXES or _SCORES.fullmatch(path.name.lower()):
        return None
    named, parent = _NAMED_SUBSET.fullmatch(path.stem), path.resolve().parent.name.lower()
    if named and not named[2]:
        return folder.as_posix() if folder.parts else top_name, named[1].lower()
    if named and _holds_predictions(path):
        return (folder / named[2]).as_posix(), named[1].lower()
    if parent in NAMES and not named:
        return (folder.parent / path.stem).as_posix(), parent
    return None


def _holds_predictions(path: Path) -> bool:
    """Scorers name their own files by subset too. A damaged file counts, so that reading it says what is wrong."""
    with path.open("rb") as stream:
        try:
            return any("pred" in fields for _, fields in itertools.islice(read_objects(stream, str(path)), 1))
        except KVCError as error:
            return "JSON object" not in str(error)


def _reasons_to_pass(path: Path) -> list[str]:
    name, readable = path.name.lower(), path.suffix.lower() in SUFFIXES
    if _SCORES.fullmatch(name) or not (readable or _NAMED_SUBSET.fullmatch(path.stem)):
        return []
    if not readable:
        return [f"Skipping {path}: only {', '.join(SUFFIXES)} files are read."]
    if _NAMED_SUBSET.fullmatch(path.stem):
        return [f"Skipping {path}: it has no field 'pred'."]
    close = difflib.get_close_matches(path.stem.lower(), NAMES, n=1, cutoff=0.7) or [s for s in NAMES if s in name]
    hint = f" If it holds {close[0]}, name it {close[0]}.jsonl." if close else ""
    return [f"Skipping {path}: its name starts with no subset's.{hint}"]


def stored_set(stored: StoredCell, name: str) -> PredictionSet:
    stored.warn_of_failures()

    def read(subset: str) -> Iterator[Prediction]:
        for row in stored.predictions(subset).values():
            reference = Reference(row["answers"], row["all_classes"], row["length"])
            yield Prediction(f"{name}, record {row['_id']}", row["_id"], row["pred"], reference)

    return PredictionSet(name, {s: partial(read, s) for s in NAMES if s in stored.subsets() and stored.predictions(s)})


def _read_file(path: Path, subset: str, doubts: dict[str, str]) -> Iterator[Prediction]:
    seen: dict[str, str] = {}
    references = Counter[tuple[tuple[str, ...], int | None]]()
    with path.open("rb") as stream:
        for place, fields in read_objects(stream, str(path)):
            if (name := record_id(fields)) is not None:
                if name in seen:
                    raise KVCError(f"{place}: the _id {name!r} already stands at {seen[name]}. Keep one.")
                seen[name] = place
            text, reference = text_field(fields, "pred", place), parse_reference(fields, place, subset)
            references[(*reference.answers, name or ""), reference.length] += 1
            yield Prediction(place, name, text, reference)
    if not references:
        raise KVCError(f"{path}, line 1: the file has no predictions. Fill or remove it.")
    if str(path) not in doubts and (doubt := _doubt(subset, references)):
        doubts[str(path)] = f"{path} has {doubt}"
        Notices().say(str(path), doubts[str(path)])


def _doubt(subset: str, references: Counter[tuple[tuple[str, ...], int | None]]) -> str | None:
    """Whole files repeat up to 1% of their answers-and-length pairs, and a third of their answers alone."""
    rows, sizes = references.total(), whole_sizes(subset)
    repeats = rows - len(references)
    if all(length is not None for _, length in references):
        doubled = repeats > max(0.03 * rows, 1)
    else:
        doubled = repeats >= 0.5 * rows and subset_named(subset).metric not in ("class", "count", "retrieval")
    if rows in sizes and not doubled:
        return None
    whole = f"a whole {subset} has {' or '.join(map(str, sizes))}"
    if doubled:
        return f"{rows} rows, and {repeats} of them repeat a record; {whole}. Were two runs appended? All are averaged."
    if rows > max(sizes):
        return f"{rows} rows, but {whole}. Were two runs appended? All are averaged."
    return f"only {rows} rows; {whole}. Its score does not compare with published ones."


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
