"""The points of `kvc bench`: methods and budgets down, input lengths across."""

from collections.abc import Callable, Iterator

from kvc_eval.report.speeds import Bench, Speed
from kvc_eval.report.tables.table import Column, Row, Table, Value


def throughput_tables(bench: Bench) -> Iterator[Table]:
    notes = ["Prompt and output tokens count together."]
    if spreads := [
        (speed.spread[1] - speed.spread[0]) / speed.tokens_per_second for speed in bench.speeds if speed.spread
    ]:
        notes.append(f"Each value is the median of its repeats, which span at most {max(spreads):.1%} of it.")
    yield _table(bench, "throughput", "Tokens a second", lambda speed: speed.tokens_per_second, notes)
    yield _table(bench, "batch", "Largest decoding batch", lambda speed: speed.max_batch_size, [])


def _table(bench: Bench, name: str, title: str, number: Callable[[Speed], float], notes: list[str]) -> Table:
    found: dict[tuple[str, str], dict[int, float]] = {}
    for speed in bench.speeds:
        found.setdefault((speed.cell.budget, speed.label), {})[speed.input_tokens] = number(speed)
    form = ".1f" if min(map(number, bench.speeds)) < 100 and name == "throughput" else ".0f"
    rows = [
        Row(budget, label, [Value(by_length.get(length), form=form) for length in bench.lengths])
        for (budget, label), by_length in found.items()
    ]
    if any(len(by_length) < len(bench.lengths) for by_length in found.values()):
        notes = [*notes, "A dash is a point that was not measured."]
    columns = [Column(f"input_{length}", f"{length:,} in") for length in bench.lengths]
    return Table(f"{bench.name}-{name}", f"{title}, by input tokens", bench.source, columns, rows, notes + bench.notes)
