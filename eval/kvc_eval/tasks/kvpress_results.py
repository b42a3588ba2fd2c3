"""The result folders of kvpress's evaluation. Each benchmark is scored by kvpress's rule for it, not by ours.

They may be of RULER, LongBench v1 and v2, the needle, MATH-500 or AIME.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from kvc import KVCError
from kvc_eval.tasks import longbench_v2, ruler
from kvc_eval.tasks.kvpress_config import press_of, read_config, run_settings
from kvc_eval.tasks.layout import Layout
from kvc_eval.tasks.longbench import predictions as longbench
from kvc_eval.tasks.longbench.parsing import parse_reference
from kvc_eval.tasks.predictions import Format, Found, Prediction, PredictionSet, mean_by_subset
from kvc_eval.tasks.records import Fields, Reference, record_id, text_field, text_list
from kvc_eval.tasks.rouge import rouge_l
from kvc_eval.tasks.sources import read_file

Rule = Callable[[str, Prediction, str], float]


def _ruler(subset: str, prediction: Prediction, _: str) -> float:
    return ruler.string_match(subset, prediction.text, prediction.reference.answers)


def _longbench(subset: str, prediction: Prediction, code_similarity: str) -> float:
    return longbench.official_rule(
        subset, dataclasses.replace(prediction, text=prediction.text.lstrip()), code_similarity
    )


def _longbench_v2(_: str, prediction: Prediction, __: str) -> float:
    text, [letter] = prediction.text.replace("*", ""), prediction.reference.answers
    return float(f"The correct answer is ({letter})" in text or f"The correct answer is {letter}" in text)


def _needle(_: str, prediction: Prediction, __: str) -> float:
    """ROUGE-L's F, with the needle in the prediction's place."""
    return rouge_l(prediction.reference.answers[0].strip(), prediction.text.strip())


def _boxed(subset: str, prediction: Prediction, _: str) -> float:
    """As text, up to the next brace: an answer with braces of its own never matches."""
    boxes = prediction.text.split("boxed{")[1:]
    return float(
        bool(boxes) and boxes[0 if subset == "math500" else -1].partition("}")[0] == prediction.reference.answers[0]
    )


_RULES: dict[str, Rule] = {
    "ruler": _ruler,
    "longbench": _longbench,
    "longbench-e": _longbench,
    "longbench-v2": _longbench_v2,
    "needle_in_haystack": _needle,
    "math500": _boxed,
    "aime25": _boxed,
}
_LAYOUTS = {
    "ruler": ruler.LAYOUT,
    "longbench-v2": longbench_v2.LAYOUT,
    "needle_in_haystack": Layout(groupings=("depth",)),
}


def _config(path: Path) -> dict[str, Any] | None:
    """Of the folder, if `path` is its predictions."""
    file = path.with_name("config.yaml")
    if path.name.lower() != "predictions.csv" or not file.is_file():
        return None
    return read_config(file)


def _prediction(dataset: str, subset: str, fields: Fields, place: str) -> Prediction:
    groups = {}
    if dataset in ("longbench", "longbench-e"):
        classes = text_list(fields, "all_classes", place) if fields.get("all_classes") != "[]" else None
        reference = parse_reference(fields | {"all_classes": classes}, place, subset)
    elif dataset == "ruler":
        if not (answers := text_list(fields, "answer", place)):
            raise KVCError(f"{place}: the column 'answer' is missing or empty. Found: {', '.join(fields)}.")
        reference = Reference(answers)
    elif dataset == "needle_in_haystack":
        reference, groups = (
            Reference([text_field(fields, "needle", place)]),
            {"depth": str(fields.get("needle_depth", ""))},
        )
    else:
        reference = Reference([text_field(fields, "answer", place)])
        groups = longbench_v2.groups_of(fields, place) if dataset == "longbench-v2" else {}
    return Prediction(
        place, record_id(fields), text_field(fields, "predicted_answer", place), reference, _RULES[dataset], groups
    )


def _rows(path: Path, config: dict[str, Any]) -> Iterator[tuple[str, str, Fields]]:
    """Each with its subset and its place."""
    dataset, part = config["dataset"], str(config.get("data_dir"))
    subset = {"longbench": part, "longbench-e": f"{part.removesuffix('_e')}_e"}.get(dataset, dataset)
    for place, fields in read_file(path, lambda *_: None, keep_line_ends=True):
        yield text_field(fields, "task", place) if dataset == "ruler" else subset, place, fields


def _predictions(path: Path, config: dict[str, Any], wanted: str) -> Iterator[Prediction]:
    rows = _rows(path, config)
    return (_prediction(config["dataset"], subset, fields, place) for subset, place, fields in rows if subset == wanted)


def _read(file: Found) -> PredictionSet | None:
    config = _config(file.path)
    if config is None or (dataset := str(config.get("dataset"))) not in _RULES:
        return None
    subsets = dict.fromkeys(subset for subset, _, _ in _rows(file.path, config))
    if not subsets:
        raise KVCError(f"{file.path}, line 2: the file has no predictions. Fill or remove it.")
    by_subset = dataset in ("longbench", "longbench-e")  # there each subset is a folder, and they share a table
    layout = longbench.LAYOUT if by_subset else _LAYOUTS.get(dataset, Layout())
    summary = {"ruler": ruler.Ruler.summary, "longbench-v2": longbench_v2.LongBenchV2.summary}.get(
        dataset, mean_by_subset
    )
    readers: Any = {subset: functools.partial(_predictions, file.path, config, subset) for subset in subsets}
    found = PredictionSet(file.folder_name, f"kvpress's {dataset}", layout, readers, summary)
    found.settings = {"harness": "kvpress"} | run_settings(config)
    if by_subset:
        found.settings.pop("data_dir", None)
    found.method, found.evicted_share, found.cache_size = press_of(config)
    return found


def _why_not(path: Path) -> str | None:
    if path.name.lower() != "predictions.csv":
        return None
    if (config := _config(path)) is None:
        return "kvpress's config.yaml, which names its benchmark, is not beside it."
    return f"of kvpress's benchmarks only {', '.join(_RULES)} are scored here, not {config.get('dataset')}."


FORMAT = Format("kvpress's predictions.csv beside its config.yaml", _read, _why_not)
