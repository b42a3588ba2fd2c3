"""The figures, as data: what is drawn, apart from how."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import pandas as pd

from kvc_eval.report.labels import METHOD_TITLES, method_rank
from kvc_eval.report.measure import KL, Measure
from kvc_eval.report.results import Results
from kvc_eval.report.statistics.analysis import MIB, Analysis, mean_of_subsets
from kvc_eval.report.tables.paper import PublishedRow
from kvc_eval.report.tables.table import COUNTED, Value
from kvc_eval.store.identity import CellInfo
from kvc_eval.tasks.layout import Layout

_RATE, _PERCENT, _SPEED = "Compression rate", "% of the full cache's score", "Tokens a second, in and out"
Point = tuple[float, float, float | None, float | None]  # x and y, and the ends of y's interval if it has one
_WIDE_RANGE = 10  # perplexities that differ by more get a logarithmic axis
_BYTES_AXES = {
    "kv_bytes": "KV cache after compression, MiB",
    "peak_kv_bytes": "KV cache at its peak, MiB",
    "read_bytes": "Read in a decoding step, MiB",
}


@dataclass(frozen=True)
class Line:
    label: str
    x: list[float]
    y: list[float]
    style: int  # the same series keeps its colour and marker from figure to figure
    low: list[float] | None = None
    high: list[float] | None = None
    dashed: bool = False
    variant: int = 0  # a method's variants differ in their stroke
    is_reference: bool = False  # it is grey, as a level is


@dataclass(frozen=True)
class Level:
    """A dashed horizontal reference."""

    label: str
    y: float
    style: int | None = None


@dataclass(frozen=True)
class Grid:
    """A heat map, which is brightest at its best."""

    across: list[str]
    down: list[str]
    scores: list[list[Value]]  # [down][across]
    worst: float = 0
    best: float = 100
    form: str = ".0f"


@dataclass(frozen=True)
class Panel:
    lines: list[Line]
    levels: list[Level] = field(default_factory=list)
    title: str = ""
    grid: Grid | None = None
    frontier: list[tuple[float, float]] = field(default_factory=list)  # the points that none beats in fewer bytes
    key_to_marks: str = ""  # in the legend, as a figure in a paper has no caption of ours


@dataclass(frozen=True)
class Figure:
    name: str
    title: str
    source: str
    x_label: str
    y_label: str
    panels: list[Panel]
    log_x: bool = True
    log_y: bool = False
    notes: tuple[str, ...] = ()
    whole_x: bool = False  # its ticks are whole numbers

    @property
    def mark(self) -> str:
        """The one thing that is drawn of its caption: whose numbers these are."""
        return self.source.partition(";")[0].partition(", not measured")[0].partition(", scored here")[0]


def _lines(points: pd.DataFrame, by: str, x: str, y: str, label: str = "{}") -> list[Line]:
    return [
        Line(label.format(name), part.sort_values(x)[x].tolist(), part.sort_values(x)[y].tolist(), index)
        for index, (name, part) in enumerate(points.groupby(by, sort=False))
    ]


def accuracy_figures(
    points: pd.DataFrame, layout: Layout, name: str, title: str, source: str, notes: tuple[str, ...] = ()
) -> list[Figure]:
    """From the columns subset, compression_rate and percent_of_full."""
    points = points.assign(category=[layout.heading(subset).category or "All" for subset in points["subset"]])
    panels = []
    means: list[Line] = []
    for category, part in points.groupby("category", sort=False):
        panels.append(Panel(_lines(part, "subset", "compression_rate", "percent_of_full"), title=str(category)))
        # A rate that lacks one of the category's subsets is a gap, not a mean of the others.
        wide = part.pivot_table(index="compression_rate", columns="subset", values="percent_of_full", dropna=False)
        means.append(Line(str(category), wide.index.tolist(), wide.mean(axis=1, skipna=False).tolist(), len(means)))
    return [
        Figure(
            f"{name}-by-category",
            f"{title}: score by rate and category",
            source,
            _RATE,
            _PERCENT,
            [Panel(means)],
            notes=notes,
        ),
        Figure(f"{name}-by-subset", f"{title}: score by rate and subset", source, _RATE, _PERCENT, panels),
    ]


def throughput_figures(speed: pd.DataFrame, batch: pd.DataFrame, name: str, title: str, source: str) -> list[Figure]:
    """From rows with the columns of the paper's throughput.csv and max_batch.csv."""

    def by_rate(points: pd.DataFrame, y: str) -> list[Panel]:
        points = points.sort_values("input_tokens", kind="stable")
        lengths, reference = points["input_tokens"].unique().tolist(), points["compression_rate"].isna()
        lines = _lines(points[~reference], "input_tokens", "compression_rate", y, "{:,} tokens in")
        styled = [
            Line(line.label, line.x, line.y, lengths.index(n))
            for line, n in zip(lines, points[~reference]["input_tokens"].unique(), strict=True)
        ]
        return [
            Panel(
                styled,
                [
                    Level(row["system"], row[y], lengths.index(row["input_tokens"]))
                    for row in points[reference].to_dict("records")
                ],
            )
        ]

    uncompressed = speed["compression_rate"].isna()
    rates = speed[~uncompressed].sort_values("compression_rate", kind="stable")
    by_length = _lines(rates, "compression_rate", "input_tokens", "tokens_per_second", "rate {:g}")
    by_length += [
        Line(line.label, line.x, line.y, len(by_length) + line.style, dashed=True)
        for line in _lines(speed[uncompressed], "system", "input_tokens", "tokens_per_second")
    ]
    return [
        Figure(
            f"{name}-throughput-by-rate",
            f"{title}: throughput by rate",
            source,
            _RATE,
            _SPEED,
            by_rate(speed, "tokens_per_second"),
        ),
        Figure(
            f"{name}-batch-by-rate",
            f"{title}: largest batch by rate",
            source,
            _RATE,
            "Largest decoding batch",
            by_rate(batch, "max_batch_size"),
        ),
        Figure(
            f"{name}-throughput-by-length",
            f"{title}: throughput by input length",
            source,
            "Input tokens",
            _SPEED,
            [Panel(by_length)],
            log_x=False,
        ),
    ]


def published_bytes_figure(number: int, model: str, rows: list[PublishedRow], source: str) -> Figure:
    lines = []
    for method in dict.fromkeys(row.method for row in rows if row.cache_size):
        points = [row for row in rows if row.method == method]
        sizes = [(row.kv_bytes or 0) / MIB for row in points]
        lines.append(Line(METHOD_TITLES[method], sizes, [row.average for row in points], method_rank(method)))
    levels = [Level(METHOD_TITLES["full"], row.average) for row in rows if not row.cache_size]
    x_label = "KV cache, MiB (computed from C and the layout)"
    return Figure(
        f"table{number}-score-by-bytes",
        f"{model}: score against bytes",
        source,
        x_label,
        "Average score",
        [Panel(lines, levels)],
    )


def bytes_figures(analysis: Analysis, read: bool = False) -> Iterator[Figure]:
    """The measure against the bytes that each cell held, or that a step read: a line for each method."""
    results, judged = analysis.results, analysis.measure
    measure = "read_bytes" if read else results.size_measure
    points: dict[tuple[int, str], list[tuple[float, ...]]] = {}
    levels, comparable, drawn, lacking = [], [], [], []
    for key, estimates in analysis.estimates.items():
        average, size = analysis.average(estimates), mean_of_subsets(results, key, measure)
        if average is None or (judged is KL and average.mean == 0):
            continue
        if not size:
            lacking.append(results.title(key))
            continue
        drawn.append(key)
        fewer, height = results.has_fewer(key, judged.name), judged.shown(average.mean)
        marks = ("*" if fewer else "") + (COUNTED if results.is_counted(key) else "")
        if key == results.full:
            levels.append(Level(f"Full Cache{marks}, {size / MIB:.3g} MiB", height))
            continue
        bounds = (height if bound is None else judged.shown(bound) for bound in (average.low, average.high))
        series = results.style(key), _series_label(results, key) + marks
        points.setdefault(series, []).append((size / MIB, height, *bounds))
        if not fewer:
            comparable.append((size / MIB, height))
    lines: list[Line] = []
    for (style, label), found in sorted(points.items(), key=lambda item: item[0][0]):
        x, y, low, high = map(list, zip(*sorted(found), strict=True))
        lines.append(Line(label, x, y, style, low, high, variant=sum(line.style == style for line in lines)))
    if not lines:
        return
    name, what = f"{judged.title.lower()}-by-bytes", judged.axis.partition(",")[0]
    heights = [height for line in lines for height in (*(line.low or ()), *(line.high or ()))]
    source = f"{results.describe()}; bars are 95% intervals, and the grey band is the best at each size"
    if any(results.has_fewer(key, judged.name) for key in drawn):
        source += "; points with a star cover fewer records, and are left out of the band"
    if read and lacking:
        source += f"; left out, as their bytes read are not stored: {', '.join(lacking)}"
    key_to_marks = f"{COUNTED} counted, not held" if any(map(results.is_counted, drawn)) else ""
    yield Figure(
        f"{name}-read" if read else name,
        f"{what} against bytes read" if read else f"{what} against bytes",
        source,
        _BYTES_AXES[measure],
        judged.axis,
        [Panel(lines, levels, frontier=_frontier(comparable, judged.sign), key_to_marks=key_to_marks)],
        log_y=judged is KL or (judged.exponential and max(heights) > _WIDE_RANGE * min(heights)),
    )


def budget_panels(
    results: Results, measure: Measure, points: dict[str, list[Point]], levels: Sequence[Level] = ()
) -> list[Panel]:
    """A line for each cell's points. Each budget has a panel, with the full cache in all of them."""
    cells, full, panels = [cell for cell in points if points[cell]], results.full, []
    for budget in dict.fromkeys(results.budget(cell) for cell in cells if cell != full) or [""]:
        lines: list[Line] = []
        for cell in (cell for cell in cells if cell == full or results.budget(cell) == budget):
            whole = [(x, *(y if n is None else n for n in (y, *ends))) for x, y, *ends in points[cell]]
            across, up, low, high = map(list, zip(*whole, strict=True))
            label, style = results.labels[cell], results.style(cell)
            label += "*" if results.has_fewer(cell, measure.name) else ""
            variant = sum(line.style == style for line in lines)
            is_full = cell == full
            lines.append(Line(label, across, up, style, low, high, is_full, variant, is_reference=is_full))
        panels.append(Panel(lines, list(levels), budget or "Every entry kept"))
    return panels


def _series_label(results: Results, key: str) -> str:
    cell, kinds = results.cells[key], {_budget_kind(other) for other in results.cells.values()} - {""}
    return results.labels[key] + (_budget_kind(cell) if len(kinds) > 1 and not cell.cache_size else "")


def _budget_kind(cell: CellInfo) -> str:
    if cell.cache_size:
        return " by size"
    if cell.compression_rate:
        return " by rate"
    return " by share" if cell.budget else ""


def _frontier(points: list[tuple[float, float]], sign: int) -> list[tuple[float, float]]:
    best: list[tuple[float, float]] = []
    for x, y in sorted(points, key=lambda point: (point[0], -sign * point[1])):
        if not best or sign * y > sign * best[-1][1]:
            best.append((x, y))
    return best
