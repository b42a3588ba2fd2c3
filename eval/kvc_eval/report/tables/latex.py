"""Tables as LaTeX. They need booktabs and graphicx."""

import dataclasses
import itertools
import re

from kvc_eval.io.escaping import latex, latex_comment
from kvc_eval.report.tables.fitting import Style, fitted, label_lines, title_lines
from kvc_eval.report.tables.table import Row, Table, Value

_END = r" \\"


def to_latex(table: Table, folder: str = "") -> str:
    """A float, or several for a table that no page holds. `folder` goes into its label."""
    label = re.sub(r"[^A-Za-z0-9:.-]+", "-", ":".join(filter(None, ["tab", folder, table.name])))
    parts, lines = fitted(table), [latex_comment(comment) for comment in table.comments]
    for number, (part, style) in enumerate(parts, 1):
        if len(parts) > 1:
            notes = ["The notes stand under the last part."] if part.notes and number < len(parts) else part.notes
            part = dataclasses.replace(part, title=f"{part.title}, part {number} of {len(parts)}", notes=notes)
        lines += _float(part, style, label if number == 1 else f"{label}:{number}")
    return "\n".join([*lines, ""])


def _float(table: Table, style: Style, label: str) -> list[str]:
    environment = "table*" if style.wide else "table"
    return [
        rf"\begin{{{environment}}}[!tp]\centering\small",
        rf"\caption{{{latex(table.title)}. {latex(table.source)}.}}\label{{{label}}}\smallskip",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{% for a page with less room than article's",
        rf"\scalebox{{{style.scale:g}}}{{\setlength{{\tabcolsep}}{{{style.padding}pt}}%",
        rf"\begin{{tabular}}[b]{{@{{}}l{'r' * len(table.columns)}@{{}}}}",
        r"\toprule",
        *_head(table, style),
        *_body(table),
        r"\bottomrule",
        r"\end{tabular}}}",
        r"\par\smallskip\raggedright\footnotesize",
        *(rf"{latex(note)}\par" for note in table.notes),
        rf"\end{{{environment}}}",
    ]


def _head(table: Table, style: Style) -> list[str]:
    lines = []
    if groups := table.groups():
        names = (
            rf" & \multicolumn{{{size}}}{{c}}{{{_stack(title_lines(name, size), 'b', 'c')}}}" for name, size in groups
        )
        ends = list(itertools.accumulate((size for _, size in groups), initial=1))
        lines.append("".join(names) + _END)
        lines += [rf"\cmidrule(lr){{{ends[i] + 1}-{ends[i + 1]}}}" for i, (name, _) in enumerate(groups) if name]
    if style.upright:
        titles = [rf"\rotatebox{{90}}{{{latex(column.title)}}}" for column in table.columns]
    else:
        titles = [_stack(title_lines(column.title), "b", "r") for column in table.columns]
    return [*lines, " & ".join([latex(table.label_title), *titles]) + _END]


def _body(table: Table) -> list[str]:
    lines, marks = [], table.longest_marks()
    for section, rows in table.sections():
        lines.append(r"\midrule")
        if section:
            lines.append(rf"\multicolumn{{{len(table.columns) + 1}}}{{c}}{{\emph{{{latex(section)}}}}}{_END}")
        lines += [_row(table, row, marks) for row in rows]
    return lines


def _row(table: Table, row: Row, marks: list[str]) -> str:
    entries = [_stack(label_lines(row.label), "t", "l")]
    for first, size, value in table.spans(row):
        entry = _value(value)
        if size > 1:
            entry = rf"\multicolumn{{{size}}}{{c}}{{{entry}}}"
        elif len(value.marks) < len(marks[first]):
            lacking = "".join(mark for mark in marks[first] if mark not in value.marks)
            entry += rf"\phantom{{{latex(lacking)}}}"
        entries.append(entry)
    return " & ".join(entries) + _END


def _value(value: Value) -> str:
    if value.number is None:
        return _stack(label_lines(value.text), "t", "r")
    number, space, interval = value.text.partition(" ") if value.low is not None else (value.text, "", "")
    return rf"\textbf{{{latex(number)}}}{space}{latex(interval)}" if value.bold else latex(value.text)


def _stack(lines: list[str], baseline: str, alignment: str) -> str:
    if len(lines) == 1:
        return latex(lines[0])
    return rf"\begin{{tabular}}[{baseline}]{{@{{}}{alignment}@{{}}}}{_END.join(map(latex, lines))}\end{{tabular}}"


def latex_document(paths: list[str]) -> str:
    head = [r"\documentclass[twocolumn]{article}", r"\usepackage{booktabs,graphicx}", r"\begin{document}"]
    return "\n".join([*head, *(rf"\input{{{path}}}\clearpage" for path in paths), r"\end{document}", ""])
