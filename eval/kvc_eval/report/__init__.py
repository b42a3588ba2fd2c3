"""Writes tables, figures and one page from stored results alone, as `kvc report` does.

`kvc_eval.report(results_dir, out)` returns an object that a notebook shows inline, whose `path` is the page's. The
options are that command's flags (docs/guides/reports.md), as in `only=["full", "Mine"]`. The paper's numbers are left
out unless `no_published=False`. `kvc_eval.run` has an example.
"""

import os
import sys
from importlib import import_module
from types import ModuleType
from typing import Any


class _CallablePackage(ModuleType):
    """`kvc_eval.report` is both this package and a function, in whichever order they are imported."""

    def __call__(
        self, results_dir: str | os.PathLike[str] = "results", out: str | os.PathLike[str] = "plots", **options: Any
    ) -> Any:
        return import_module("kvc_eval.notebook.showing").report(results_dir, out, **options)


sys.modules[__name__].__class__ = _CallablePackage
