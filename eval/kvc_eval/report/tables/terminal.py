"""Tables for a terminal."""

import itertools
import math
import re
import textwrap

from kvc_eval.io.escaping import one_line
from kvc_eval.io.terminal import aligned
from kvc_eval.report.results import Results
from kvc_eval.report.tables.breakdowns import brief_tables
from kvc_eval.report.tables.scores import score_table
from kvc_eval.report.tables.table import Table

WIDTH, _WIDEST = 100, 110  # a table may take the second, if that keeps it in one part


def run_in_terminal(results: Results) -> str:
    """What `kvc run` prints at its end. Where room is short, Read MiB stays only if some row skips entries."""
    scores = score_table(results)
    if not results.has_sparse_cells and not _fitting_body(scores):
        scores = scores.with_columns([place for place, column in enumerate(scores.columns) if column.key != "read_mib"])
        scores.notes = [note for note in scores.notes if "Read MiB" not in note]
    return "\n\n".join(map(to_terminal, [scores, *brief_tables(results)]))


def to_terminal(table: Table) -> str:
    """Where it is too wide, long titles take two lines. If that is not enough, its last columns go on below."""
    notes = [textwrap.fill(one_line(note), WIDTH) for note in table.notes]
    return "\n".join([textwrap.fill(one_line(table.source or table.title), WIDTH), "\n\n".join(_parts(table)), *notes])


def _parts(table: Table) -> list[str]:
    """As few as fit, with about as many columns each. Beside very long labels, none would, so it stays whole."""
    if whole := _fitting_body(table) or _fitting_body(table, _WIDEST):
        return [whole]
    count = len(table.columns)
    for parts in range(2, count // 3 + 1):
        cuts = [count * index // parts for index in range(parts + 1)]
        bodies = [_fitting_body(table.with_columns(range(a, b))) for a, b in itertools.pairwise(cuts)]
        if all(bodies):
            return bodies
    return [_body(table, math.inf)]


def _fitting_body(table: Table, width: int = WIDTH) -> str:
    """With as few titles broken as it takes; empty if that is not enough."""
    bodies = (_body(table, overhang) for overhang in (math.inf, 3, 1, 0))
    return next((body for body in bodies if max(map(len, body.splitlines())) <= width), "")


def _body(table: Table, overhang: float) -> str:
    """A title takes two lines if it is wider than its values by more than `overhang`."""
    rows, marks = [], table.longest_marks()
    for row in table.rows:
        texts = (v.text + " " * (len(room) - len(v.marks)) for v, room in zip(row.values, marks, strict=True))
        rows.append([row.label, row.section, *texts])
    titles = [table.label_title, "Budget", *(one_line(column.title) for column in table.columns)]
    widths = [overhang + max((len(one_line(row[i])) for row in rows), default=0) for i in range(len(titles))]
    upper, lower = zip(*map(_in_two, titles, widths), strict=True)
    return aligned(upper, [lower, *rows], text_columns=2).lstrip("\n")


def _in_two(title: str, width: float) -> tuple[str, str]:
    """A title past that width breaks after a space or an underscore, as near its middle as can be."""
    places = [found.end() for found in re.finditer(r"[ _]", title)]
    if len(title) <= width or not places:
        return "", title
    place = min(places, key=lambda place: max(place, len(title) - place))
    return title[:place].rstrip(), title[place:]
