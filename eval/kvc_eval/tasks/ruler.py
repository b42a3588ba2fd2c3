"""RULER (Hsieh et al. 2024, arXiv 2404.06654): the hub set that kvpress uses, or records that we generate.

Generated records are measured with the model's tokenizer. There are `limit` of them, or else 100, for each task and
length, and every table marks them as not comparable. Others' predictions may be saved as TASK.jsonl, TASK-METHOD.jsonl
or TASK/METHOD.json. Those in a folder such as 4096 get a table for that length.
"""

import dataclasses
import functools
import random
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from kvc import KVCError, unknown
from kvc_eval.tasks import downloads, ruler_files, sources
from kvc_eval.tasks.chat import Chat
from kvc_eval.tasks.generated import grown, require_lengths
from kvc_eval.tasks.layout import Heading, Layout
from kvc_eval.tasks.longbench.predictions import holds_predictions
from kvc_eval.tasks.predictions import Format, Found, Prediction, PredictionSet, Scored, Summary, total
from kvc_eval.tasks.prompts import Prompter, TemplatePrompter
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
_NAMED_TASK = re.compile(rf"({'|'.join(_CATEGORIES)})(?:[-_. ]+(.+))?", re.IGNORECASE)
_HUB_LENGTHS = ("4096", "8192", "16384")
_SHORTEST = 4000  # a folder that is named by a smaller number names a budget, not a length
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
    _wrapped_already = False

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
            self._set_name = ruler_files.set_name(path, _CATEGORIES)
        else:
            path = downloads.fetch_file(data.repo, f"{size}/test-00000-of-00001.parquet", data.revision)
            self.data_name = f"{data.repo}, {size}"
        files = ruler_files.task_files(path, _CATEGORIES) or [path]
        for file in files:
            for name, rows in sources.local_parts(file, "test", setup.say):
                folder = file.resolve().parent.name
                task = next((each for each in (name.lower(), folder.lower()) if each in _CATEGORIES), None)
                for place, fields in rows:
                    if "outputs" in fields and "context" not in fields:
                        yield place, self._from_own_file(fields, task, place, setup)
                    else:
                        text_field(fields, "task", place)
                        yield place, {name: value for name, value in fields.items() if name != "length"}

    def prompter(self, setup: Setup, end_token_ids: Sequence[int], records: Mapping[str, Sequence[Record]]) -> Prompter:
        if self._wrapped_already:
            self.prompter_class = TemplatePrompter
            setup = dataclasses.replace(setup, chat=Chat(setup.tokenizer, "none"))
        return super().prompter(setup, end_token_ids, records)

    def limit_key(self, record: Record) -> Any:
        return record.subset, record.groups.get("length")

    def score(self, record: Record, prediction: str) -> float:
        return string_match(record.subset, prediction, record.answers)

    def reference(self, record: Record) -> str:
        """But for its questions, a right answer holds all of a record's answers."""
        return super().reference(record) if record.subset.startswith("qa") else ", ".join(record.answers)

    def layout(self, records: Mapping[str, Sequence[Record]]) -> Layout:
        return super().layout({subset: records[subset] for subset in LAYOUT.in_order(records)})

    def heading(self, subset: str, new_tokens: int) -> Heading:
        return Heading(subset, _CATEGORIES.get(subset, ""), new_tokens)

    @classmethod
    def marks(cls, settings: Mapping[str, Any]) -> list[str]:
        marks = super().marks(settings)
        if settings["data"].startswith("generated"):
            marks.append("our own wording, not comparable with published scores")
        return marks

    @staticmethod
    def summary(scored: Scored) -> Summary:
        by_subset = {subset: [score for _, score in pairs] for subset, pairs in scored.items()}
        return {subset: (round(total(s) / len(s) * 100, 2), len(s)) for subset, s in by_subset.items()}

    @property
    def _named(self) -> list[str]:
        return [] if list(self.config.subsets) in (["all"], ["paper"]) else list(dict.fromkeys(self.config.subsets))

    def _from_own_file(self, fields: Fields, task: str | None, place: str, setup: Setup) -> Fields:
        task = str(fields.get("task") or task)
        if task not in _CATEGORIES:
            raise KVCError(
                f"{place}: neither the file nor its folder names a task. Save it as, say, vt/validation.jsonl."
            )
        self.data_name = f"local, {self._set_name}"
        record = ruler_files.as_record(fields, task, place)
        if record["context"].lstrip().startswith(("[INST]", "<|", *setup.tokenizer.all_special_tokens)):
            self._wrapped_already = True
            record["context"] = record["context"].removeprefix(setup.tokenizer.bos_token or "")
            setup.say(
                "wrapped already", "These prompts were generated with a chat template, so they get no second one."
            )
        return record

    def _generated(self, name: str, length: int, number: int, size: int) -> Fields:
        generate, new_tokens = GENERATORS[name]
        row = generate(random.Random(f"{name}/{self.data.seed}/{length}/{number}"), size, length)
        return row | {"_id": f"{length}-{number}", "task": name, "length": length, "max_new_tokens": new_tokens}


def _official_rule(subset: str, prediction: Prediction, code_similarity: str) -> float:
    return string_match(subset, prediction.text, prediction.reference.answers, "\n")


def _official_predictions(path: Path) -> Iterator[Prediction]:
    """Their `index` is not always unique. KVCache-Factory calls their `outputs` `answers`."""
    place = None
    for place, fields in sources.read_file(path, lambda *_: None):
        if not (answers := text_list(fields, "outputs", place) or text_list(fields, "answers", place)):
            raise KVCError(f"{place}: the field 'outputs' is missing or empty. Copy it from the data.")
        yield Prediction(place, None, text_field(fields, "pred", place), Reference(answers), _official_rule)
    if place is None:
        raise KVCError(f"{path}, line 1: the file has no predictions. Fill or remove it.")


def _read(file: Found) -> PredictionSet | None:
    path = file.path
    if path.suffix.lower() not in sources.JSON_SUFFIXES:
        return None
    named, folder = _NAMED_TASK.fullmatch(path.stem), path.resolve().parent
    if named and not named[2]:
        name, subset = file.folder_name, named[1].lower()
    elif named and holds_predictions(path):
        name, subset = (file.folder / named[2]).as_posix(), named[1].lower()
    elif folder.name.lower() in _CATEGORIES and holds_predictions(path):
        name, subset, folder = (file.folder.parent / path.stem).as_posix(), folder.name.lower(), folder.parent
    else:
        return None
    subsets: Any = {subset: functools.partial(_official_predictions, path)}
    found = PredictionSet(name, BENCHMARK, LAYOUT, subsets, Ruler.summary)
    length = folder.parent.name if folder.name == "pred" else folder.name
    if length.isdecimal() and int(length) >= _SHORTEST:  # each length has records of its own, and so a table
        found.settings = {"benchmark": "RULER", "length": int(length)}
    return found


def _why_not(path: Path) -> str | None:
    if not (_NAMED_TASK.fullmatch(path.stem) or path.resolve().parent.name.lower() in _CATEGORIES):
        return None
    if path.suffix.lower() in sources.JSON_SUFFIXES:
        return "it has no field 'pred'."
    return f"only {', '.join(sources.JSON_SUFFIXES)} files are read."


FORMAT = Format("files named by a RULER task: niah_single_1.jsonl or niah_single_1/METHOD.json", _read, _why_not)
