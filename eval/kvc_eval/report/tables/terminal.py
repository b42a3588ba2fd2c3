"""Tables for a terminal."""

import itertools
import re
import textwrap

from kvc_eval.io.escaping import one_line
from kvc_eval.io.terminal import aligned
from kvc_eval.report.results import Results
from kvc_eval.report.tables.breakdowns import brief_tables
from kvc_eval.report.tables.scores import score_table
from kvc_eval.report.tables.table import Table

WIDTH = 100


def run_in_terminal(results: Results) -> str:
    """What `kvc run` prints at its end."""
    return "\n\n".join(map(to_terminal, [score_table(results), *brief_tables(results)]))


def to_terminal(table: Table) -> str:
    """Where it is too wide, long titles take two lines. If that is not enough, its last columns go on below."""
    body = _body(table, broken=False)
    if not _fits(body):
        body = "\n\n".join(_body(part, broken=not _fits(_body(part, broken=False))) for part in _parts(table))
    notes = [textwrap.fill(one_line(note), WIDTH) for note in table.notes]
    return "\n".join([textwrap.fill(one_line(table.source or table.title), WIDTH), body, *notes])


def _fits(text: str) -> bool:
    return max(map(len, text.splitlines())) <= WIDTH


def _parts(table: Table) -> list[Table]:
    """As few as fit, with about as many columns each. Beside very long labels, none would, so it stays whole."""
    count = len(table.columns)
    for parts in range(1, count // 3 + 1):
        cuts = [count * index // parts for index in range(parts + 1)]
        found = [table.with_columns(range(a, b)) for a, b in itertools.pairwise(cuts)]
        if all(_fits(_body(part, broken=True)) for part in found):
            return found
    return [table]


def _body(table: Table, broken: bool) -> str:
    rows = [[row.label, row.section, *(value.text for value in row.values)] for row in table.rows]
    titles = [table.label_title, "Budget", *(one_line(column.title) for column in table.columns)]
    if not broken:
        return aligned(titles, rows, text_columns=2)
    widths = [max((len(one_line(row[index])) for row in rows), default=0) for index in range(len(titles))]
    upper, lower = zip(*map(_in_two, titles, widths), strict=True)
    return aligned(upper, [lower, *rows], text_columns=2).lstrip("\n")


def _in_two(title: str, width: int) -> tuple[str, str]:
    """A title wider than its values breaks after a space or an underscore, as near its middle as can be."""
    places = [found.end() for found in re.finditer(r"[ _]", title)]
    if len(title) <= width or not places:
        return "", title
    place = min(places, key=lambda place: max(place, len(title) - place))
    return title[:place].rstrip(), title[place:]
