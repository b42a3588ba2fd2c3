"""The tables `paper-*`, which go into a paper as they are. What only the operator needs is in their comments."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from kvc_eval.report.labels import cell_order
from kvc_eval.report.measure import KL, SCORE, Measure
from kvc_eval.report.results import Results
from kvc_eval.report.statistics.analysis import MIB, Analysis
from kvc_eval.report.tables import print_notes
from kvc_eval.report.tables.breakdowns import MOST_INTERVALS, MOST_VALUES, breakdown_tables
from kvc_eval.report.tables.scores import category_table, embolden_best, measure_value, overall_value, score_table
from kvc_eval.report.tables.table import Column, Row, Table, Value

_READ = "Budget on the entries read; none are evicted"
Quantity = tuple[str, Callable[[str], Value]]  # its title, and its value for a cell


def tables_for_print(own: Analysis, fidelity: Analysis, intervals: bool) -> Iterator[Table]:
    """`own` is of the run's own measure."""
    for table in _tables(own, fidelity, intervals):
        if intervals and not table.has_intervals:
            table.comments.append("No interval is shown, as a subset has only one record or one context.")
        yield table


def _tables(own: Analysis, fidelity: Analysis, intervals: bool) -> Iterator[Table]:
    results, analyses = own.results, [analysis for analysis in (own, fidelity) if analysis.values]
    for analysis in analyses:
        measure, shown = analysis.measure, _judged(analysis, intervals)
        name, title = measure.title.lower(), _title(results, measure)
        yield _finished(_by_budget(results, [shown], measure), name, f"{title}, by budget", results, measure)
        if analysis is analyses[0]:
            table = _by_budget(results, [shown, *_sizes(results)], measure)
            title = f"{title}, and the size of the cache, by budget"
            yield _finished(table, f"{name}-and-bytes", title, results, measure, shows_bytes=True)
    if own.values:
        yield from _by_subset(own, intervals)
    for table in breakdown_tables(results, own.bootstrap if intervals else None, most_intervals=MOST_VALUES):
        measure = KL if table.name.startswith("kl-") else own.measure
        ranked = [dataclasses.replace(row, ranked=bool(row.section)) for row in table.rows]
        table = dataclasses.replace(table, rows=embolden_best(ranked, len(table.columns), measure))
        yield _finished(table, table.name, table.title, results, measure)


def sweep_table(setting: str, values: list[str], analyses: list[Analysis], intervals: bool) -> Table:
    """Of runs that differ in one setting: its values across."""
    runs, measure = [analysis.results for analysis in analyses], analyses[0].measure
    cells = {key: results for results in runs for key in results.order}
    shown = [_judged(analysis, intervals)[1] for analysis in analyses]
    rows = []
    for key in sorted(cells, key=lambda key: (cells[key].is_sparse(key), cell_order(cells[key].cells[key]))):
        found = [of(key) if key in results.cells else Value() for results, of in zip(runs, shown, strict=True)]
        label = max((results.labels[key] for results in runs if key in results.cells), key=len)  # with every mark
        rows.append(Row(cells[key].budget(key), label, found, ranked=bool(cells[key].budget(key))))
    words = print_notes.in_words(setting)
    columns = [Column(value, print_notes.without_hashes(value), words.capitalize()) for value in values]
    if len({column.title for column in columns}) < len(columns):
        columns = [dataclasses.replace(c, title=f"{c.title} ({number})") for number, c in enumerate(columns, 1)]
    table = Table("", "", "", columns, embolden_best(rows, len(columns), measure))
    return dataclasses.replace(
        table,
        name=f"paper-{measure.title.lower()}",
        title=f"{_title(runs[0], measure)}, by {words}",
        source=print_notes.source(runs),
        notes=print_notes.notes(table, runs, measure),
        comments=[comment for results in runs for comment in print_notes.provenance(results)],
    )


def published_by_budget(table: Table) -> Table:
    """From one of the paper's tables, whose last column is the average."""
    entries = [(row.label, row.section, "", row.values[-1:]) for row in table.rows]
    pivot = _pivot(entries, list(dict.fromkeys(row.section for row in table.rows if row.section)), ["Average score"])
    rows = embolden_best(pivot.rows, len(pivot.columns))
    return dataclasses.replace(
        table, name=f"paper-{table.name}", title=f"{table.title}, by budget", columns=pivot.columns, rows=rows
    )


def _finished(
    table: Table, name: str, title: str, results: Results, measure: Measure, shows_bytes: bool = False
) -> Table:
    return dataclasses.replace(
        table,
        name=f"paper-{name}",
        title=title,
        source=print_notes.source([results]),
        notes=print_notes.notes(table, [results], measure, shows_bytes),
        comments=print_notes.provenance(results),
    )


def _title(results: Results, measure: Measure) -> str:
    if measure is KL:
        return measure.summary
    return measure.axis if measure is SCORE and len(results.subsets) > 1 else measure.title


def _judged(analysis: Analysis, intervals: bool) -> Quantity:
    def of(cell: str) -> Value:
        value = overall_value(analysis.results, cell, analysis.measure)
        return _with_interval(value, analysis, cell) if intervals else value

    return analysis.measure.title, of


def _with_interval(value: Value, analysis: Analysis, cell: str, subset: str | None = None) -> Value:
    """The number stays that of the score table."""
    estimates = analysis.estimates.get(cell)
    estimate = estimates.by_subset.get(subset) if estimates and subset else analysis.average(estimates)
    if estimate is None or estimate.low is None or estimate.high is None:
        return value
    return dataclasses.replace(
        value, low=analysis.measure.shown(estimate.low), high=analysis.measure.shown(estimate.high)
    )


def _sizes(results: Results) -> list[Quantity]:
    def size(measure: str) -> Callable[[str], Value]:
        return lambda cell: measure_value(results, cell, measure, MIB, ".2f")

    held = ("Peak MiB" if results.size_measure == "peak_kv_bytes" else "KV MiB", size(results.size_measure))
    return [held, ("Read MiB", size("read_bytes"))] if results.has_sparse_cells else [held]


def _by_budget(results: Results, quantities: list[Quantity], measure: Measure) -> Table:
    """The first quantity is ranked."""

    def place(cell: str) -> tuple[object, ...]:
        info = results.cells[cell]
        return results.is_sparse(cell), bool(info.budget), cell != results.full, *cell_order(info)[3:]

    entries = []
    for cell in sorted(results.order, key=place):
        section = _READ if results.is_sparse(cell) else ""
        entries.append((results.labels[cell], results.cells[cell].budget, section, [of(cell) for _, of in quantities]))
    in_order = sorted(results.cells.values(), key=cell_order)
    budgets = list(dict.fromkeys(cell.budget for cell in in_order if cell.budget))
    table = _pivot(entries, budgets, [title for title, _ in quantities])
    return dataclasses.replace(table, rows=embolden_best(table.rows, len(budgets), measure))


def _pivot(entries: Sequence[tuple[str, str, str, list[Value]]], budgets: list[str], titles: list[str]) -> Table:
    """Each entry is a label, a budget, a section, and a value for each of `titles`."""
    if len(budgets) < 2:  # under a lone budget's column, a row without one would seem to have it
        rows = [
            Row(f"{budget} read" if section else budget, label, values, ranked=bool(budget))
            for label, budget, section, values in entries
        ]
        return Table("", "", "", [Column(title, title) for title in titles], rows)
    rows, seen = [], Counter[tuple[str, str, str]]()
    by_row: dict[tuple[str, str, int], dict[str, list[Value]]] = {}
    for label, budget, section, values in entries:
        if budget:
            seen[section, label, budget] += 1  # two cells of one name keep a row each
            by_row.setdefault((section, label, seen[section, label, budget]), {})[budget] = values
        else:
            rows.append(Row("", label, [value for value in values for _ in budgets], ranked=False, spanning=True))
    for (section, label, _), found in by_row.items():
        values = [found[b][index] if b in found else Value() for index in range(len(titles)) for b in budgets]
        rows.append(Row(section, label, values))
    columns = [Column(budget, _budget_title(budget), title) for title in titles for budget in budgets]
    return Table("", "", "", columns, rows)


def _budget_title(budget: str) -> str:
    return re.sub(r"x$", "\N{MULTIPLICATION SIGN}", budget)


def _by_subset(analysis: Analysis, intervals: bool) -> Iterator[Table]:
    """Beside many subsets, only the average has room for its interval."""
    results, measure = analysis.results, analysis.measure
    count, scores = len(results.subsets), score_table(results)
    scores = scores.with_columns(range(count + 1 if count > 1 else 1))
    for name, table in (("subsets", scores), ("categories", category_table(scores, measure))):
        if table is None:
            continue
        rows = []
        for cell, row in zip(results.order, table.rows, strict=True):
            values = list(row.values)
            if intervals and table is scores and count <= MOST_INTERVALS:
                values[:count] = [
                    _with_interval(v, analysis, cell, s) for v, s in zip(values, results.subsets, strict=False)
                ]
            if intervals:
                values[-1] = _with_interval(values[-1], analysis, cell)
            rows.append(dataclasses.replace(row, values=values))
        title = f"{measure.plural} by {'subset' if table is scores else 'category'}"
        yield _finished(dataclasses.replace(table, rows=rows), name, title, results, measure)
