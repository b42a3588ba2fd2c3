"""LongBench v2 (Bai et al. 2024, arXiv 2412.15204), by its official protocol without chain of thought."""

import functools
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from kvc import KVCError
from kvc_eval.io.files import digest
from kvc_eval.io.notices import Notices
from kvc_eval.tasks import downloads, sources
from kvc_eval.tasks.layout import Heading, Layout
from kvc_eval.tasks.predictions import Format, Found, Prediction, PredictionSet, Scored, Summary
from kvc_eval.tasks.prompts import Prompter
from kvc_eval.tasks.records import Fields, Record, Reference, record_id, text_field
from kvc_eval.tasks.task import Setup, Task

BENCHMARK = "longbench-v2"
GROUPINGS, _GROUP_ORDER = ("difficulty", "length"), ("easy", "hard", "short", "medium", "long")
LAYOUT = Layout({BENCHMARK: Heading("Overall")}, GROUPINGS, _GROUP_ORDER)
_WHOLE = 503
_LONGEST_RECORD = 64_000_000  # characters: some of its contexts are whole repositories
_SLOTS = ("$DOC$", "$Q$", "$C_A$", "$C_B$", "$C_C$", "$C_D$")
_ASKED = ("question", "choice_a", "choice_b", "choice_c", "choice_d")
_BUILTIN = (
    "Document:\n$DOC$\n\nChoose from the document alone. $Q$\n(A) $C_A$\n(B) $C_B$\n(C) $C_C$\n(D) $C_D$\n\n"
    "Reply with the words: The correct answer is (X), with your letter for X."
)


def chosen_letter(response: str) -> str | None:
    text = response.replace("*", "")
    found = re.search(r"The correct answer is \(([A-D])\)", text) or re.search(r"The correct answer is ([A-D])", text)
    return found[1] if found else None


class LongBenchV2(Task):
    title = "LongBench v2"
    new_tokens = 128
    groupings, group_order = (*GROUPINGS, "domain"), _GROUP_ORDER
    prompter_class = Prompter
    reads = ("path", "name", "prompts", "repo", "revision", "prompts_url", "prompts_sha256")

    def rows(self, setup: Setup) -> Iterator[tuple[str, Fields]]:
        data = self.data
        self.template = self._load_template()
        self.data_name = "local" if data.path else data.repo
        path = (
            Path(data.path).expanduser() if data.path else downloads.fetch_file(data.repo, "data.json", data.revision)
        )
        for place, fields in sources.read_file(
            path / "data.json" if path.is_dir() else path, setup.say, _LONGEST_RECORD
        ):
            asked = json.dumps([text_field(fields, name, place).strip() for name in _ASKED])
            if text_field(fields, "answer", place) not in tuple("ABCD"):
                raise KVCError(f"{place}: the answer must be one of A, B, C and D. Copy it from the data.")
            yield (
                place,
                fields
                | {"task": BENCHMARK, "context": text_field(fields, "context", place).strip(), "question": asked},
            )

    def texts(self, record: Record) -> tuple[str, str]:
        """Slots are replaced in turn, as the official script does. The question begins with the line that holds it."""
        cut = max(self.template.rfind("\n", 0, self.template.index("$Q$")), self.template.index("$DOC$") + len("$DOC$"))
        document, question = self.template[:cut], self.template[cut:]
        for slot, text in zip(_SLOTS, [record.context, *json.loads(record.input)], strict=True):
            document, question = document.replace(slot, text), question.replace(slot, text)
        return document, question

    def score(self, record: Record, prediction: str) -> float:
        return float(chosen_letter(prediction) == record.answers[0])

    def heading(self, subset: str, new_tokens: int) -> Heading:
        return Heading("Overall", "", new_tokens)

    @classmethod
    def marks(cls, settings: Mapping[str, Any]) -> list[str]:
        marks = super().marks(settings)
        return marks if settings["prompts"] == "official" else [*marks, "not comparable"]

    @staticmethod
    def summary(scored: Scored) -> Summary:
        [pairs] = scored.values()
        groups = {"Overall": pairs} | {
            name.title(): [pair for pair in pairs if name in pair[0].groups.values()] for name in _GROUP_ORDER
        }
        rights = {name: [score for _, score in members] for name, members in groups.items() if members}
        return {name: (round(100 * sum(scores) / len(scores), 1), len(scores)) for name, scores in rights.items()}

    def _load_template(self) -> str:
        if self.data.prompts == "builtin":
            self.prompts_name = "builtin"
            return _BUILTIN
        path = downloads.prompts_file(self.data)
        template = path.read_text(encoding="utf-8-sig", errors="replace")
        if missing := [slot for slot in _SLOTS if slot not in template]:
            raise KVCError(f"The template {path} has no {missing[0]}. It needs {', '.join(_SLOTS)}.")
        official = downloads.file_sha256(path) == self.data.prompts_sha256
        self.prompts_name = "official" if official else f"custom-{digest(template, 8)}"
        return template


def groups_of(fields: Fields, place: str) -> dict[str, str]:
    return {name: text_field(fields, name, place).lower() for name in GROUPINGS}


def _official_rule(subset: str, prediction: Prediction, code_similarity: str) -> float:
    return float(chosen_letter(prediction.text) == prediction.reference.answers[0])


def _official_predictions(path: Path, doubts: Any) -> Iterator[Prediction]:
    seen: dict[str, str] = {}
    for place, fields in sources.read_file(path, lambda *_: None, _LONGEST_RECORD):
        if (earlier := seen.setdefault(name := record_id(fields) or place, place)) != place:
            raise KVCError(f"{place}: the _id {name!r} already stands at {earlier}. Keep one.")
        text, reference = text_field(fields, "response", place), Reference([text_field(fields, "answer", place)])
        yield Prediction(place, record_id(fields), text, reference, _official_rule, groups_of(fields, place))
    if len(seen) != _WHOLE and str(path) not in doubts:
        doubts[str(path)] = (
            f"{path} has {len(seen)} rows; the whole benchmark has {_WHOLE}. Its harness omits empty responses."
        )
        Notices().say(str(path), doubts[str(path)])


def _read(file: Found) -> PredictionSet | None:
    if file.path.suffix.lower() not in sources.JSON_SUFFIXES:
        return None
    try:
        _, first = next(sources.read_file(file.path, lambda *_: None), ("", {}))
    except KVCError:  # it may be another format's, which will say what is wrong with it
        return None
    if not {"response", "answer", "difficulty"} <= first.keys():
        return None
    found = PredictionSet((file.folder / file.path.stem).as_posix(), BENCHMARK, LAYOUT, summary=LongBenchV2.summary)
    found.subsets[BENCHMARK] = functools.partial(_official_predictions, file.path, found.doubts)
    return found


FORMAT = Format("LongBench v2's MODEL.jsonl", _read)
