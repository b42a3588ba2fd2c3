"""Renders the pages. They work offline, have no scripts, and escape all that they are given."""

from typing import Any

import jinja2

from kvc_eval.report.table import Table

WIDTHS = (340, 500, 700, 900, 1050, 1230, 1550)  # pixels; page.html has a rule for each
_CHARACTER, _PADDING = 7.3, 8  # pixels, for the widest of the usual fonts


def width_class(table: Table) -> str:
    """Below that width of the page, each row of the table wraps into labelled values, so that no column is cut off."""
    label, *others = table.characters()
    needed = sum(size * _CHARACTER + _PADDING for size in (min(label, 16), *others))
    return next((f"from-{width}" for width in WIDTHS if needed <= width), "wrapped")


def render_page(name: str, **values: Any) -> bytes:
    loader = jinja2.PackageLoader("kvc_eval.report", "")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    page = environment.get_template(name).render(width_class=width_class, widths=WIDTHS, **values)
    return page.encode(errors="replace")
