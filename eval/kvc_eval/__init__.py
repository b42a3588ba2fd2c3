"""The harness: tasks, stored results, reports, and the `kvc` command. Names load on first use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kvc_eval.notebook.api import run
    from kvc_eval.report.dataframe import load
    from kvc_eval.running.keeping import unload
    from kvc_eval.tasks.records import Record
    from kvc_eval.tasks.task import Setup, Task

_HOMES = {
    "Record": "tasks.records",
    "Setup": "tasks.task",
    "Task": "tasks.task",
    "load": "report.dataframe",
    "run": "notebook.api",
    "unload": "running.keeping",
}

__all__ = ["report", *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "report":  # a package that can be called
        return import_module("kvc_eval.report")
    if name not in _HOMES:
        raise AttributeError(f"module 'kvc_eval' has no attribute {name!r}")
    return getattr(import_module(f"kvc_eval.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
