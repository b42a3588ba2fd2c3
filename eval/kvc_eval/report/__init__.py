"""Tables, figures and one page, from stored results alone.

`kvc_eval.report(results_dir, out)` writes them as `kvc report` does, and returns what a notebook shows inline. Its
other arguments are that command's flags, as in `only=["full", "Mine"]`. The paper's numbers are left out unless
`no_published=False`.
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
