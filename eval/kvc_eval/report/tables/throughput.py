"""The points of `kvc bench`, as tables."""

from collections.abc import Iterator

from kvc_eval.report.speeds import Bench, Speed
from kvc_eval.report.tables.table import Column, Row, Table, Value

_TITLES = {"throughput": "Tokens a second", "batch": "Largest decoding batch"}


def throughput_tables(bench: Bench) -> Iterator[Table]:
    """Methods and budgets down, and input lengths across."""
    for kind, title in _TITLES.items():
        values = _values(bench, kind)
        rows = [
            Row(budget, label, [values.get((label, budget, length), Value()) for length in bench.lengths])
            for label, budget in dict.fromkeys((label, budget) for label, budget, _ in values)
        ]
        columns = [Column(f"input_{length}", f"{length:,} in") for length in bench.lengths]
        notes = _notes(bench, kind, rows)
        yield Table(f"{bench.name}-{kind}", f"{title}, by input tokens", bench.source, columns, rows, notes)


def printed_throughput_tables(bench: Bench, number: int = 1) -> Iterator[Table]:
    """Methods down and budgets across, in a section for each input length. A row without a budget spans them all."""
    budgets = list(dict.fromkeys(speed.cell.budget for speed in bench.speeds if speed.cell.budget)) or [""]
    columns = [Column(budget, budget or "Every entry kept", "Budget") for budget in budgets]
    for kind, title in _TITLES.items():
        values, rows = _values(bench, kind), []
        for length in bench.lengths:
            labels = list(dict.fromkeys(label for label, _, own in values if own == length))
            for label in labels:
                unlimited = values.get((label, "", length))
                found = [unlimited or values.get((label, budget, length), Value()) for budget in budgets]
                # The rows that span come first and stand apart, so the heading is theirs alone if there are any.
                headed = unlimited or (labels[0], "", length) not in values
                rows.append(
                    Row(f"{length:,} tokens in" if headed else "", label, found, spanning=unlimited is not None)
                )
        name = f"paper-{kind}" if number == 1 else f"paper-{kind}-{number}"
        yield Table(name, title, bench.source, columns, rows, _notes(bench, kind, rows))


def _values(bench: Bench, kind: str) -> dict[tuple[str, str, int], Value]:
    """By label, budget and input length."""

    def value(speed: Speed) -> Value:
        if kind == "batch":
            return Value(speed.max_batch_size, form=".0f")
        return Value(speed.tokens_per_second, form=".1f" if slowest < 100 else ".0f")

    slowest = min(speed.tokens_per_second for speed in bench.speeds)
    return {(speed.label, speed.cell.budget, speed.input_tokens): value(speed) for speed in bench.speeds}


def _notes(bench: Bench, kind: str, rows: list[Row]) -> list[str]:
    notes = []
    if kind == "throughput":
        notes.append("Prompt and output tokens count together.")
        if spreads := [(s.spread[1] - s.spread[0]) / s.tokens_per_second for s in bench.speeds if s.spread]:
            notes.append(f"Each value is the median of its repeats, which span at most {max(spreads):.1%} of it.")
    if any(speed.cell.cache_size for speed in bench.speeds):
        notes.append("C is the budget in entries per head.")
    if any(value.number is None for row in rows for value in row.values):
        notes.append("A dash is a point that was not measured.")
    return notes + bench.notes
