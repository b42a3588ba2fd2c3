"""The tables of a measured or imported run."""

import dataclasses
import math
import statistics
from collections.abc import Iterator

import pandas as pd

from kvc import KVCError
from kvc_eval.io.messages import counted
from kvc_eval.report.measure import KL, SCORE, Measure
from kvc_eval.report.results import BYTES, Results
from kvc_eval.report.statistics.analysis import MIB, Analysis, mean_of_subsets, overall_mean
from kvc_eval.report.statistics.bootstrap import Bootstrap, Estimate
from kvc_eval.report.statistics.significance import LEVEL, holm
from kvc_eval.report.tables.notes import (
    HOLM,
    NO_BUDGET,
    OF_CATEGORIES,
    PAIRED,
    UNEVEN,
    UNREAD,
    bytes_notes,
    counted_notes,
    fewer_notes,
    interval_notes,
)
from kvc_eval.report.tables.table import Column, Row, Table, Value
from kvc_eval.tasks.layout import Layout
from kvc_eval.tasks.predictions import subset_score

_EXTRAS = (  # each with its measure, its unit and its form
    (Column("kv_mib", "KV MiB"), "kv_bytes", MIB, ".2f"),
    (Column("peak_mib", "Peak MiB"), "peak_kv_bytes", MIB, ".2f"),
    (Column("read_mib", "Read MiB"), "read_bytes", MIB, ".2f"),
    (Column("answer_tokens", "Answer tokens"), "new_tokens", 1, ".0f"),
    (Column("cut_off_percent", "Cut off, %"), "cut_off", 0.01, ".1f"),
    (Column("kl", "KL"), "kl", 1, ".3f"),
)


def subset_columns(subsets: list[str], layout: Layout) -> list[Column]:
    return [Column(s, layout.heading(s).title, layout.heading(s).category) for s in subsets]


def embolden_best(rows: list[Row], columns: int, measure: Measure = SCORE) -> list[Row]:
    """In each budget, the best of each of the first `columns`. Ties have none, nor have values of unequal records."""
    unranked = {(row.section, row.spanning) for row in rows if not row.ranked}

    def merit(number: float) -> float:
        return measure.sign * float(f"{number:{measure.form}}")

    def mark(row: Row, index: int) -> Value:
        value, section = row.values[index], (row.section, row.spanning)
        rivals = [other.values[index] for other in rows if (other.section, other.spanning) == section]
        comparable = section not in unranked and not any(rival.fewer_records for rival in rivals)
        if index >= columns or value.number is None or not comparable:
            return dataclasses.replace(value, bold=False)
        numbers = {merit(rival.number) for rival in rivals if rival.number is not None}
        return dataclasses.replace(value, bold=merit(value.number) == max(numbers) and len(numbers) > 1)

    return [dataclasses.replace(row, values=[mark(row, index) for index in range(len(row.values))]) for row in rows]


def score_table(results: Results) -> Table:
    extras = [extra for extra in _EXTRAS if any(results.values(cell, extra[1]) for cell in results.cells)]
    titled = subset_columns(results.subsets, results.layout) if results.is_scored else []
    measure, rows = results.measure, []
    scored = [*titled, Column("average", measure.overall)] if len(titled) > 1 else titled
    for cell in results.order:
        values = [_subset_value(results, cell, column.key) for column in titled]
        if len(values) > 1:
            values.append(_mean_of(values, measure))
        values += [measure_value(results, cell, *extra[1:]) for extra in extras]
        rows.append(Row(results.budget(cell), results.labels[cell], values, not results.cells[cell].is_codec_alone))
    columns = [*scored, *(extra[0] for extra in extras)]
    notes = [*measure.notes, *_score_notes(results, titled, columns, rows)]
    rows = embolden_best(rows, len(scored), measure)
    return Table("scores", measure.plural, results.describe(), columns, rows, notes, has_one_subset=len(titled) == 1)


def _score_notes(results: Results, subsets: list[Column], columns: list[Column], rows: list[Row]) -> list[str]:
    counts = {subset: len(names) for subset, names in results.records.items()}
    notes = []
    if subsets and len(set(counts.values())) > 1:
        notes.append(f"Records: {', '.join(f'{column.title} {counts[column.key]}' for column in subsets)}.")
    for row in rows:
        if fewer_in := [f"{c.title} {v.records}" for c, v in zip(subsets, row.values, strict=False) if v.fewer_records]:
            notes.append(f"{row.label} {row.section}".strip() + f" has only: {', '.join(fewer_in)}.")
    if len(notes) > 6:
        notes[5:] = ["Other rows have fewer too: the report's CSV gives each count."]
    notes += fewer_notes(rows) + counted_notes(rows)
    gaps = {column.key for row in rows for column, v in zip(columns, row.values, strict=True) if v.number is None}
    if gaps - {"read_mib"}:
        notes.append("A dash is a missing score." + (" A row with one has no average." if len(subsets) > 1 else ""))
    if "read_mib" in gaps and any(map(results.lacks_reads, results.cells)):
        notes.append(UNREAD)
    if results.run.scores_likelihood:
        notes.append("Read MiB is that of the step behind the last scored token.")
    if results.failed:
        notes.append(f"{results.failed} predictions failed and are left out; `kvc status` lists them.")
    if len(results.samples) > 1:
        notes.append(UNEVEN)
    return notes + list(dict.fromkeys(bytes_notes(results) + results.notes))


def overall_value(results: Results, cell: str, measure: Measure) -> Value:
    """Over all subsets, as the score table has it."""
    if measure is KL:
        return measure_value(results, cell, KL.name, 1, KL.form)
    return _mean_of([_subset_value(results, cell, subset) for subset in results.subsets], measure)


def _mean_of(values: list[Value], measure: Measure) -> Value:
    numbers = [measure.mean_behind(value.number) for value in values if value.number is not None]
    if len(numbers) < len(values):
        return Value()
    mean = statistics.fmean(numbers, [value.weight or 0 for value in values] if measure.weight else None)
    return Value(measure.shown(mean), fewer_records=any(value.fewer_records for value in values), form=measure.form)


def measure_value(results: Results, cell: str, measure: str, unit: float, form: str) -> Value:
    mean = mean_of_subsets(results, cell, measure)
    if mean is None:
        return Value()
    is_counted = measure in BYTES and results.is_counted(cell)
    return Value(mean / unit, fewer_records=results.has_fewer(cell, measure), form=form, counted=is_counted)


def category_table(scores: Table, measure: Measure = SCORE) -> Table | None:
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
            means.append(_mean_of(members, measure))
        rows.append(dataclasses.replace(row, values=means + [row.values[index] for index in rest]))
    columns = [*(Column(name, name) for name in categories), *(scores.columns[index] for index in rest)]
    scored = 1 + [column.key for column in columns].index("average")
    notes = scores.notes
    if not measure.weight:
        notes = [OF_CATEGORIES, *notes]
    return Table(
        f"{scores.name}-by-category",
        f"{scores.title}, by category",
        scores.source,
        columns,
        embolden_best(rows, scored, measure),
        notes,
    )


def _subset_value(results: Results, cell: str, subset: str) -> Value:
    measure, found, weight = results.measure, results.values(cell).get(subset), None
    if found is None:
        return Value()
    if weights := results.weights(measure):
        number, weight = (
            measure.shown(overall_mean(results, measure, {subset: found})),
            weights[subset][found.index].sum(),
        )
    else:
        number = subset_score(results.measures[cell, subset]["score"].dropna().tolist())
    has_fewer = len(found) < results.count(measure.name, subset)
    return Value(number, records=len(found), fewer_records=has_fewer, form=measure.form, weight=weight)


def estimate_value(estimate: Estimate | None, paired: bool, measure: Measure = SCORE, all_records: int = 0) -> Value:
    if estimate is None:
        return Value()
    mean, low, high = (
        n if n is None or paired else measure.shown(n) for n in (estimate.mean, estimate.low, estimate.high)
    )
    return Value(
        mean,
        low,
        high,
        estimate.records,
        fewer_records=estimate.records < all_records,
        form=f"+{measure.gap_form}" if paired else measure.form,
        p=estimate.p,
    )


def _value(analysis: Analysis, estimate: Estimate | None, paired: bool = False, subset: str | None = None) -> Value:
    return estimate_value(estimate, paired, analysis.measure, analysis.results.count(analysis.measure.name, subset))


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
    """Is this difference real? For the run's own measure, or for KL."""
    results, measure, of_scores = analysis.results, analysis.measure, analysis.measure is not KL
    is_single = len(results.subsets) == 1
    shown = [results.size_measure, "read_bytes"] if results.has_sparse_cells else [results.size_measure]
    sizes = [extra for extra in _EXTRAS if extra[1] in shown]
    columns = [
        Column("average", measure.title if measure.exponential or is_single else measure.overall),
        Column("minus_full", f"{measure.minus} Full Cache")
        if of_scores
        else Column("top1_agreement", "Top-1 agreement"),
        Column("best_other", "Best other"),
        Column("minus_best_other", f"{measure.minus} best other"),
        *(size[0] for size in sizes),
    ]
    rows = []
    for cell, estimates in analysis.estimates.items():
        rival = analysis.rivals.get(cell)
        against_full, against_rival = (
            _judged(_value(analysis, analysis.average(gaps.get(cell)), paired=True), analysis.adjusted_p(cell, other))
            for gaps, other in ((analysis.against_full, results.full), (analysis.against_rival, rival))
        )
        second = against_full if of_scores else measure_value(results, cell, "top1_agreement", 1, ".3f")
        rest = [Value(words=rival and _name_beside(results, rival, cell)), against_rival]
        rest += [measure_value(results, cell, *size[1:]) for size in sizes]
        rows.append(
            Row(
                results.budget(cell),
                results.labels[cell],
                [_value(analysis, analysis.average(estimates)), second, *rest],
            )
        )
    notes = [
        *measure.notes,
        *measure.gap_notes,
        *interval_notes(results),
        PAIRED,
        HOLM.format(f"the {counted(len(analysis.gaps), 'comparison')} that could have been made"),
    ]
    notes += _rival_notes(analysis) + fewer_notes(rows) + counted_notes(rows) + bytes_notes(results)
    name = "differences" if of_scores else "fidelity"
    title = measure.summary.replace("Average scores", "Scores") if is_single else measure.summary
    return Table(name, title, results.describe(), columns, rows, notes)


def _name_beside(results: Results, rival: str, cell: str) -> str:
    return results.labels[rival] if results.budget(rival) == results.budget(cell) else results.title(rival)


def _rival_notes(analysis: Analysis) -> list[str]:
    return [NO_BUDGET] if analysis.no_larger else []


def subset_tables(analysis: Analysis) -> Iterator[Table]:
    results, measure = analysis.results, analysis.measure
    kinds = [
        ("intervals", f"{measure.plural} with intervals, by subset", analysis.estimates, False),
        ("minus-full", f"{measure.minus} Full Cache, by subset", analysis.against_full, True),
        (
            "minus-best-other",
            f"{measure.minus} the best other cell of that budget, by subset",
            analysis.against_rival,
            True,
        ),
    ]
    for name, title, by_cell, paired in kinds:
        rows = [
            Row(
                results.budget(cell),
                results.labels[cell],
                [_value(analysis, estimates.by_subset.get(subset), paired, subset) for subset in results.subsets],
            )
            for cell, estimates in by_cell.items()
        ]
        notes = [*(measure.gap_notes if paired else measure.notes), *interval_notes(results)]
        if paired:
            notes += [PAIRED, HOLM.format("all of this table")]
        if by_cell is analysis.against_rival:
            notes += _rival_notes(analysis)
        notes += fewer_notes(rows) + bytes_notes(results)
        if rows:
            columns = subset_columns(results.subsets, results.layout)
            yield Table(name, title, results.describe(), columns, corrected(rows), notes, fits_a_page=len(columns) <= 4)


def comparison_table(name: str, first: tuple[Results, str], second: tuple[Results, str], bootstrap: Bootstrap) -> Table:
    """Any two cells, of one run or of two."""
    columns, found = [], []
    contexts = {s: second[0].contexts.get(s, {}) | first[0].contexts.get(s, {}) for s in first[0].subsets}
    own = _common_measure(first[0], second[0])
    for measure in (own, KL):
        values = [results.values(cell, measure.name) for results, cell in (first, second)]
        estimates = bootstrap.difference(values[0], values[1], contexts, first[0].weights(measure))
        if estimates.average or measure is (own if first[0].is_scored else KL):
            columns.append(Column(measure.name, measure.noun.title() if measure.exponential else measure.title))
            found.append((estimates, measure))
    shared = found[0][0]
    rows = [Row("", s, [estimate_value(e.by_subset.get(s), True, m) for e, m in found]) for s in shared.by_subset]
    expected = shared.average.records if shared.average else 0
    averages = [estimate_value(estimates.average, True, measure, expected) for estimates, measure in found]
    scope = f"{counted(len(shared.by_subset), 'subset')}, {counted(expected, 'record')}"
    last = Row("", f"Pooled over {scope}" if own.weight else f"Average of {scope}", averages)
    lasts = [] if len(rows) == 1 else [last]
    rows = corrected(rows) + corrected(lasts)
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
            *own.gap_notes,
            *interval_notes(first[0], second[0]),
            PAIRED,
            HOLM.format("the subsets, and apart for the averages" if lasts else "all of this table"),
            *fewer_notes(lasts),
        ],
        label_title="Subset",
    )


def _common_measure(first: Results, second: Results) -> Measure:
    names, remedy = f"{first.name} and {second.name}", "Name two cells of like runs, each as RUN:CELL."
    if first.measure is not second.measure:
        raise KVCError(f"{names} cannot be compared: one has scores, and the other perplexities. {remedy}")
    own, theirs = first.weights(first.measure) or {}, second.weights(first.measure) or {}
    if any((own[subset] - theirs[subset]).abs().max() > 0 for subset in own.keys() & theirs.keys()):
        raise KVCError(f"{names} cut the same answers into different tokens, so their losses do not pair. {remedy}")
    return first.measure


def percent_of_full(results: Results) -> pd.DataFrame:
    """By variant, subset and rate, over the records that a cell shares with the full cache. NaN if it shares none."""
    full = results.values(results.full, "score") if results.full else {}
    rows = []
    for cell in (key for key in results.order if results.cells[key].compression_rate):
        label, rate, scores = results.labels[cell], results.cells[cell].compression_rate, results.values(cell)
        for subset, reference in ((subset, reference) for subset, reference in full.items() if reference.any()):
            own, theirs = scores.get(subset, reference[:0]).align(reference, join="inner")
            percent = 100 * own.mean() / theirs.mean() if theirs.any() else math.nan
            rows.append((label, subset, rate, percent, len(own) < results.count("score", subset)))
    return pd.DataFrame(rows, columns=["variant", "subset", "compression_rate", "percent_of_full", "fewer_records"])
