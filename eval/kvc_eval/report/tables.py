"""The tables of a measured or imported run."""

import dataclasses
import statistics
from collections.abc import Iterator

import pandas as pd

from kvc_eval.report.bootstrap import Bootstrap, Estimate, Estimates
from kvc_eval.report.results import Results
from kvc_eval.report.table import Column, Row, Table, Value
from kvc_eval.tasks.layout import Layout
from kvc_eval.tasks.predictions import subset_score

MIB = 1 << 20
SCORE_RANGE = (0.0, 100.0)
_FEWER = "* Covers fewer records than other rows of its column, and so does an average that includes it."
INTERVALS = "Brackets are 95% bootstrap intervals over records. With few records they are too narrow."
_UNEVEN = "Records have different numbers of samples. In a run that is not finished, short answers are overweighted."
_PAIRED = "Differences are paired, over the records that both cells have. Bold ones exclude 0."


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
    """In each budget, the best of each of the first `columns`. Ties are all bold."""

    def mark(row: Row, index: int) -> Value:
        rivals = [r.values[index].number for r in rows if r.section == row.section]
        numbers = [round(number, 2) for number in rivals if number is not None]
        value = row.values[index]
        best = index < columns and value.number is not None and round(value.number, 2) == max(numbers)
        return dataclasses.replace(value, bold=best and len(numbers) > 1)

    return [Row(row.section, row.label, [mark(row, index) for index in range(len(row.values))]) for row in rows]


def mean_of_subsets(results: Results, cell: str, measure: str) -> float | None:
    """None unless the cell has the measure in every subset of its table."""
    values = results.values(cell, measure)
    return (
        statistics.fmean(series.mean() for series in values.values()) if len(values) == len(results.subsets) else None
    )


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
    notes += [_UNEVEN] * (len(results.samples) > 1) + results.notes
    scored = [*titled, Column("average", "Average")] * results.is_scored
    columns = [*scored, *(extra[0] for extra in extras)]
    return Table("scores", "Scores", results.describe(), columns, embolden_best(rows, len(scored)), notes)


def _subset_value(results: Results, cell: str, subset: str) -> Value:
    scores = results.frames[cell, subset]["score"].dropna().tolist() if (cell, subset) in results.frames else []
    if not scores:
        return Value()
    return Value(subset_score(scores), records=len(scores), mark="*" * (len(scores) < len(results.records[subset])))


class Analysis:
    """A run's estimates, each computed once."""

    def __init__(self, results: Results, bootstrap: Bootstrap, measure: str = "score") -> None:
        self.results, self.bootstrap, self.measure = results, bootstrap, measure
        self.values = {cell: found for cell in results.order if (found := results.values(cell, measure))}
        limits = SCORE_RANGE if measure == "score" else (0.0, float("inf"))
        self.estimates = {cell: bootstrap.estimate(values, limits) for cell, values in self.values.items()}
        self.rivals = {cell: rival for cell in self.values if (rival := self._best_other(cell))}
        self.against_rival = {c: bootstrap.difference(self.values[c], self.values[r]) for c, r in self.rivals.items()}
        full = results.full if measure == "score" else None
        compared = [cell for cell in self.values if cell != full] if full in self.values else []
        self.against_full = {
            cell: bootstrap.difference(self.values[cell], self.values[full or ""]) for cell in compared
        }

    def average(self, estimates: Estimates | None) -> Estimate | None:
        """Only over all of the table's subsets."""
        return estimates.average if estimates and len(estimates.by_subset) == len(self.results.subsets) else None

    def value(self, estimate: Estimate | None, paired: bool = False, subset: str | None = None) -> Value:
        all_records = sum(len(names) for s, names in self.results.records.items() if subset in (None, s))
        return estimate_value(estimate, paired, ".2f" if self.measure == "score" else ".3f", all_records)

    def _best_other(self, cell: str) -> str | None:
        cells, full = self.results.cells, self.results.full
        sign = 1 if self.measure == "score" else -1
        means = {
            other: sign * average.mean
            for other, estimates in self.estimates.items()
            if other not in (cell, full)
            and cells[other].budget == cells[cell].budget
            and (average := self.average(estimates))
        }
        return max(means, key=lambda other: means[other]) if means and cell != full else None


def estimate_value(estimate: Estimate | None, paired: bool, form: str = ".2f", all_records: int = 0) -> Value:
    if estimate is None:
        return Value()
    clear = (
        paired and estimate.low is not None and estimate.high is not None and (estimate.low > 0 or estimate.high < 0)
    )
    mark = "*" * (estimate.records < all_records)
    return Value(estimate.mean, estimate.low, estimate.high, estimate.records, None, mark, clear, "+" * paired + form)


def summary_table(analysis: Analysis) -> Table:
    """Is this difference real? For scores, or for KL."""
    results, of_scores = analysis.results, analysis.measure == "score"
    columns = [Column("average", "Average" if of_scores else "KL")]
    columns.append(
        Column("minus_full", "Minus Full Cache") if of_scores else Column("top1_agreement", "Top-1 agreement")
    )
    columns += [
        Column("best_other", "Best other"),
        Column("minus_best_other", "Minus best other"),
        Column("peak_mib", "Peak MiB") if results.layout.long_answers else Column("kv_mib", "KV MiB"),
    ]
    rows = []
    for cell, estimates in analysis.estimates.items():
        size, rival = mean_of_subsets(results, cell, results.size_measure), analysis.rivals.get(cell)
        values = [
            analysis.value(analysis.average(estimates)),
            analysis.value(analysis.average(analysis.against_full.get(cell)), paired=True)
            if of_scores
            else Value(mean_of_subsets(results, cell, "top1_agreement"), form=".3f"),
            Value(words=rival and results.labels[rival]),
            analysis.value(analysis.average(analysis.against_rival.get(cell)), paired=True),
            Value(size and size / MIB),
        ]
        rows.append(Row(results.cells[cell].budget, results.labels[cell], values))
    notes = [
        INTERVALS,
        _PAIRED,
        "The best other cell is picked after the fact, and no interval allows for the many comparisons.",
    ]
    notes += [_FEWER] * any(value.mark for row in rows for value in row.values)
    name, title = (
        ("differences", "Average scores and differences")
        if of_scores
        else ("fidelity", "KL from the full cache, in nats")
    )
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
                [analysis.value(estimates.by_subset.get(subset), paired, subset) for subset in results.subsets],
            )
            for cell, estimates in by_cell.items()
        ]
        notes = [INTERVALS, *[_PAIRED] * paired, *[_FEWER] * any(value.mark for row in rows for value in row.values)]
        if rows:
            yield Table(
                name,
                title,
                results.describe(),
                subset_columns(results.subsets, results.layout),
                rows,
                notes,
                fits_a_page=False,
            )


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
    rows.append(Row("", f"Average of {len(shared.by_subset)} subsets, {expected} records", averages))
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
        [INTERVALS, _PAIRED, *[_FEWER] * any(v.mark for v in averages)],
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
