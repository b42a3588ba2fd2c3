"""What `kvc_eval.report` does. It imports no torch."""

import html
import inspect
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kvc import KVCError, unknown
from kvc_eval.commands import report as report_command
from kvc_eval.io.messages import file_errors


@dataclass(frozen=True)
class Report:
    """A written report, which a notebook shows inline."""

    path: Path
    """Its index.html. The tables and figures are beside it."""

    def __fspath__(self) -> str:
        return str(self.path)

    def _repr_html_(self) -> str:
        """The page's rules are nested in one of their own, so that they leave the notebook's look alone."""
        found = re.search(r"<style>(.*?)</style>.*?<body>(.*)</body>", self.path.read_text("utf-8"), re.DOTALL)
        assert found
        style = found[1].replace("\nbody {", "\n& {", 1)
        note = f'<p class="note">Written to {html.escape(str(self.path))}</p>'
        classes = "kvc-report tex2jax_ignore mathjax_ignore"  # a dollar sign in a prediction is a dollar sign
        return f'<style>.kvc-report {{{style}}}</style><div class="{classes}">{found[2]}{note}</div>'


def report(results_dir: str | os.PathLike[str], out: str | os.PathLike[str], **options: Any) -> Report:
    known = list(inspect.signature(report_command.report).parameters)[2:]
    for name in options.keys() - known:
        raise KVCError(unknown("option", name, known))
    if not all(isinstance(folder, str | os.PathLike) for folder in (results_dir, out)):
        raise KVCError("The report is drawn from stored results. Pass their folder, as in kvc_eval.report('results').")
    with file_errors():
        report_command.report(Path(results_dir), Path(out), **_as_flags(options))
    return Report(Path(out).expanduser().resolve() / "index.html")


def _as_flags(options: dict[str, Any]) -> dict[str, Any]:
    """One pattern or one pair needs no list, and labels may be a dict."""
    flags: dict[str, Any] = {"no_published": True, **options}
    for name in ("label", "math_label"):
        if isinstance(flags.get(name), dict):
            flags[name] = [f"{old}={new}" for old, new in flags[name].items()]
    for name in ("only", "label", "math_label"):
        given = flags.get(name, ())
        flags[name] = list(map(str, given)) if isinstance(given, list | tuple) else [str(given)]
    pairs = flags.get("compare", ())
    if pairs and all(isinstance(name, str) for name in pairs):
        pairs = [pairs]
    if any(isinstance(pair, str) or len(pair) != 2 for pair in pairs):
        raise KVCError("compare takes pairs of cells, as in compare=[('Mine@128', 'snapkv@128')].")
    return flags | {"compare": [list(pair) for pair in pairs]}
