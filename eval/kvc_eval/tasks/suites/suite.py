"""What the two benchmarks share as tasks: subsets with a rule each, a file each, and fetched templates."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from kvc import KVCError, unknown
from kvc_eval.tasks import sources
from kvc_eval.tasks.layout import Heading
from kvc_eval.tasks.prompts import Prompter
from kvc_eval.tasks.records import Fields, answer_list, text_list
from kvc_eval.tasks.suites.scorers import LETTERS
from kvc_eval.tasks.task import Setup, Task

LONGEST_RECORD = 64_000_000  # characters: some of the novels have millions, and JSON may escape each
OPTION_SLOTS = tuple(f"OPTION_{letter}" for letter in LETTERS)
OWN_OPTIONS = "".join(f"\n{letter}) {{{slot}}}" for letter, slot in zip(LETTERS, OPTION_SLOTS, strict=True))


@dataclass(frozen=True)
class Subset:
    category: str
    new_tokens: int
    slots: Sequence[str] = ("input",)  # those that carry the question
    packages: Sequence[str] = ()  # that its scorer imports


def require_scorers(subset: str, packages: Iterable[str]) -> None:
    if missing := [name for name in packages if find_spec(name) is None]:
        raise KVCError(
            f"Scoring {subset} needs {', '.join(missing)}. Install the extra: pip install '.[scorers]' in a clone. "
            "Or leave that subset out."
        )


class Suite(Task):
    prompter_class = Prompter
    reads = ("path", "name", "prompts", "repo", "revision", "prompts_url", "prompts_sha256")
    subsets: Mapping[str, Subset]

    def hub_rows(self, subset: str) -> sources.Rows:
        raise NotImplementedError

    def check(self) -> None:
        for name in self._chosen():
            require_scorers(name, () if self.scores_likelihood else self.subsets[name].packages)

    def parts(self, setup: Setup) -> Iterator[tuple[str, sources.Rows]]:
        """Each chosen subset, with its rows as its authors saved them."""
        self.data_name = "local" if self.data.path else self.data.repo
        chosen = self._chosen()
        if self.data.path and not self._named and len(chosen) < len(self.subsets):
            absent = ", ".join(name for name in self.subsets if name not in chosen)
            setup.say("absent subsets", f"{self.data.path} has no records of {absent}.")
        for name, paths in chosen.items():
            rows = (row for path in paths for row in sources.read_file(path, setup.say, LONGEST_RECORD))
            yield name, rows if paths else self.hub_rows(name)

    def heading(self, subset: str, new_tokens: int) -> Heading:
        return Heading(subset, self.subsets[subset].category, new_tokens)

    @classmethod
    def marks(cls, settings: Mapping[str, Any]) -> list[str]:
        marks = super().marks(settings)
        return marks if settings["prompts"] == "official" else [*marks, "not comparable"]

    @property
    def _named(self) -> list[str]:
        named = list(map(str, self.config.subsets))
        return [] if named in (["all"], ["paper"]) else named

    def _chosen(self) -> dict[str, list[Path]]:
        """The subsets to run, in the benchmark's order, each with its local files."""
        for name in (name for name in self._named if name not in self.subsets):
            raise KVCError(unknown("subset", name, self.subsets))
        wanted = [name for name in self.subsets if name in (self._named or self.subsets)]
        if not self.data.path:
            return {name: [] for name in wanted}
        path = Path(self.data.path).expanduser()
        if not path.exists():
            raise KVCError(f"data.path {path} does not exist. Name a folder of {self.title}'s files, or one of them.")
        found = {name: files for name in wanted if (files := _files_of(name, path))}
        for name in (name for name in wanted if name not in found and (self._named or not found)):
            raise KVCError(f"{path} has no records of {name}. They belong in a file such as {name}.jsonl.")
        return found


def _files_of(subset: str, path: Path) -> list[Path]:
    """SUBSET.jsonl or the like, perhaps under data/, or else the test split's files in a folder SUBSET."""
    if path.is_file():
        in_own_folder = path.resolve().parent.name == subset and sources.file_stem(path) == "test"
        return [path] if in_own_folder or sources.file_stem(path) == subset else []
    own_folder = path if path.resolve().name == subset else path / subset
    for folder, stem in ((path, subset), (path / "data", subset), (own_folder, "test")):
        files = [file for file in sorted(folder.glob(f"{stem}*")) if sources.file_stem(file) == stem]
        files = list(filter(sources.has_data_suffix, files))
        if len({"".join(file.suffixes) for file in files}) > 1:
            raise KVCError(f"{files[0]} and {files[-1]} would be one subset. Keep one, or name one in data.path.")
        if files:
            return files
    return []


def answers_of(fields: Fields, name: str, place: str) -> list[str]:
    """math_calc's integers may lie in a list within a list."""
    match fields.get(name):
        case [list() as inner]:
            fields = {name: inner}
    if not (answers := answer_list(fields, name, place)):
        raise KVCError(f"{place}: the field {name!r} is missing or empty. Copy it from the data.")
    return answers


def require_number(answers: Sequence[str], place: str) -> None:
    try:
        if math.isfinite(float(answers[0])):
            return
    except ValueError:
        pass
    raise KVCError(f"{place}: the answer must be a number, not {answers[0][:40]!r}. Copy it from the data.")


def choice_of(fields: Fields, place: str) -> tuple[dict[str, str], list[str]]:
    """The options by their slots, and the right one's text and letter."""
    options, answers = text_list(fields, "options", place) or [], answers_of(fields, "answer", place)
    if len(options) != len(LETTERS):
        raise KVCError(f"{place}: 'options' must hold four texts, not {len(options)}. Copy it from the data.")
    if not has_letter(answers):
        if len(answers) > 1 or answers[0] not in options:
            raise KVCError(f"{place}: the answer must be the text of one of the options. Copy it from the data.")
        answers = [answers[0], LETTERS[options.index(answers[0])]]
    return dict(zip(OPTION_SLOTS, options, strict=True)), answers


def has_letter(answers: Sequence[str]) -> bool:
    return len(answers) == 2 and answers[1] in tuple(LETTERS)


def sought_number(question: str, last_word: str, place: str) -> str:
    """The words with which a question names the number that it asks for, up to `last_word`."""
    if not (found := re.search(rf"(The .+) {last_word}", question)):
        raise KVCError(f"{place}: 'input' must name what it seeks as 'The ... {last_word}'. Copy it from the data.")
    return found[1].lower()
