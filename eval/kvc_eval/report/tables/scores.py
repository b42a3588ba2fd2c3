"""The tables of a measured or imported run."""

import dataclasses
import statistics
from collections.abc import Iterator

import pandas as pd

from kvc_eval.io.messages import counted
from kvc_eval.io.notices import RAISED_BUDGET
from kvc_eval.report.results import Results
from kvc_eval.report.statistics.analysis import MIB, Analysis, mean_of_subsets
from kvc_eval.report.statistics.bootstrap import Bootstrap, Estimate
from kvc_eval.report.statistics.significance import LEVEL, holm
from kvc_eval.report.tables.table import Column, Row, Table, Value
from kvc_eval.tasks.layout import Layout
from kvc_eval.tasks.predictions import subset_score

_FEWER = "* Covers fewer records than other rows of its column, and so does an average that includes it."
INTERVALS = "Brackets are 95% bootstrap intervals over records. With few records they are too narrow."
_UNEVEN = "Records have different numbers of samples. In a run that is not finished, short answers are overweighted."
_PAIRED = "Differences are paired, over the records that both cells have."
_HOLM = "Bold ones are beyond noise at the 5% level, after Holm's correction for {}. The intervals are not corrected."


_EXTRAS = (  # each with its measure, its unit and its form
    (Column("kv_mib", "KV MiB"), "kv_bytes", MIB, ".2f"),
    (Column("peak_mib", "Peak MiB"), "peak_kv_bytes", MIB, ".2f"),
    (Column("answer_tokens", "Answer tokens"), "new_tokens", 1, ".0f"),
    (Column("cut_off_percent", "Cut off, %"), "cut_off", 0.01, ".1f"),
    (Column("kl", "KL"), "kl", 1, ".3f"),
)


def subset_columns(subsets: list[str], layout: Layout) -> list[Column]:
    return [Column(s, layout.heading(s).title, layout.heading(s).category) for s in subsets]


def embolden_best(rows: list[Row], columns: int) -> list[Row]:
    """In each budget, the best of each of the first `columns`. A column of ties has none."""

    def mark(row: Row, index: int) -> Value:
        rivals = [r.values[index].number for r in rows if r.section == row.section]
        numbers = [round(number, 2) for number in rivals if number is not None]
        value = row.values[index]
        best = index < columns and value.number is not None and round(value.number, 2) == max(numbers)
        return dataclasses.replace(value, bold=best and len(set(numbers)) > 1)

    return [Row(row.section, row.label, [mark(row, index) for index in range(len(row.values))]) for row in rows]


def bytes_notes(results: Results) -> list[str]:
    """Where a budget does not mean what it says. Of rows that hold different bytes, the widest spread is named."""
    by_budget: dict[str, list[tuple[float, str]]] = {}
    for cell in (cell for cell in results.order if cell != results.full):
        if size := mean_of_subsets(results, cell, results.size_measure):
            by_budget.setdefault(results.cells[cell].budget, []).append((size / MIB, results.labels[cell]))
    budget, sizes = max(
        by_budget.items(), key=lambda pair: max(pair[1])[0] / min(pair[1])[0], default=("", [(1.0, "")])
    )
    (least, small), (most, large) = min(sizes), max(sizes)
    text = (
        f"Rows at one budget hold different bytes. At {budget}, {large} holds {most:.3g} MiB, and {small} {least:.3g}."
    )
    raised = [notice for topic, notice in results.notices.items() if topic.startswith(RAISED_BUDGET)]
    return [text] * (most > 1.02 * least) + raised


def score_table(results: Results) -> Table:
    extras = [extra for extra in _EXTRAS if any(results.values(cell, extra[1]) for cell in results.cells)]
    rows, subsets = [], results.subsets * results.is_scored
    for cell in results.order:
        values = [_subset_value(results, cell, subset) for subset in subsets]
        numbers = [value.number for value in values if value.number is not None]
        mark = "*" * any(value.mark for value in values)
        if subsets:
            values.append(Value(statistics.fmean(numbers), mark=mark) if len(numbers) == len(values) else Value())
        for _, measure, unit, form in extras:
            mean = mean_of_subsets(results, cell, measure)
            fewer = any(len(v) < len(results.records[s]) for s, v in results.values(cell, measure).items())
            values.append(Value(mean and mean / unit, mark="*" * fewer, form=form))
        rows.append(Row(results.cells[cell].budget, results.labels[cell], values))

    titled = subset_columns(subsets, results.layout)
    counts = {subset: len(names) for subset, names in results.records.items()}
    notes = []
    if titled and len(set(counts.values())) > 1:
        notes.append(f"Records: {', '.join(f'{column.title} {counts[column.key]}' for column in titled)}.")
    for row in rows:
        fewer_in = [f"{c.title} {v.records}" for c, v in zip(titled, row.values, strict=False) if v.mark]
        notes += [f"{row.label} {row.section}".strip() + f" has only: {', '.join(fewer_in)}."] * bool(fewer_in)
    if len(notes) > 6:
        notes[5:] = ["Other rows have fewer too: the report's CSV gives each count."]
    notes += [_FEWER] * any(value.mark for row in rows for value in row.values)
    notes += ["A dash is a missing score. A row with one has no average."] * any(
        v.number is None for r in rows for v in r.values
    )
    notes += [f"{results.failed} predictions failed and are left out; `kvc status` lists them."] * bool(results.failed)
    notes += [_UNEVEN] * (len(results.samples) > 1) + list(dict.fromkeys(bytes_notes(results) + results.notes))
    scored = [*titled, Column("average", "Average")] * results.is_scored
    columns = [*scored, *(extra[0] for extra in extras)]
    return Table("scores", "Scores", results.describe(), columns, embolden_best(rows, len(scored)), notes)


def category_table(scores: Table) -> Table | None:
    """The same rows with a column for each category, which suits a paper's page."""
    categories = list(dict.fromkeys(column.group for column in scores.columns if column.group))
    if len(categories) < 2 or len(categories) == sum(bool(column.group) for column in scores.columns):
        return None
    rest, rows = [index for index, column in enumerate(scores.columns) if not column.group], []
    for row in scores.rows:
        means = []
        for category in categories:
            members = [
                value for value, column in zip(row.values, scores.columns, strict=True) if column.group == category
            ]
            numbers, mark = [v.number for v in members if v.number is not None], "*" * any(v.mark for v in members)
            means.append(Value(statistics.fmean(numbers), mark=mark) if len(numbers) == len(members) else Value())
        rows.append(Row(row.section, row.label, means + [row.values[index] for index in rest]))
    columns = [*(Column(name, name) for name in categories), *(scores.columns[index] for index in rest)]
    scored = 1 + [column.key for column in columns].index("average")
    notes = ["A category is the mean of its subsets, and the average is the mean of all subsets.", *scores.notes]
    return Table(
        f"{scores.name}-by-category",
        f"{scores.title}, by category",
        scores.source,
        columns,
        embolden_best(rows, scored),
        notes,
    )


def _subset_value(results: Results, cell: str, subset: str) -> Value:
    scores = results.measures[cell, subset]["score"].dropna().tolist() if (cell, subset) in results.measures else []
    if not scores:
        return Value()
    return Value(subset_score(scores), records=len(scores), mark="*" * (len(scores) < len(results.records[subset])))


def estimate_value(estimate: Estimate | None, paired: bool, form: str = ".2f", all_records: int = 0) -> Value:
    if estimate is None:
        return Value()
    mark = "*" * (estimate.records < all_records)
    return Value(
        estimate.mean, estimate.low, estimate.high, estimate.records, None, mark, form="+" * paired + form, p=estimate.p
    )


def _value(analysis: Analysis, estimate: Estimate | None, paired: bool = False, subset: str | None = None) -> Value:
    all_records = sum(len(names) for s, names in analysis.results.records.items() if subset in (None, s))
    return estimate_value(estimate, paired, ".2f" if analysis.measure == "score" else ".3f", all_records)


def _judged(value: Value, p: float | None) -> Value:
    return dataclasses.replace(value, p=p, bold=p is not None and p < LEVEL)


def corrected(rows: list[Row]) -> list[Row]:
    """With Holm's correction over all of their paired differences."""
    adjusted = holm({(i, j): v.p for i, row in enumerate(rows) for j, v in enumerate(row.values) if v.p is not None})
    return [
        Row(row.section, row.label, [_judged(value, adjusted.get((i, j))) for j, value in enumerate(row.values)])
        for i, row in enumerate(rows)
    ]


def summary_table(analysis: Analysis) -> Table:
    """Is this difference real? For scores, or for KL."""
    results, of_scores = analysis.results, analysis.measure == "score"
    columns = [
        Column("average", "Average" if of_scores else "KL"),
        Column("minus_full", "Minus Full Cache") if of_scores else Column("top1_agreement", "Top-1 agreement"),
        Column("best_other", "Best other"),
        Column("minus_best_other", "Minus best other"),
        Column("peak_mib", "Peak MiB") if results.layout.long_answers else Column("kv_mib", "KV MiB"),
    ]
    rows = []
    for cell, estimates in analysis.estimates.items():
        size, rival = mean_of_subsets(results, cell, results.size_measure), analysis.rivals.get(cell)
        against_full, against_rival = (
            _judged(_value(analysis, analysis.average(gaps.get(cell)), paired=True), analysis.adjusted_p(cell, other))
            for gaps, other in ((analysis.against_full, results.full), (analysis.against_rival, rival))
        )
        second = against_full if of_scores else Value(mean_of_subsets(results, cell, "top1_agreement"), form=".3f")
        rest = Value(words=rival and results.labels[rival]), against_rival, Value(size and size / MIB)
        rows.append(
            Row(
                results.cells[cell].budget,
                results.labels[cell],
                [_value(analysis, analysis.average(estimates)), second, *rest],
            )
        )
    notes = [
        INTERVALS,
        _PAIRED,
        _HOLM.format(f"the {counted(len(analysis.gaps), 'comparison')} that could have been made"),
    ]
    notes += [_FEWER] * any(value.mark for row in rows for value in row.values) + bytes_notes(results)
    name = "differences" if of_scores else "fidelity"
    title = "Average scores and differences" if of_scores else "KL from the full cache, in nats"
    return Table(name, title, results.describe(), columns, rows, notes)


def subset_tables(analysis: Analysis) -> Iterator[Table]:
    results = analysis.results
    kinds = [
        ("intervals", "Scores with intervals, by subset", analysis.estimates, False),
        ("minus-full", "Minus Full Cache, by subset", analysis.against_full, True),
        ("minus-best-other", "Minus the best other cell of that budget, by subset", analysis.against_rival, True),
    ]
    for name, title, by_cell, paired in kinds:
        rows = [
            Row(
                results.cells[cell].budget,
                results.labels[cell],
                [_value(analysis, estimates.by_subset.get(subset), paired, subset) for subset in results.subsets],
            )
            for cell, estimates in by_cell.items()
        ]
        notes = [INTERVALS, *[_PAIRED, _HOLM.format("all of this table")] * paired]
        notes += [_FEWER] * any(value.mark for row in rows for value in row.values) + bytes_notes(results)
        if rows:
            columns = subset_columns(results.subsets, results.layout)
            yield Table(name, title, results.describe(), columns, corrected(rows), notes, fits_a_page=len(columns) <= 4)


def comparison_table(name: str, first: tuple[Results, str], second: tuple[Results, str], bootstrap: Bootstrap) -> Table:
    """Any two cells, of one run or of two."""
    columns, found = [], []
    for measure, title, form in (("score", "Score", ".2f"), ("kl", "KL", ".3f")):
        estimates = bootstrap.difference(*(results.values(cell, measure) for results, cell in (first, second)))
        if estimates.average or measure == ("score" if first[0].is_scored else "kl"):
            columns.append(Column(measure, title))
            found.append((estimates, form))
    shared = found[0][0]
    rows = [Row("", s, [estimate_value(e.by_subset.get(s), True, form) for e, form in found]) for s in shared.by_subset]
    expected = shared.average.records if shared.average else 0
    averages = [estimate_value(estimates.average, True, form, expected) for estimates, form in found]
    last = Row("", f"Average of {counted(len(shared.by_subset), 'subset')}, {counted(expected, 'record')}", averages)
    rows = corrected(rows) + corrected([last])
    sources = " Against: ".join(dict.fromkeys(f"{results.describe()}." for results, _ in (first, second))).removesuffix(
        "."
    )
    title = " minus ".join(results.title(cell) for results, cell in (first, second))
    return Table(
        name,
        title,
        sources,
        columns,
        rows,
        [
            INTERVALS,
            _PAIRED,
            _HOLM.format("the subsets, and apart for the averages"),
            *[_FEWER] * any(v.mark for v in averages),
        ],
        label_title="Subset",
    )


def percent_of_full(results: Results) -> pd.DataFrame:
    """By variant, subset and rate, over the records that a cell shares with the full cache."""
    full = results.values(results.full) if results.full else {}
    rows = []
    for cell in (key for key in results.order if results.cells[key].compression_rate):
        for subset, scores in results.values(cell).items():
            shared = scores.index.intersection(full[subset].index) if subset in full else []
            if len(shared) and (reference := full[subset][shared].mean()) > 0:
                rows.append(
                    (
                        results.labels[cell],
                        subset,
                        results.cells[cell].compression_rate,
                        100 * scores[shared].mean() / reference,
                    )
                )
    return pd.DataFrame(rows, columns=["variant", "subset", "compression_rate", "percent_of_full"])
