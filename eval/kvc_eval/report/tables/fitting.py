"""Fits a table to the pages of a two-column article, from an estimate of its size in Computer Modern.

Lengths are points. Text is set at 9 points, and never scaled below 7.
"""

import dataclasses
import itertools
import math
from dataclasses import dataclass

from kvc_eval.io.escaping import lines_with_maths, one_line
from kvc_eval.report.tables.table import Row, Table, Value

_COLUMN, _PAGE, _HEIGHT = 229, 469, 535  # of the article class, less the space around a float
_LINE, _SMALL_LINE, _CAPTION_LINE, _RULE = 11, 9.5, 12, 6
_FEWEST_LINES = 8  # of a part, however long the notes
_LABEL_CHARACTERS = 34
_WIDTHS = {" .,:;'!il[]": 2.7, "fjrt()I-": 3.7, "ABCDEFGHKLNOPQRTUVXYZw+=<>%&#@": 7.2, "MWm": 8.5, "bdhknpquvxy": 5.2}
_WIDTH_OF = {character: width for characters, width in _WIDTHS.items() for character in characters}
_DIGIT, _CODE_POINT, _BOLD = 4.63, 42, 1.15


@dataclass(frozen=True)
class Style:
    wide: bool  # it spans both columns
    scale: float
    padding: int  # on each side of a column
    upright: bool = False  # the columns' titles are turned to read upwards

    @property
    def room(self) -> int:
        return _PAGE if self.wide else _COLUMN


_STYLES = (  # the best first
    Style(False, 1, 5),
    Style(False, 1, 3),
    Style(False, 0.89, 3),
    Style(True, 1, 5),
    Style(True, 1, 3),
    Style(True, 0.89, 3),
    Style(True, 0.89, 3, upright=True),
    Style(True, 0.78, 2),
    Style(True, 0.78, 3, upright=True),
    Style(True, 0.78, 2, upright=True),
)


def label_lines(text: str) -> list[str]:
    return lines_with_maths(text, _LABEL_CHARACTERS) or [""]


def title_lines(text: str, columns: int = 1) -> list[str]:
    """A title that is long for its columns takes two lines or more."""
    words = one_line(text).split() or [""]
    width = max(10, 5 * columns, len(one_line(text)) // 2 + 3, *map(len, words))
    return lines_with_maths(text, min(width, _LABEL_CHARACTERS)) or [""]


def fitted(table: Table) -> list[tuple[Table, Style]]:
    """The table whole, or else in parts that each fit a page."""
    styles = [style for style in _STYLES if _width(table, style) <= style.room]
    if not styles and len(table.columns) > 1:
        return [part for columns in _column_parts(table) for part in fitted(columns)]
    styles = [style for style in styles if style.wide == styles[0].wide] or [_STYLES[-1]]
    for style in styles:
        if _rows_height(table.rows) <= _room_for_rows(table, style):
            return [(table, style)]
    return [(part, styles[0]) for part in _row_parts(table, _room_for_rows(table, styles[0]))]


def _column_parts(table: Table) -> list[Table]:
    """As few as fit at 8 points, of about equal width. They break between groups where that is enough."""
    count, style = len(table.columns), Style(True, 0.89, 3)
    between_groups = list(itertools.accumulate((size for _, size in table.groups()), initial=0))
    for parts in range(2, count):
        even = [round(count * index / parts) for index in range(parts + 1)]
        near = [min(between_groups, key=lambda end: abs(end - cut)) for cut in even] if table.groups() else even
        for cuts in (near, even):
            found = [table.with_columns(range(a, b)) for a, b in itertools.pairwise(cuts) if a < b]
            if all(_width(part, style) <= style.room for part in found):
                return found
    return [table.with_columns([index]) for index in range(count)]


def _row_parts(table: Table, room: float) -> list[Table]:
    """A section is broken only if it is longer than a part."""
    parts: list[list[Row]] = [[]]
    for _, rows in table.sections():
        for block in [rows] if _rows_height(rows) <= room else [[row] for row in rows]:
            if parts[-1] and _rows_height(parts[-1] + block) > room:
                parts.append([])
            parts[-1] += block
    return [dataclasses.replace(table, rows=rows) for rows in parts]


def _text_width(text: str) -> float:
    """A character that pdflatex lacks is spelt as its code point."""
    return sum(_WIDTH_OF.get(c, _DIGIT if c.isascii() or c in "–†×" else _CODE_POINT) for c in text)


def _lines_width(lines: list[str]) -> float:
    return max(map(_width_with_maths, lines))


def _width_with_maths(text: str) -> float:
    shown = one_line(text)
    return _text_width(shown if shown == text else shown.encode("ascii", "replace").decode().replace("?", "A"))


def _value_width(value: Value, marks: str) -> float:
    if value.number is None:
        return _lines_width(label_lines(value.text))
    return _text_width(value.text) * (_BOLD if value.bold else 1) + (0 if value.marks else _text_width(marks))


def _width(table: Table, style: Style) -> float:
    titles = [_LINE if style.upright else _lines_width(title_lines(column.title)) for column in table.columns]
    widths = [title + 2 * style.padding for title in titles]
    spanning = []  # each with its first column, how many it spans, and its width
    marks = table.longest_marks()
    for row in table.rows:
        spanning += [(first, size, _value_width(value, marks[first])) for first, size, value in table.spans(row)]
    firsts = itertools.accumulate((size for _, size in table.groups()), initial=0)
    for first, (name, size) in zip(firsts, table.groups(), strict=False):
        spanning.append((first, size, _lines_width(title_lines(name, size))))
    for first, size, width in sorted(spanning, key=lambda span: span[1]):  # as TeX does, it widens the last column
        widths[first + size - 1] += max(0, width + 2 * style.padding - sum(widths[first : first + size]))
    labels = max(_lines_width(label_lines(text)) for text in [table.label_title, *(row.label for row in table.rows)])
    sections = max((_width_with_maths(row.section) for row in table.rows), default=0)
    return style.scale * max(labels + sum(widths), sections)


def _rows_height(rows: list[Row]) -> float:
    height = 0.0
    for (section, _), members in itertools.groupby(rows, lambda row: (row.section, row.spanning)):
        height += _RULE + (_LINE if section else 0)
        for row in members:
            texts = [row.label, *(value.words for value in row.values if value.words)]
            height += _LINE * max(len(label_lines(text)) for text in texts)
    return height


def _room_for_rows(table: Table, style: Style) -> float:
    """Before scaling."""

    def lines(text: str, points: int) -> int:
        return math.ceil(1.06 * _width_with_maths(text) * points / 9 / style.room)  # lines end short

    around: float = _CAPTION_LINE * (1 + lines(f"Table 00: {table.title}, part 0 of 0. {table.source}.", 10))
    around += _SMALL_LINE * sum(lines(note, 8) for note in table.notes)
    if style.upright:
        head = max(_width_with_maths(column.title) for column in table.columns)
    else:
        head = _LINE * max((len(title_lines(column.title)) for column in table.columns), default=1)
    head += 2 * _RULE + max((_LINE * len(title_lines(name, size)) + _RULE for name, size in table.groups()), default=0)
    return max((_HEIGHT - around) / style.scale - head, _FEWEST_LINES * _LINE)
