"""RULER (Hsieh et al. 2024, arXiv 2404.06654): the hub set that kvpress uses, or records that we generate."""

import functools
import random
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from kvc import KVCError, unknown
from kvc_eval.tasks import downloads, sources
from kvc_eval.tasks.generated import grown, require_lengths
from kvc_eval.tasks.layout import Heading, Layout
from kvc_eval.tasks.predictions import Format, Found, Prediction, PredictionSet, Scored, Summary, total
from kvc_eval.tasks.records import Fields, Record, Reference, text_field, text_list
from kvc_eval.tasks.ruler_generators import GENERATORS
from kvc_eval.tasks.task import Setup, Task

BENCHMARK = "ruler"
_CATEGORIES = {
    **{f"niah_{kind}_{number}": "Retrieval" for kind in ("single", "multikey") for number in (1, 2, 3)},
    **dict.fromkeys(("niah_multivalue", "niah_multiquery"), "Retrieval"),
    "vt": "Tracing",
    **dict.fromkeys(("cwe", "fwe"), "Aggregation"),
    **dict.fromkeys(("qa_1", "qa_2"), "Questions"),
}
LAYOUT = Layout({name: Heading(name, category) for name, category in _CATEGORIES.items()})
_HUB_LENGTHS = ("4096", "8192", "16384")
_RECORDS = 100  # generated for each task and length, without `limit`


def string_match(subset: str, prediction: str, answers: Sequence[str], control: str = "") -> float:
    """kvpress deletes control characters. RULER's own harness puts newlines in their place."""
    text = re.sub("[\x00-\x1f]", control, prediction.strip()).strip().lower()
    found = [answer.lower() in text for answer in answers]
    return float(any(found)) if subset.startswith("qa") else sum(found) / len(found)


class Ruler(Task):
    title = "RULER"
    groupings = ("length",)
    reads = ("lengths", "config", "seed", "path", "name", "repo", "revision")

    def check(self) -> None:
        data = self.data
        require_lengths(data.lengths)
        if data.lengths and (data.path or data.config):
            raise KVCError(
                "data.lengths asks for generated records, and data.path or data.config for others. Drop one."
            )
        if data.config not in (None, *_HUB_LENGTHS) and not data.path:
            raise KVCError(
                f"The hub set has data.config={', '.join(_HUB_LENGTHS)}. For any other, set data.lengths=[N]."
            )
        for name in self._named:
            if name not in _CATEGORIES:
                raise KVCError(unknown("subset", name, _CATEGORIES))
            if data.lengths and name not in GENERATORS:
                raise KVCError(
                    f"{name} needs outside text, so it is not generated. These are: {', '.join(GENERATORS)}."
                )

    def rows(self, setup: Setup) -> Iterator[Fields | tuple[str, Fields]]:
        data = self.data
        if data.lengths:
            require_lengths(data.lengths, setup)
            self.data_name = f"generated, seed {data.seed}"
            for name in self._named or GENERATORS:
                for length in dict.fromkeys(data.lengths):
                    make = functools.partial(self._generated, name, length)
                    yield from grown(make, range(self.config.limit or _RECORDS), length, setup, name)
            return
        size = data.config or _HUB_LENGTHS[0]
        if data.path:
            path = Path(data.path).expanduser()
            path = path / size if (path / size).is_dir() else path
            self.data_name = f"local, {sources.file_stem(path.resolve())}"
        else:
            path = downloads.fetch_file(data.repo, f"{size}/test-00000-of-00001.parquet", data.revision)
            self.data_name = f"{data.repo}, {size}"
        for _, rows in sources.local_parts(path, "test", setup.say):
            for place, fields in rows:
                text_field(fields, "task", place)
                yield place, {name: value for name, value in fields.items() if name != "length"}

    def limit_key(self, record: Record) -> Any:
        return record.subset, record.groups.get("length")

    def score(self, record: Record, prediction: str) -> float:
        return string_match(record.subset, prediction, record.answers)

    def layout(self, records: Mapping[str, Sequence[Record]]) -> Layout:
        return super().layout({subset: records[subset] for subset in LAYOUT.in_order(records)})

    def heading(self, subset: str, new_tokens: int) -> Heading:
        return Heading(subset, _CATEGORIES.get(subset, ""), new_tokens)

    @classmethod
    def marks(cls, settings: Mapping[str, Any]) -> list[str]:
        generated = settings["data"].startswith("generated")
        return super().marks(settings) + ["our own wording, not comparable with published scores"] * generated

    @staticmethod
    def summary(scored: Scored) -> Summary:
        by_subset = {subset: [score for _, score in pairs] for subset, pairs in scored.items()}
        return {subset: (round(total(s) / len(s) * 100, 2), len(s)) for subset, s in by_subset.items()}

    @property
    def _named(self) -> list[str]:
        return [] if list(self.config.subsets) in (["all"], ["paper"]) else list(dict.fromkeys(self.config.subsets))

    def _generated(self, name: str, length: int, number: int, size: int) -> Fields:
        generate, new_tokens = GENERATORS[name]
        row = generate(random.Random(f"{name}/{self.data.seed}/{length}/{number}"), size, length)
        return row | {"_id": f"{length}-{number}", "task": name, "length": length, "max_new_tokens": new_tokens}


def _official_rule(subset: str, prediction: Prediction, code_similarity: str) -> float:
    return string_match(subset, prediction.text, prediction.reference.answers, "\n")


def _official_predictions(path: Path) -> Iterator[Prediction]:
    """Their `index` is not always unique."""
    place = None
    for place, fields in sources.read_file(path, lambda *_: None):
        if not (answers := text_list(fields, "outputs", place)):
            raise KVCError(f"{place}: the field 'outputs' is missing or empty. Copy it from the data.")
        yield Prediction(place, None, text_field(fields, "pred", place), Reference(answers), _official_rule)
    if place is None:
        raise KVCError(f"{path}, line 1: the file has no predictions. Fill or remove it.")


def _read(file: Found) -> PredictionSet | None:
    subset = file.path.stem.lower()
    if subset not in _CATEGORIES or file.path.suffix.lower() not in sources.JSON_SUFFIXES:
        return None
    subsets: Any = {subset: functools.partial(_official_predictions, file.path)}
    return PredictionSet(file.folder_name, BENCHMARK, LAYOUT, subsets, Ruler.summary)


FORMAT = Format("RULER's own files, such as niah_single_1.jsonl", _read)
