"""InfiniteBench (Zhang et al. 2024, arXiv 2402.13718), by its authors' protocol for open models."""

import ast
import dataclasses
import functools
import itertools
import re
import sys
from collections.abc import Callable, Iterator, MutableMapping
from dataclasses import dataclass
from pathlib import Path

from kvc import KVCError
from kvc_eval.io.notices import Notices
from kvc_eval.tasks import downloads, sources
from kvc_eval.tasks.layout import Heading, Layout
from kvc_eval.tasks.metrics import Metric
from kvc_eval.tasks.predictions import Format, Found, Prediction, PredictionSet
from kvc_eval.tasks.prompts import PromptRules
from kvc_eval.tasks.records import Fields, Record, Reference, text_field
from kvc_eval.tasks.suites import scorers, suite
from kvc_eval.tasks.suites.suite import OPTION_SLOTS, OWN_OPTIONS
from kvc_eval.tasks.suites.templates import Texts, filled, load_templates, restatement, split_after_context, table
from kvc_eval.tasks.task import Setup

BENCHMARK = "infinitebench"


@dataclass(frozen=True, kw_only=True)
class Subset(suite.Subset):
    rule: Metric
    records: tuple[int, ...]  # of a whole one


SUBSETS = {
    "passkey": Subset("Retrieval", 6, rule=scorers.first_digits, records=(590,)),
    "number_string": Subset("Retrieval", 12, rule=scorers.first_digits, records=(590,)),
    "kv_retrieval": Subset("Retrieval", 50, rule=scorers.has_word, records=(500,)),
    "longbook_sum_eng": Subset("Novels", 1200, (), ("rouge_score",), rule=scorers.summary_rouge, records=(103,)),
    "longbook_qa_eng": Subset("Novels", 40, rule=scorers.english_f1, records=(351,)),
    "longbook_choice_eng": Subset("Novels", 40, ("input", *OPTION_SLOTS), rule=scorers.chosen_option, records=(229,)),
    # The paper counts 175, and the published predictions have 189.
    "longbook_qa_chn": Subset("Novels", 40, rule=scorers.character_f1, records=(175, 189)),
    "longdialogue_qa_eng": Subset("Dialogue", 40, (), rule=scorers.has_word_in_capitals, records=(200,)),
    "code_debug": Subset("Code", 5, OPTION_SLOTS, rule=scorers.chosen_function, records=(394,)),
    "code_run": Subset("Code", 5, ("func_call",), rule=scorers.last_integer, records=(400,)),
    "math_calc": Subset("Maths", 30000, (), rule=scorers.leading_integers, records=(50,)),
    "math_find": Subset("Maths", 3, rule=scorers.first_number, records=(350,)),
}
LAYOUT = Layout({name: Heading(name, subset.category, subset.new_tokens) for name, subset in SUBSETS.items()})
_CHOICES, _NUMBERS = ("longbook_choice_eng", "code_debug"), ("code_run", "math_find")
_OPTIONAL_SLOTS = {"code_run": ("func",), "math_find": ("prefix",)}
_PREDICTIONS = re.compile(rf"preds_({'|'.join(SUBSETS)})", re.IGNORECASE)

_ASK = "Text:\n{context}\n\nGoing by the text alone: {input}\nBriefly:"
_BUILTIN = {
    **dict.fromkeys(["passkey", "number_string"], "Text:\n{context}\n\n{input}\nIn digits:"),
    **dict.fromkeys(["kv_retrieval", "longbook_qa_eng"], _ASK),
    "longbook_sum_eng": "Novel:\n{context}\n\nIts plot, retold on one page:",
    "longbook_choice_eng": "Novel:\n{context}\n\n{input}" + OWN_OPTIONS + "\nThe right letter:",
    "longbook_qa_chn": "小说：\n{context}\n\n问：{input}\n简答：",
    "longdialogue_qa_eng": "Screenplay:\n{context}\n\nOne speaker's name is masked above. That speaker is called",
    "code_debug": "Code:\n{context}\n\nOne of these holds a planted bug." + OWN_OPTIONS + "\nIts letter, with a stop:",
    "code_run": "Code:\n{context}\n\n>>> {func_call}\n",
    "math_calc": "Sum: {context}\n\nIts running totals, term by term:",
    "math_find": "{prefix}\n{context}\n\n{input}",
    "restatement": "Look for {target} of these.",
}


def _extract(code: Callable[[str], ast.Module]) -> Texts:
    """The set with which the authors ran open models. The others are for chat services."""
    texts = table(code("prompt.py"), "yarn_mistral_templates", SUBSETS)
    return texts | {"restatement": restatement(code("eval_utils.py"))}


class InfiniteBench(suite.Suite):
    title = "InfiniteBench"
    subsets = SUBSETS

    @property
    def rules(self) -> PromptRules:
        """The templates end in the answer's first words, and its few tokens leave no room for a chat's reply."""
        return dataclasses.replace(super().rules, wrapper="none")

    def hub_rows(self, subset: str) -> sources.Rows:
        path = downloads.fetch_file(self.data.repo, f"{subset}.jsonl", self.data.revision)
        return sources.read_file(path, lambda *_: None, suite.LONGEST_RECORD)

    def rows(self, setup: Setup) -> Iterator[tuple[str, Fields]]:
        self.templates = load_templates(self.data, _BUILTIN, _extract)
        self.prompts_name = self.templates.name
        for name, rows in self.parts(setup):
            template = self.templates.checked(name, ("context", *SUBSETS[name].slots), _OPTIONAL_SLOTS.get(name, ()))
            document, question = split_after_context(template)
            for place, fields in itertools.islice(rows, self.config.limit):
                slots, answers = self._read(name, fields, place)
                yield (
                    place,
                    {
                        "task": name,
                        "context": sys.intern(filled(document, slots)),  # a novel has many questions
                        "question": filled(question, slots),
                        "answer": answers,
                        "max_new_tokens": SUBSETS[name].new_tokens,
                    },
                )

    def score(self, record: Record, prediction: str) -> float:
        return SUBSETS[record.subset].rule(prediction, record.answers)

    def reference(self, record: Record) -> str:
        """As the template asks for it."""
        if record.subset == "math_calc":
            return f"[{', '.join(record.answers)}]"
        return record.answers[1 if record.subset in _CHOICES else 0]

    def _read(self, subset: str, fields: Fields, place: str) -> tuple[dict[str, str], list[str]]:
        """What fills the template's slots, and the answers."""
        slots, answers = {"context": text_field(fields, "context", place)}, suite.answers_of(fields, "answer", place)
        if "input" in SUBSETS[subset].slots:
            slots["input"] = text_field(fields, "input", place)
        if subset in _NUMBERS:
            suite.require_number(answers, place)
        if subset in _CHOICES:
            options, answers = suite.choice_of(fields, place)
            slots |= options
        elif subset == "math_find":
            sought = suite.sought_number(slots["input"], "of", place)
            slots["prefix"] = filled(self.templates.checked("restatement", ["target"]), {"target": sought})
        elif subset == "code_run":
            if not (call := re.search(r"(func_[0-9]+)\(-?[0-9]+\)", text_field(fields, "input", place))):
                raise KVCError(f"{place}: 'input' must name a call, such as func_1(2). Copy it from the data.")
            slots |= {"func_call": call[0], "func": call[1]}
        return slots, answers


def _official_rule(subset: str, prediction: Prediction, code_similarity: str) -> float:
    return SUBSETS[subset].rule(prediction.text, prediction.reference.answers)


def _gpt4_sums(subset: str, prediction: Prediction, code_similarity: str) -> float:
    """The script passes over the first number in a folder named gpt4, whose prompt made it repeat the first term."""
    return scorers.leading_integers(prediction.text, prediction.reference.answers, skipped=1)


def _official_predictions(path: Path, subset: str, doubts: MutableMapping[str, str]) -> Iterator[Prediction]:
    rule = _gpt4_sums if (path.resolve().parent.name, subset) == ("gpt4", "math_calc") else _official_rule
    count, whole = 0, SUBSETS[subset].records
    for place, fields in sources.read_file(path, lambda *_: None):
        text = text_field(fields, "pred" if "pred" in fields and "prediction" not in fields else "prediction", place)
        column = "label" if "label" in fields and "ground_truth" not in fields else "ground_truth"
        answers = suite.answers_of(fields, column, place)
        if subset in _NUMBERS:
            suite.require_number(answers, place)
        if subset in _CHOICES and not suite.has_letter(answers):
            raise KVCError(f"{place}: {column!r} must hold the right option's text and its letter. Add what it lacks.")
        count += 1
        yield Prediction(place, None, text, Reference(answers), rule)
    if not count:
        raise KVCError(f"{path}, line 1: the file has no predictions. Fill or remove it.")
    if count not in whole and str(path) not in doubts:
        doubts[str(path)] = (
            f"{path} has {count} rows; a whole {subset} has {' or '.join(map(str, whole))}. Its score does not compare "
            "with published ones."
        )
        Notices().say(str(path), doubts[str(path)])


def _read(file: Found) -> PredictionSet | None:
    named = _PREDICTIONS.fullmatch(file.path.stem)
    if not named or file.path.suffix.lower() not in sources.JSON_SUFFIXES:
        return None
    subset, found = named[1].lower(), PredictionSet(file.folder_name, BENCHMARK, LAYOUT)
    suite.require_scorers(subset, SUBSETS[subset].packages)
    found.subsets[subset] = functools.partial(_official_predictions, file.path, subset, found.doubts)
    return found


def _why_not(path: Path) -> str | None:
    named = _PREDICTIONS.match(path.name)
    return f"only preds_{named[1].lower()}.jsonl is read. Join a run's parts in that file." if named else None


FORMAT = Format("InfiniteBench's preds_SUBSET.jsonl", _read, _why_not)
