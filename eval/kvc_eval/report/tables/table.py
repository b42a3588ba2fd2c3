"""A table, and its Markdown and CSV."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from kvc_eval.io import escaping

GAP, COUNTED = "–", "†"


@dataclass(frozen=True)
class Value:
    number: float | None = None
    low: float | None = None
    high: float | None = None
    records: int | None = None
    words: str | None = None  # shown in place of a number
    mark: str = ""
    fewer_records: bool = False  # than other rows of its column
    bold: bool = False
    form: str = ".2f"
    in_interval: bool | None = None  # for a difference from a published value
    p: float | None = None  # of a paired difference; adjusted, once its table is made
    counted: bool = False  # bytes that a codec's tensors have, and that the pool does not hold
    weight: float | None = None  # of its records together, where its measure pools them

    @property
    def text(self) -> str:
        if self.number is None:
            return self.words or GAP
        interval = "" if self.low is None else f" [{self.low:{self.form}}, {self.high:{self.form}}]"
        return f"{self.number:{self.form}}{interval}{self.marks}"

    @property
    def marks(self) -> str:
        star = "*" if self.fewer_records else ""
        dagger = COUNTED if self.counted else ""
        return f"{star}{dagger}{self.mark}"


@dataclass(frozen=True)
class Column:
    key: str
    title: str
    group: str = ""


@dataclass(frozen=True)
class Row:
    section: str  # the budget
    label: str
    values: list[Value]
    ranked: bool = True  # false where its section is no budget that it shares with the others
    spanning: bool = False  # it has no budget, so one value stands for all the columns of a group


@dataclass
class Table:
    name: str
    title: str
    source: str
    columns: list[Column]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)
    fits_a_page: bool = True
    label_title: str = "Method"
    comments: list[str] = field(default_factory=list)  # for its LaTeX source alone
    has_one_subset: bool = False  # so it shows no average; its CSV has that column all the same, for programs

    @property
    def has_intervals(self) -> bool:
        return any(value.low is not None for row in self.rows for value in row.values)

    def with_columns(self, places: Sequence[int]) -> "Table":
        rows = [replace(row, values=[row.values[place] for place in places]) for row in self.rows]
        return replace(self, columns=[self.columns[place] for place in places], rows=rows)

    def longest_marks(self) -> list[str]:
        """By column: what its numbers leave room for, so that their digits align."""
        rows = [row for row in self.rows if not row.spanning]
        return [max((row.values[i].marks for row in rows), key=len, default="") for i in range(len(self.columns))]

    def spans(self, row: Row) -> list[tuple[int, int, Value]]:
        """Each value to show, after its first column and the number that it spans."""
        sizes = [size for _, size in self.groups()] if row.spanning else [1] * len(self.columns)
        firsts = itertools.accumulate(sizes, initial=0)
        return [(first, size, row.values[first]) for first, size in zip(firsts, sizes, strict=False)]

    def sections(self) -> list[tuple[str, list[Row]]]:
        groups = itertools.groupby(self.rows, lambda row: (row.section, row.spanning))
        return [(section, list(rows)) for (section, _), rows in groups]

    def characters(self) -> list[int]:
        """The width of each column, the labels' first, when its title may break between words."""
        texts = [[row.label, *(value.text for value in row.values)] for row in self.rows]
        texts.append(
            [
                max(escaping.one_line(title).split() or [""], key=len)
                for title in (self.label_title, *(c.title for c in self.columns))
            ]
        )
        return [max(len(escaping.one_line(text)) for text in column) for column in zip(*texts, strict=True)]

    def groups(self) -> list[tuple[str, int]]:
        """The headings above the columns, each with its width; none if no column has one."""
        groups = [(name, len(list(columns))) for name, columns in itertools.groupby(self.columns, lambda c: c.group)]
        return groups if any(name for name, _ in groups) else []


def to_markdown(table: Table) -> str:
    escape = escaping.markdown
    lines = [[table.label_title, "Budget", *(escape(column.title) for column in table.columns)]]
    lines.append(["---", "---", *["--:"] * len(table.columns)])
    for row in table.rows:
        values = (f"**{escape(value.text)}**" if value.bold else escape(value.text) for value in row.values)
        lines.append([escape(row.label), escape(row.section), *values])
    body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return "\n\n".join([f"**{escape(table.title)}.** {escape(table.source)}.", body, *map(escape, table.notes)]) + "\n"


def _csv_parts(values: list[Value]) -> list[str]:
    """What stands beside a column's numbers. A CSV has no stars or daggers, so it has a field for each."""
    parts = ["low", "high", "records", "in_interval", "p"]
    if any(value.fewer_records for value in values):
        parts.insert(3, "fewer_records")
    if any(value.counted for value in values):
        parts.insert(0, "counted")
    return [part for part in parts if any(getattr(value, part) is not None for value in values)]


def to_csv(table: Table) -> str:
    if table.has_one_subset:
        table = table.with_columns([0, *range(len(table.columns))])
        table.columns[1] = Column("average", "")
    extras = [_csv_parts([row.values[index] for row in table.rows]) for index in range(len(table.columns))]
    header = [table.label_title.lower(), "budget"]
    for column, parts in zip(table.columns, extras, strict=True):
        header += [column.key, *(f"{column.key}_{part}" for part in parts)]
    lines = []
    for row in table.rows:
        line: list[object] = [row.label, row.section]
        for value, parts in zip(row.values, extras, strict=True):
            digits = int(value.form[-2])
            fields = [value.words if value.number is None else value.number, *(getattr(value, part) for part in parts)]
            rounded = [round(field, digits) + 0.0 if isinstance(field, float) else field for field in fields]
            line += [*rounded[:-1], f"{value.p:.2g}"] if "p" in parts and value.p is not None else rounded
        lines.append([*line, table.source])
    return escaping.csv_text([*header, "source"], lines)
