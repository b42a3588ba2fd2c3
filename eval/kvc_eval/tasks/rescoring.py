"""Brings rows that were stored under earlier scoring rules up to today's, as they are read. No file changes."""

import re
from collections.abc import Mapping
from typing import Any

from kvc_eval.tasks import longbench_v2, ruler
from kvc_eval.tasks.catalogue import TASKS, stored_task, task_name
from kvc_eval.tasks.longbench.metrics import score_prediction
from kvc_eval.tasks.longbench.task import LongBench
from kvc_eval.tasks.metrics import METRICS, english_words
from kvc_eval.tasks.thoughts import marks_in, split_thoughts

Row = dict[str, Any]

SCORING_VERSION = 2  # a manifest or a cached run that states none has 1
CORRECTED_NOTE = "{} scores of an earlier release were corrected from their stored predictions."
OUTDATED_NOTE = (
    "{} scores follow an earlier release's rules, which have since been corrected, and may be wrong. They cannot be "
    "scored again, for want of their predictions or their metric. Run them again in another results_dir."
)
_PLAIN = re.compile(r"[\w.,'-]+(?: [\w.,'-]+){0,100}", re.ASCII)


def may_be_outdated(settings: Mapping[str, Any]) -> bool:
    """Whether version 1 could score a run with these settings otherwise than today's does."""
    return bool(settings.get("thinking")) or settings.get("metric") in METRICS or _may_call_a_metric(settings)


def rescored(settings: Mapping[str, Any], subset: str, row: Row) -> Row:
    """A row of version 1. It gains `stored_score` if its score changes, and `outdated` if that cannot be known."""
    if row["score"] is None or not may_be_outdated(settings):
        return row
    if row.get("thoughts") == "" and marks_in(row["pred"]):
        thoughts, answer, ended = split_thoughts(row["pred"])
        row = row | {"pred": answer, "thoughts": thoughts, "thoughts_ended": ended}
    elif not _rule_changed(settings, row):
        return row
    score = _score(settings, subset, row)
    if score is None:
        return row | {"outdated": True}
    return row if score == row["score"] else row | {"score": score, "stored_score": row["score"]}


def _may_call_a_metric(settings: Mapping[str, Any]) -> bool:
    """An outside task with a `score` of its own can still use the one that it inherits."""
    return task_name(settings) not in TASKS and "metric" not in settings


def _rule_changed(settings: Mapping[str, Any], row: Row) -> bool:
    metric, answers = settings.get("metric"), row["answers"]
    if metric in ("choice", "math"):
        return True
    if metric in METRICS or _may_call_a_metric(settings):  # plain English words score as they did
        return not (all(map(_PLAIN.fullmatch, [row["pred"].strip(), *answers])) and all(map(english_words, answers)))
    return False


def _score(settings: Mapping[str, Any], subset: str, row: Row) -> float | None:
    """None where the rule is a user's code, which reading never runs."""
    task, prediction, answers = stored_task(settings), row["pred"], row["answers"]
    if settings.get("metric") in METRICS:
        return METRICS[settings["metric"]](prediction, answers)
    if task is LongBench:
        return score_prediction(subset, prediction, answers, row["all_classes"], settings["code_similarity"])
    if task is ruler.Ruler:
        return ruler.string_match(subset, prediction, answers)
    if task is longbench_v2.LongBenchV2:
        return float(longbench_v2.chosen_letter(prediction) == answers[0])
    return None
