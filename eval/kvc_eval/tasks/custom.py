"""A user's own records: a file, a folder or a set on the hub."""

import re
from collections.abc import Iterator
from pathlib import Path

from kvc import KVCError, unknown
from kvc_eval.io.files import digest
from kvc_eval.tasks import sources
from kvc_eval.tasks.prompts import TemplatePrompter, fill, split_template
from kvc_eval.tasks.records import Fields, Record
from kvc_eval.tasks.task import Setup, Task

_FIELDS = ("context", "question", "answer", "answer_prefix", "task", "max_new_tokens", "_id")
_SAME_FIELD = {"input": "question", "answers": "answer"}
_HUB_ID = re.compile(r"[\w-][\w.-]*/[\w.-]+")


class Custom(Task):
    title = "Custom data"
    reads = ("path", "name", "metric", "columns", "template", "config", "split", "revision")

    def check(self) -> None:
        super().check()
        if not self.data.path:
            raise KVCError("data=custom needs data.path: a file of records, a folder of them, or a set on the hub.")
        for name in self.data.columns.keys() - {*_FIELDS, *_SAME_FIELD}:
            raise KVCError(f"data.columns: {unknown('field', name, _FIELDS)}")
        if self.template is not None:
            if self.template.count("{context}") != 1:
                raise KVCError("data.template needs one {context}, and may have a {question} after it.")
            for slot in set(re.findall(r"\{(\w+)\}", self.template)) - {"context", "question", "input"}:
                if re.search(rf"(?<![\w}}]){{{slot}}}", self.template):  # unlike LaTeX's \\text{word}
                    raise KVCError(
                        f"data.template has {{{slot}}}, but only {{context}} and {{question}} are filled in."
                    )
            if self.config.question == "hidden":
                split_template(self.template)

    @property
    def template(self) -> str | None:
        return self.data.template and self.data.template.replace("\\n", "\n")  # as it is typed in a shell

    def rows(self, setup: Setup) -> Iterator[tuple[str, Fields]]:
        self.prompts_name = "official" if self.template is None else f"custom-{digest(self.template, 8)}"
        if self.template is not None:
            self.prompter_class = TemplatePrompter
        elif setup.chat.wrapper == "none":
            text = "As in kvpress, a line break follows each question. data.template='{context}{question}' has none."
            setup.say("line break", text)
        asks = self.template is None or "{question}" in self.template or "{input}" in self.template
        for name, rows in self._parts(setup):
            for number, (place, found) in enumerate(rows):
                fields = self._renamed(found, place)
                for needed in ("context", "question")[: 1 + asks]:
                    if needed not in fields:
                        remedy = " For records without one, set data.template={context}." * (needed == "question")
                        raise _missing(needed, found, place, f"Name it in data.columns.{needed}.{remedy}")
                if "answer" not in fields and self.data.metric:
                    raise _missing("answer", found, place, "Name it in data.columns.answer, or drop data.metric.")
                if "answer" not in fields and number == 0:
                    text = f"No column of {', '.join(list(found)[:12])} is 'answer'; data.columns.answer names it."
                    setup.say("answer column", text)
                yield place, {"question": ""} | fields | {"task": fields.get("task") or name}

    def texts(self, record: Record) -> tuple[str, str]:
        if self.template is None:
            return super().texts(record)
        return fill(self.template, record, self.config.question == "hidden")

    def _parts(self, setup: Setup) -> Iterator[tuple[str, sources.Rows]]:
        data, named = self.data, str(self.data.path)
        path = Path(named).expanduser()
        if path.exists() or not _HUB_ID.fullmatch(named) or path.parent.is_dir() or sources.has_data_suffix(path):
            self.data_name = sources.file_stem(path.resolve()) + f", {data.split}" * (data.split != "test")
            return sources.local_parts(path, data.split, setup.say)
        self.data_name = ", ".join(filter(None, [named, data.config, data.split, data.revision]))
        return iter([(data.config or path.name, sources.hub_rows(named, data.config, data.split, data.revision))])

    def _renamed(self, found: Fields, place: str) -> Fields:
        fields = {name: found[name] for name in _FIELDS if name in found}
        named = {_SAME_FIELD.get(name, name): column for name, column in self.data.columns.items()}
        for alias, name in _SAME_FIELD.items():
            if alias in found and name not in named and fields.setdefault(name, found[alias]) != found[alias]:
                raise KVCError(f"{place}: both {name!r} and {alias!r} are there. Choose one with data.columns.{name}.")
        for name, column in named.items():
            if column is None:
                fields.pop(name, None)
            elif (wanted := str(column).strip().lower()) in found:
                fields[name] = found[wanted]
            else:
                raise _missing(str(column), found, place, f"Check data.columns.{name}.")
        return fields


def _missing(column: str, found: Fields, place: str, remedy: str) -> KVCError:
    return KVCError(f"{place}: the column {column!r} is missing. Found: {', '.join(list(found)[:20])[:300]}. {remedy}")
