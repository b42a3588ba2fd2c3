"""The records that RULER's own scripts generate: TASK/validation.jsonl, with each prompt as one text.

TASK.jsonl serves too. A record has `input` and `outputs`. A prompt that was generated with a chat template gets no
second one.
"""

import re
from collections.abc import Collection
from pathlib import Path

from kvc import KVCError
from kvc_eval.tasks import sources
from kvc_eval.tasks.records import Fields, text_field, text_list

_NEW_TOKENS = {"niah": 128, "vt": 30, "cwe": 120, "fwe": 50, "qa": 32}
_QUESTION = re.compile(r"^(?=Question:|What )", re.MULTILINE)
_PREFIX = re.compile(r"Answer:|(?<=\?) ?(?=The )")


def task_files(folder: Path, tasks: Collection[str]) -> list[Path]:
    """Those in the tasks' folders, which may lie under `data`."""
    folders = sorted(path for path in (*folder.glob("*/"), *folder.glob("data/*/")) if path.name.lower() in tasks)
    files = [[path for path in sorted(each.iterdir()) if sources.has_data_suffix(path)] for each in folders]
    for each, found in zip(folders, files, strict=True):
        if len(found) != 1:
            raise KVCError(f"{each} has {len(found)} files of records. It needs one, such as validation.jsonl.")
    return [file for [file] in files]


def set_name(path: Path, tasks: Collection[str]) -> str:
    """The nearest name that tells one set from another, which is its length as a rule."""
    common = {*tasks, "data", "validation", "test"}
    names = map(sources.file_stem, (path.resolve(), *path.resolve().parents))
    return next(name for name in names if name.lower() not in common)


def as_record(fields: Fields, task: str, place: str) -> Fields:
    """The prompt in three parts, so that its question can be hidden. Older files end it with the answer's prefix."""
    text = text_field(fields, "input", place)
    starts = [found.start() for found in _QUESTION.finditer(text)]
    cut = starts[-1] if starts else text.rstrip().rfind("\n") + 1
    context, question = (text[:cut], text[cut:]) if cut else (text, "")
    prefix = fields.get("answer_prefix")
    if prefix is None and (found := _PREFIX.search(question)):
        question, prefix = question[: found.start()], question[found.start() :]
    if not (answers := text_list(fields, "outputs", place)):
        raise KVCError(f"{place}: the field 'outputs' is empty. Generate the file again.")
    return {
        "task": task,
        "context": context,
        "question": question,
        "answer_prefix": prefix,
        "answer": answers,
        "max_new_tokens": fields.get("max_new_tokens") or _NEW_TOKENS[task.partition("_")[0]],
    }
