"""SCBench (Li et al. 2024, arXiv 2412.10319): several questions on one context, as turns or as separate requests."""

import ast
import dataclasses
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from kvc import KVCError, unknown
from kvc_eval.config import RunConfig
from kvc_eval.io.files import digest
from kvc_eval.tasks import sources
from kvc_eval.tasks.layout import Heading
from kvc_eval.tasks.metrics import Metric
from kvc_eval.tasks.records import Fields, Record, text_field
from kvc_eval.tasks.suites import functions, scorers, suite
from kvc_eval.tasks.suites.suite import OPTION_SLOTS, OWN_OPTIONS, Subset
from kvc_eval.tasks.suites.templates import Texts, filled, load_templates, restatement, split_after_context, table
from kvc_eval.tasks.task import Setup

_STEM = "scbench_"
_MOST_TURNS = 5
SUBSETS = {
    "scbench_kv": Subset("String retrieval", 150),
    "scbench_prefix_suffix": Subset("String retrieval", 150),
    "scbench_vt": Subset("String retrieval", 30),
    "scbench_repoqa": Subset("Semantic retrieval", 1024, packages=functions.PACKAGES),
    "scbench_qa_eng": Subset("Semantic retrieval", 40),
    "scbench_qa_chn": Subset("Semantic retrieval", 40),
    "scbench_choice_eng": Subset("Semantic retrieval", 40, ("input", *OPTION_SLOTS)),
    "scbench_many_shot": Subset("Global information", 10),
    "scbench_mf": Subset("Global information", 5),
    "scbench_summary": Subset("Global information", 200, packages=("rouge_score",)),
    "scbench_summary_with_needles": Subset("Two tasks", 800, packages=("rouge_score",)),
    "scbench_repoqa_and_kv": Subset("Two tasks", 1024, packages=functions.PACKAGES),
}
# The new tokens of each task that a turn of a mixed subset can have. Each is scored apart, as SUBSET-TASK.
_MIXED = {
    "scbench_summary_with_needles": {"scbench_summary": 800, "scbench_passkey": 15},
    "scbench_repoqa_and_kv": {"scbench_repoqa": 1024, "scbench_kv": 80},
}
_RULES: dict[str, Metric] = {  # repoqa's needs more than the answer
    "kv": scorers.has_text,
    "prefix_suffix": scorers.has_text,
    "vt": scorers.share_of_texts,
    "qa_eng": scorers.has_any_text,
    "qa_chn": scorers.character_f1,
    "choice_eng": scorers.chosen_option,
    "many_shot": scorers.has_any_text,
    "mf": scorers.first_number_cut,
    "summary": scorers.summary_rouge,
    "passkey": scorers.first_digits,
}
_READ_BY_CHARACTER = ("scbench_vt", "scbench_qa_chn", "scbench_many_shot")  # by the authors, unless it is a list
_MODES = {("visible", "reference"): "multi-turn", ("visible", "own"): "multi-turn", ("hidden", "none"): "multi-request"}

_OWN_QUESTIONS = dict.fromkeys(SUBSETS, "{input}") | {
    "scbench_repoqa": "{input}\nQuote that whole function in a fenced block.",
    "scbench_qa_eng": "{input}\nReply in a few words.",
    "scbench_qa_chn": "{input}\n请简答。",
    "scbench_choice_eng": "{input}" + OWN_OPTIONS + "\nReply with the right letter.",
}
_BUILTIN = {
    **{name: "{context}\n\n" + question for name, question in _OWN_QUESTIONS.items()},
    **{f"{name} later": question for name, question in _OWN_QUESTIONS.items()},
    "restatement": "Look for {target}.",
    "later summaries": "",
}


def _extract(code: Callable[[str], ast.Module]) -> Texts:
    """The tables for multi-request mode repeat these two, so they are not taken."""
    module = code("eval_utils.py")
    later = table(module, "multiturn_follow_up_templates_in_chat_tempate", SUBSETS)
    return {
        **table(module, "multiturn_templates", SUBSETS),
        **{f"{name} later": text for name, text in later.items()},
        "restatement": restatement(module),
        "later summaries": _summary_prefix(module),
    }


def _summary_prefix(module: ast.Module) -> str:
    """It is the one text that is added to a prompt after the chat template."""
    for node in ast.walk(module):
        match node:
            case ast.BinOp(ast.Call(ast.Attribute(attr="replace")), ast.Add(), ast.Constant(str() as prefix)):
                return prefix
    raise ValueError("the code has no prefix for later summaries")


@dataclass(frozen=True)
class FunctionTurn(Record):
    """A turn that asks for a function."""

    function: str = ""
    language: str = ""
    rivals: tuple[tuple[str, str], ...] = ()  # the name and the code of each that is asked for in its repository


class SCBench(suite.Suite):
    title = "SCBench"
    subsets = SUBSETS

    def __init__(self, config: RunConfig, source: str | None = None) -> None:
        named = [_STEM + name if _STEM + name in SUBSETS else name for name in map(str, config.subsets)]
        super().__init__(dataclasses.replace(config, subsets=named), source)

    def hub_rows(self, subset: str) -> sources.Rows:
        return sources.hub_rows(self.data.repo, subset, "test", self.data.revision)

    def rows(self, setup: Setup) -> Iterator[tuple[str, Fields]]:
        self.templates = load_templates(self.data, _BUILTIN, _extract)
        self.prompts_name = self.templates.name
        for subset, found in self.parts(setup):
            rows: Iterable[tuple[str, Fields]] = found
            rivals = {}
            if "repoqa" in subset:  # of all records, so that no score depends on `limit`
                rivals = _functions_by_repository(subset, rows := list(rows))
            for place, fields in itertools.islice(rows, self.config.limit):
                yield place, self._conversation(subset, fields, place, rivals, setup)

    def parse(self, fields: Fields, place: str, seen: Counter[str]) -> Record:
        record = super().parse(fields, place, seen)
        return FunctionTurn(**vars(record), **fields["sought"]) if "sought" in fields else record

    def score(self, record: Record, prediction: str) -> float:
        if isinstance(record, FunctionTurn):
            return functions.quotes_function(prediction, record.function, record.language, record.rivals)
        return _RULES[record.subset.removeprefix(_STEM).rpartition("-")[2]](prediction, record.answers)

    def reference(self, record: Record) -> str:
        return record.reply

    def record_hash(self, record: Record) -> str:
        if isinstance(record, FunctionTurn):
            return digest([super().record_hash(record), record.function, record.language, record.rivals])
        return super().record_hash(record)

    def heading(self, subset: str, new_tokens: int) -> Heading:
        title = subset.removeprefix(_STEM).replace("-", ": ")
        return Heading(title, SUBSETS[subset.partition("-")[0]].category, new_tokens)

    @classmethod
    def marks(cls, settings: Mapping[str, Any]) -> list[str]:
        mode = _MODES.get((settings["question"], settings.get("history", "reference")))
        return [*super().marks(settings), f"{mode} mode" if mode else "in neither of its authors' modes"]

    def _conversation(self, subset: str, fields: Fields, place: str, rivals: Mapping[str, Any], setup: Setup) -> Fields:
        needed, allowed = SUBSETS[subset].slots, ["prefix"] if subset == "scbench_mf" else []
        document, first = split_after_context(self.templates.checked(subset, ("context", *needed), allowed))
        later, apart = self.templates.checked(f"{subset} later", needed, allowed), self.config.history == "none"
        context = text_field(fields, "input" if "input" in fields and "context" not in fields else "context", place)
        turns = []
        for number, (where, task, turn) in enumerate(_turns(subset, fields, place)):
            slots, answers = self._read(task, turn, where)
            if number == 0:  # in multi-request mode, mf opens with its first input as it stands
                opening = {"prefix": slots["input"]} if apart else {}
                context = filled(document, slots | opening | {"context": context})
            worded: Fields = {
                "question": filled(later if number or apart else first, slots),
                "answer": answers,
                "reply": str(turn["answer"]),
                "task": f"{subset}-{task.removeprefix(_STEM)}" if subset in _MIXED else subset,
                "max_new_tokens": _MIXED[subset][task] if subset in _MIXED else SUBSETS[subset].new_tokens,
            }
            if subset == "scbench_summary" and number and not apart:
                worded["answer_prefix"] = self.templates.checked("later summaries")
            if task == "scbench_repoqa":
                worded["sought"] = _sought_function(fields, turn, where, rivals)
            if task in _READ_BY_CHARACTER and isinstance(turn["answer"], str) and len(turn["answer"]) > 1:
                setup.say(
                    f"whole answers of {task}",
                    f"An answer of {task} is scored as one text. Its authors' script takes each character for an "
                    "answer, so their scores differ.",
                )
            turns.append(worded)
        return {"task": subset, "context": context, "turns": turns}

    def _read(self, task: str, turn: Fields, place: str) -> tuple[dict[str, str], list[str]]:
        """What fills the template's slots, and the answers."""
        slots, answers = {"input": text_field(turn, "input", place)}, suite.answers_of(turn, "answer", place)
        if task == "scbench_choice_eng":
            options, answers = suite.choice_of(turn, place)
            slots |= options
        elif task == "scbench_mf":
            suite.require_number(answers, place)
            sought = suite.sought_number(slots["input"], "is", place)
            slots["prefix"] = filled(self.templates.checked("restatement", ["target"]), {"target": sought})
        return slots, answers


def _turns(subset: str, fields: Fields, place: str) -> Iterator[tuple[str, str, Fields]]:
    """Those that are used, each with its place and its task."""
    turns = fields.get("multi_turns")
    if not (isinstance(turns, list) and turns and all(isinstance(turn, dict) for turn in turns)):
        raise KVCError(f"{place}: 'multi_turns' must be a list of turns, each with 'input' and 'answer'. Mend it.")
    for number, turn in enumerate(turns[:_MOST_TURNS]):
        where, task = f"{place}, turn {number}", subset
        if subset in _MIXED and (task := text_field(turn, "task", where)) not in _MIXED[subset]:
            raise KVCError(f"{where}: {unknown('task', task, _MIXED[subset])}")
        yield where, task, turn


def _functions_by_repository(subset: str, rows: Iterable[tuple[str, Fields]]) -> dict[str, tuple[tuple[str, str], ...]]:
    found: dict[str, list[tuple[str, str]]] = {}
    for place, fields in rows:
        for where, task, turn in _turns(subset, fields, place):
            if task == "scbench_repoqa":
                function = text_field(turn, "name", where), text_field(turn, "answer", where)
                found.setdefault(text_field(fields, "repo", place), []).append(function)
    return {repository: tuple(dict.fromkeys(asked)) for repository, asked in found.items()}


def _sought_function(fields: Fields, turn: Fields, place: str, rivals: Mapping[str, Any]) -> Fields:
    """The fields that a FunctionTurn adds."""
    if (language := text_field(fields, "lang", place)) not in functions.FUNCTION_NODES:
        raise KVCError(f"{place}: {unknown('language', language, functions.FUNCTION_NODES)}")
    return {"function": str(turn["name"]), "language": language, "rivals": rivals[str(fields["repo"])]}
