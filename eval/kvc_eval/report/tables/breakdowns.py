"""Scores by a task's own groupings, and by the number of samples."""

import dataclasses
import math
from collections.abc import Iterator

import pandas as pd

from kvc_eval.io.files import slug
from kvc_eval.report.measure import KL, Measure
from kvc_eval.report.results import Results
from kvc_eval.report.statistics.analysis import overall_mean
from kvc_eval.report.statistics.bootstrap import Bootstrap, Estimate
from kvc_eval.report.tables.notes import BY_TURN, OF_SAMPLES, UNEVEN, bytes_notes, fewer_notes, interval_notes
from kvc_eval.report.tables.scores import estimate_value
from kvc_eval.report.tables.table import Column, Row, Table, Value
from kvc_eval.tasks.conversations import TURN

MOST_VALUES = 40  # a grouping with more is no table
MOST_INTERVALS = 4  # columns that have room for their intervals


def pass_at(k: int, samples: int, right: int) -> float:
    """The chance that k of the samples, drawn without putting back, hold a right one (Chen et al. 2021)."""
    return 1 - math.comb(samples - right, k) / math.comb(samples, k)


def brief_tables(results: Results) -> list[Table]:
    """For a terminal, under the scores."""
    return [dataclasses.replace(table, source="", notes=[]) for table in breakdown_tables(results, None)][:3]


def breakdown_tables(
    results: Results, bootstrap: Bootstrap | None, most_intervals: int = MOST_INTERVALS
) -> Iterator[Table]:
    if results.is_scored and results.samples and results.samples[0] > 1:
        yield _samples_table(results, bootstrap)
    wanted = [(grouping, results.measure) for grouping in results.layout.groupings] if results.is_scored else []
    if turns_of(results) and results.count(KL.name):
        wanted.append((TURN, KL))
    for grouping, measure in wanted:
        values = values_of(results, grouping)
        if 1 < len(values) <= MOST_VALUES:
            intervals = bootstrap if len(values) <= most_intervals else None
            yield _grouping_table(results, grouping, values, intervals, measure)


def _samples_table(results: Results, bootstrap: Bootstrap | None) -> Table:
    fewest, rows = results.samples[0], []
    counts = sorted({fewest, *(2**power for power in range(1, fewest.bit_length()))})
    for cell in results.order:
        samples, right = results.values(cell, "samples"), results.values(cell, "right")
        passes = [
            {s: samples[s].combine(right[s], lambda n, c, k=k: 100 * pass_at(k, int(n), int(c))) for s in samples}
            for k in counts
        ]
        values = [mean_where(results, by_subset, {}, bootstrap) for by_subset in (results.values(cell), *passes)]
        rows.append(Row(results.budget(cell), results.labels[cell], values))
    columns = [Column("average", f"avg@{results.samples[-1]}"), *(Column(f"pass_at_{k}", f"pass@{k}") for k in counts)]
    notes = [
        OF_SAMPLES,
        *_notes(results, rows, bootstrap),
    ]
    return Table("samples", "Scores over samples", results.describe(), columns, rows, notes)


def _grouping_table(
    results: Results, grouping: str, values: list[str], bootstrap: Bootstrap | None, measure: Measure
) -> Table:
    rows = []
    for cell in results.order:
        scores = results.values(cell, measure.name)
        found = [mean_where(results, scores, {grouping: value}, bootstrap, measure) for value in values]
        rows.append(Row(results.budget(cell), results.labels[cell], found))
    prefix = "turn_" if grouping == TURN and turns_of(results) else ""
    columns = [Column(prefix + value, f"{grouping} {value}" if value[:1].isdigit() else value) for value in values]
    notes = list(measure.notes)
    if not notes and len(results.subsets) > 1:
        notes.append("Each value is a mean over the subsets.")
    if grouping == TURN and turns_of(results):
        notes.append(BY_TURN)
    notes += _notes(results, rows, bootstrap)
    name = f"kl-by-{slug(grouping)}" if measure is KL else f"by-{slug(grouping)}"
    return Table(name, f"{measure.plural} by {grouping}", results.describe(), columns, rows, notes)


def _notes(results: Results, rows: list[Row], bootstrap: Bootstrap | None) -> list[str]:
    notes = interval_notes(results) if bootstrap else []
    if any(value.number is None for row in rows for value in row.values):
        notes.append("A dash stands where a row lacks a subset.")
    if len(results.samples) > 1:
        notes.append(UNEVEN)
    return notes + fewer_notes(rows) + bytes_notes(results)


def values_of(results: Results, grouping: str) -> list[str]:
    found = (results.groups.get(s, {}).get(name, {}) for s, names in results.records.items() for name in names)
    return results.layout.sorted_values(groups[grouping] for groups in found if grouping in groups)


def turns_of(results: Results) -> list[str]:
    """None unless the run has conversations."""
    turns = values_of(results, TURN) if TURN in results.layout.groupings else []
    return turns if all(map(str.isdecimal, turns)) else []


def mean_where(
    results: Results,
    scores: dict[str, pd.Series],
    wanted: dict[str, str],
    bootstrap: Bootstrap | None = None,
    measure: Measure | None = None,
) -> Value:
    """The mean of a cell's `scores` over the subsets, on the records in the `wanted` groups.

    As in the score table, it has a dash if it lacks a subset that another cell has there, and a star if a record.
    """
    parts, all_records, measure = {}, 0, measure or results.measure
    for subset, records in results.having(measure.name).items():
        groups = results.groups.get(subset, {})
        if chosen := [name for name in records if groups.get(name, {}).items() >= wanted.items()]:
            if subset not in scores or not (found := scores[subset].index.isin(chosen)).any():
                return Value()
            parts[subset] = scores[subset][found]
            all_records += len(chosen)
    if not parts:
        return Value()
    if bootstrap:
        estimate = bootstrap.estimate(parts, measure.limits, results.contexts, results.weights(measure)).average
    else:
        estimate = Estimate(overall_mean(results, measure, parts), None, None, sum(map(len, parts.values())))
    return estimate_value(estimate, paired=False, measure=measure, all_records=all_records)
