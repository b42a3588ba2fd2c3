"""MATH-500 and AIME: short prompts, long thoughts, and answers graded by math-verify.

In `data.path`, a problem and its answer are read from any of `_COLUMNS`, or from those that `data.columns.problem` and
`data.columns.answer` name. A compressed answer reserves the memory of its budget, not of its whole length.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path

from kvc import KVCError, unknown
from kvc_eval.tasks import printed_lists, sources
from kvc_eval.tasks.columns import column_named, missing
from kvc_eval.tasks.prompts import Prompter
from kvc_eval.tasks.records import CsvField, Fields, answer_list, text_field
from kvc_eval.tasks.task import Setup, Task

_REQUEST = "\n\nWork through this one step at a time, and write your final answer inside \\boxed{}."
# By field: the columns that may hold it. The first that a record has counts.
_COLUMNS = {
    "problem": ("problem", "question", "prompt", "input"),
    "answer": ("answer", "answers", "final_answer", "expected_answer", "ground_truth"),
}
_FIELD_OF = {"context": "problem"} | {column: field for field, columns in _COLUMNS.items() for column in columns}


class Maths(Task):
    metric = "math"
    new_tokens = 32768
    long_answers = True
    prompter_class = Prompter
    reads = ("path", "name", "columns")
    hub_sets: Mapping[str, tuple[str, str, str]]  # by subset: the hub id, its split and its revision

    def check(self) -> None:
        super().check()
        if self.config.question == "hidden":
            raise KVCError(
                "A maths problem is all question, so there is nothing to hide it from. Drop question=hidden."
            )
        for name in self.data.columns.keys() - {*_FIELD_OF, "_id"}:
            raise KVCError(f"data.columns: {unknown('field', name, [*_COLUMNS, '_id'])}")
        for name in () if self.data.path else self._subsets:
            if name not in self.hub_sets:
                raise KVCError(unknown("subset", name, self.hub_sets))

    def rows(self, setup: Setup) -> Iterator[tuple[str, Fields]]:
        if self.data.path:
            path = Path(self.data.path).expanduser()
            self.data_name = f"local, {sources.file_stem(path.resolve())}"
            parts = sources.local_parts(path, "test", setup.say, [*_FIELD_OF, *map(str, self.data.columns.values())])
        else:
            self.data_name, sets = "the hub's", ((name, *self.hub_sets[name]) for name in self._subsets)
            parts = ((name, sources.hub_rows(repo, None, split, revision)) for name, repo, split, revision in sets)
        for name, rows in parts:
            for place, found in rows:
                fields = found | self._chosen(found, place)
                own = {"task": name, "context": text_field(fields, "problem", place), "question": _REQUEST}
                yield place, {"_id": fields.get("unique_id")} | fields | own | {"answer": _answers(fields, place)}

    def _chosen(self, found: Fields, place: str) -> Fields:
        """The problem, the answer, and whatever else `data.columns` names."""
        chosen = {}
        for name, column in self.data.columns.items():
            if column is not None:
                field = _FIELD_OF.get(name, name)
                chosen[field] = found[column_named(found, str(column), name, place)]
        for field in (field for field in _COLUMNS if field not in chosen):
            column = next((column for column in _COLUMNS[field] if column in found), None)
            if column is None:
                raise missing(field, found, place, f"Name it in data.columns.{field}.")
            chosen[field] = found[column]
        return chosen

    @property
    def _subsets(self) -> list[str]:
        named = list(dict.fromkeys(self.config.subsets))
        return list(self.hub_sets) if named in (["all"], ["paper"]) else named


def _answers(fields: Fields, place: str) -> list[str]:
    answer = fields["answer"]
    if isinstance(answer, CsvField) and printed_lists.may_be_one_value(answer):  # [0, 1] is an interval
        return [str(answer)]
    if not (answers := answer_list(fields, "answer", place)):
        raise KVCError(f"{place}: the answer is empty. Fill it in, or remove the record.")
    return answers


class Math500(Maths):
    title = "MATH-500"
    groupings = ("level", "subject")
    hub_sets = {"math500": ("HuggingFaceH4/MATH-500", "test", "6e4ed1a2a79af7d8630a6b768ec859cb5af4d3be")}  # noqa: RUF012


class Aime(Maths):
    title = "AIME"
    hub_sets = {  # noqa: RUF012
        "aime24": ("HuggingFaceH4/aime_2024", "train", "2fe88a2f1091d5048c0f36abc874fb997b3dd99a"),
        "aime25": ("MathArena/aime_2025", "train", "c94da77eb22bbd6439e62a323bec18493a421302"),
    }
