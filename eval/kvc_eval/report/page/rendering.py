"""Renders the pages. They work offline, have no scripts, and escape all that they are given."""

import itertools
from typing import Any

import jinja2

from kvc_eval.io import maths
from kvc_eval.report.tables.table import Table

WIDTHS = (340, 500, 700, 900, 1050, 1230)  # pixels; page.html has a rule for each
_CHARACTER, _PADDING = 7.3, 8  # pixels, for the widest of the usual fonts


def _pixels(table: Table) -> list[float]:
    label, *others = table.characters()
    return [size * _CHARACTER + _PADDING for size in (min(label, 16), *others)]


def width_class(table: Table) -> str:
    """Below that width of the page, each row of the table wraps into labelled values, so that no column is cut off."""
    needed = sum(_pixels(table))
    return next((f"from-{width}" for width in WIDTHS if needed <= width), "wrapped")


def in_parts(table: Table) -> list[Table]:
    """A table too wide for a desk's screen goes on below, with the same rows and its next columns."""
    label, *widths = _pixels(table)
    starts = [0]
    for index in range(1, len(widths)):
        if label + sum(widths[starts[-1] : index + 1]) > WIDTHS[-1]:
            starts.append(index)
    return [table.with_columns(range(a, b)) for a, b in itertools.pairwise([*starts, len(widths)])]


def _without_maths(value: Any) -> Any:
    """A macro's output is a subclass of str, which must stay as it is."""
    return maths.plain(value) if type(value) is str else value


def render_page(name: str, **values: Any) -> bytes:
    loader = jinja2.PackageLoader("kvc_eval.report.page", "")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined, finalize=_without_maths
    )
    page = environment.get_template(name).render(width_class=width_class, in_parts=in_parts, widths=WIDTHS, **values)
    return page.encode(errors="replace")
