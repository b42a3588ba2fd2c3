"""LongBench predictions, in the layouts that the field's harnesses write.

LongBench and Ada-KV write <subset>.jsonl, and PyramidKV <subset>/<method>.json. Files named <subset>-<suffix>.jsonl
give a set for each suffix. Files that are passed over, are short or repeat their records are named.
"""

import difflib
import functools
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, MutableMapping
from pathlib import Path

from kvc import KVCError
from kvc_eval.io.jsonfiles import read_objects
from kvc_eval.io.notices import Notices
from kvc_eval.tasks.layout import Heading, Layout
from kvc_eval.tasks.longbench.metrics import score_prediction
from kvc_eval.tasks.longbench.parsing import parse_reference
from kvc_eval.tasks.longbench.subsets import NAMES, subset_named, whole_sizes
from kvc_eval.tasks.predictions import Format, Found, Prediction, PredictionSet
from kvc_eval.tasks.records import record_id, text_field
from kvc_eval.tasks.sources import JSON_SUFFIXES

BENCHMARK = "longbench"
LAYOUT = Layout(
    {
        name: Heading(f"{spec.title}-E" if name.endswith("_e") else spec.title, spec.category, spec.new_tokens)
        for name, spec in zip(NAMES, map(subset_named, NAMES), strict=True)
    }
)
_NAMED_SUBSET = re.compile(rf"({'|'.join(sorted(NAMES, key=len, reverse=True))})(?:[-_. ]+(.+))?", re.IGNORECASE)
_BUCKETS = {"0-4k": range(4000), "4-8k": range(4000, 8000), "8k+": range(8000, 1 << 62)}


def official_rule(subset: str, prediction: Prediction, code_similarity: str) -> float:
    reference = prediction.reference
    return score_prediction(subset, prediction.text, reference.answers, reference.all_classes, code_similarity)


def _read(file: Found) -> PredictionSet | None:
    path = file.path
    if path.suffix.lower() not in JSON_SUFFIXES:
        return None
    named, parent = _NAMED_SUBSET.fullmatch(path.stem), path.resolve().parent.name.lower()
    if named and not named[2]:
        name, subset = file.folder_name, named[1].lower()
    elif named and holds_predictions(path):
        name, subset = (file.folder / named[2]).as_posix(), named[1].lower()
    elif parent in NAMES and not named:
        name, subset = (file.folder.parent / path.stem).as_posix(), parent
    else:
        return None
    found = PredictionSet(name, BENCHMARK, LAYOUT)
    found.subsets[subset] = functools.partial(_read_file, path, subset, found.doubts)
    return found


def holds_predictions(path: Path) -> bool:
    """Scorers name their own files by subset too. A damaged file counts, so that reading it says what is wrong."""
    with path.open("rb") as stream:
        try:
            return any("pred" in fields for _, fields in itertools.islice(read_objects(stream, str(path)), 1))
        except KVCError as error:
            return "JSON object" not in str(error)


def _why_not(path: Path) -> str | None:
    name, readable = path.name.lower(), path.suffix.lower() in JSON_SUFFIXES
    if _NAMED_SUBSET.fullmatch(path.stem):
        return "it has no field 'pred'." if readable else f"only {', '.join(JSON_SUFFIXES)} files are read."
    if not readable:
        return None
    close = difflib.get_close_matches(path.stem.lower(), NAMES, n=1, cutoff=0.7) or [s for s in NAMES if s in name]
    return "its name starts with no subset's." + (
        f" If it holds {close[0]}, name it {close[0]}.jsonl." if close else ""
    )


def _read_file(path: Path, subset: str, doubts: MutableMapping[str, str]) -> Iterator[Prediction]:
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
            yield Prediction(place, name, text, reference, official_rule)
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


FORMAT = Format(
    "files named by a LongBench subset: hotpotqa.jsonl, hotpotqa-SUFFIX.jsonl, hotpotqa_SUFFIX.jsonl or "
    "hotpotqa/METHOD.json",
    _read,
    _why_not,
)
