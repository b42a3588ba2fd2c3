"""The tasks and the formats of predictions that ship. Nothing above this folder names one."""

from collections.abc import Callable, Mapping
from typing import Any

from kvc import KVCError, unknown
from kvc_eval.config import RunConfig
from kvc_eval.io import own_code
from kvc_eval.tasks import kvpress_results, longbench_v2, ruler
from kvc_eval.tasks.custom import Custom
from kvc_eval.tasks.layout import Layout
from kvc_eval.tasks.longbench import predictions as longbench_predictions
from kvc_eval.tasks.longbench.task import LongBench
from kvc_eval.tasks.maths import Aime, Math500
from kvc_eval.tasks.needle import Needle
from kvc_eval.tasks.perplexity import Perplexity
from kvc_eval.tasks.predictions import Prediction
from kvc_eval.tasks.suites import infinitebench, scbench
from kvc_eval.tasks.task import Task

TASKS: dict[str, type[Task]] = {
    "longbench": LongBench,
    "custom": Custom,
    "ruler": ruler.Ruler,
    "needle": Needle,
    "longbench-v2": longbench_v2.LongBenchV2,
    "infinitebench": infinitebench.InfiniteBench,
    "scbench": scbench.SCBench,
    "math500": Math500,
    "aime": Aime,
    "perplexity": Perplexity,
}
FORMATS = (
    kvpress_results.FORMAT,
    ruler.FORMAT,
    longbench_v2.FORMAT,
    infinitebench.FORMAT,
    longbench_predictions.FORMAT,
)


def check_task(config: RunConfig) -> None:
    """Runs none of a user's code."""
    name = config.data.task
    if name in TASKS:
        TASKS[name](config).check()
    elif "." in name:
        own_code.require_module(name, "the task")
    else:
        raise KVCError(f"{unknown('task', name, TASKS)} Name your own as module.Class.")


def open_task(config: RunConfig) -> Task:
    name = config.data.task
    kind, source = (TASKS[name], None) if name in TASKS else own_code.load(name, "the task")
    if not (isinstance(kind, type) and issubclass(kind, Task)):
        raise KVCError(f"{name} is not a task. Derive it from kvc_eval.Task.")
    task = kind(config, source)
    for listed in ("groupings", "group_order", "heat_map"):
        if isinstance(text := getattr(task, listed), str) and text:  # it would be read letter by letter
            raise KVCError(f"{kind.__name__}.{listed} must be a list of names. Write {listed} = [{text!r}].")
    task.check()
    return task


def task_name(settings: Mapping[str, Any]) -> str:
    """A stored run that names no task is LongBench's."""
    return settings.get("task", longbench_predictions.BENCHMARK)


def stored_task(settings: Mapping[str, Any]) -> type[Task]:
    """The class that speaks for a stored run."""
    return TASKS.get(task_name(settings), Task)


def stored_rule(settings: Mapping[str, Any], score: float) -> Callable[[str, Prediction, str], float]:
    """LongBench's rows are scored again, as its code similarity can be chosen afterwards. Others keep their score."""
    return longbench_predictions.official_rule if stored_task(settings) is LongBench else lambda *_: score


def known_layout(settings: Mapping[str, Any]) -> Layout:
    """What is known without the layout that a run stores."""
    return longbench_predictions.LAYOUT if stored_task(settings) is LongBench else Layout()
