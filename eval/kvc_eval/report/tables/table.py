"""A table, and the formats that it is written in."""

import itertools
import re
import textwrap
from dataclasses import dataclass, field

from kvc_eval.io import escaping
from kvc_eval.io.terminal import aligned

GAP, COUNTED = "–", "†"
_COLUMN_CHARACTERS = 56  # in one column of a two-column page
_BREAK = r"\\"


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
        star = "*" if self.fewer_records else ""
        dagger = COUNTED if self.counted else ""
        return f"{self.number:{self.form}}{interval}{star}{dagger}{self.mark}"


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

    def sections(self) -> list[tuple[str, list[Row]]]:
        return [(section, list(rows)) for section, rows in itertools.groupby(self.rows, lambda row: row.section)]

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


def to_terminal(table: Table) -> str:
    rows = [[row.label, row.section, *(value.text for value in row.values)] for row in table.rows]
    body = aligned([table.label_title, "Budget", *(column.title for column in table.columns)], rows, text_columns=2)
    notes = [textwrap.fill(escaping.one_line(note), 120) for note in table.notes]
    return "\n".join([textwrap.fill(escaping.one_line(table.source or table.title), 120), body, *notes])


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


def to_latex(table: Table, folder: str = "") -> str:
    """Needs booktabs and graphicx. A wide table spans both columns of a page, and one that does not fit is scaled."""
    environment = "table*" if sum(size + 2 for size in table.characters()) > _COLUMN_CHARACTERS else "table"
    label = re.sub(r"[^A-Za-z0-9:.-]+", "-", ":".join(filter(None, ["tab", folder, table.name])))
    escape, width = escaping.latex, len(table.columns) + 1
    lines = [rf"\begin{{tabular}}{{l{'r' * len(table.columns)}}}", r"\toprule"]
    if groups := table.groups():
        ends = list(itertools.accumulate((size for _, size in groups), initial=1))
        lines.append("".join(rf" & \multicolumn{{{size}}}{{c}}{{{escape(name)}}}" for name, size in groups) + r" \\")
        lines += [rf"\cmidrule(lr){{{ends[i] + 1}-{ends[i + 1]}}}" for i, (name, _) in enumerate(groups) if name]
    lines.append(" & ".join([table.label_title, *(_heading(column.title) for column in table.columns)]) + r" \\")
    for section, rows in table.sections():
        lines.append(r"\midrule")
        if section:
            lines.append(rf"\multicolumn{{{width}}}{{c}}{{{escape(section)}}} \\")
        for row in rows:
            values = (rf"\textbf{{{escape(value.text)}}}" if value.bold else escape(value.text) for value in row.values)
            lines.append(" & ".join([escape(row.label), *values]) + r" \\")
    lines += [r"\bottomrule", r"\end{tabular}"]
    return "\n".join(
        [
            rf"\begin{{{environment}}}[tp]\centering\small",
            rf"\caption{{{escape(table.title)}. {escape(table.source)}.}}\label{{{label}}}\smallskip",
            r"\resizebox{!}{\ifdim\height>0.68\textheight 0.68\textheight\else\height\fi}{%",
            r"\resizebox*{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{\setlength{\tabcolsep}{3pt}%",
            "\n".join(lines).replace(r"\begin{tabular}", r"\begin{tabular}[b]", 1) + "}}",
            r"\par\smallskip\raggedright\footnotesize",
            *(rf"{escape(note)}\par" for note in table.notes),
            rf"\end{{{environment}}}",
            "",
        ]
    )


def _heading(title: str) -> str:
    """A long one takes two lines."""
    lines = textwrap.wrap(escaping.one_line(title), max(9, len(title) // 2 + 3), break_long_words=False)
    return rf"\shortstack[r]{{{_BREAK.join(map(escaping.latex, lines))}}}" if len(lines) > 1 else escaping.latex(title)


def latex_document(paths: list[str]) -> str:
    packages = [r"\usepackage[margin=15mm]{geometry}", r"\usepackage{booktabs,graphicx}"]
    inputs = [rf"\input{{{path}}}\clearpage" for path in paths]
    return "\n".join(
        [r"\documentclass[a4paper]{article}", *packages, r"\begin{document}", *inputs, r"\end{document}", ""]
    )
