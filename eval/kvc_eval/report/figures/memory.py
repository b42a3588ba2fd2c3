"""A measure against the bytes that it cost."""

from collections.abc import Iterator

from kvc_eval.report.figures.charts import FEWER, Figure, Level, Line, Panel, Point, axis_of
from kvc_eval.report.labels import METHOD_TITLES, method_rank
from kvc_eval.report.looks import built_in_look
from kvc_eval.report.measure import KL
from kvc_eval.report.results import Results
from kvc_eval.report.statistics.analysis import MIB, Analysis, mean_of_subsets
from kvc_eval.report.tables.paper import PublishedRow
from kvc_eval.report.tables.table import COUNTED
from kvc_eval.store.identity import CellInfo

_TIES = (
    "Every point is at its own bytes. A bar that would hide another stands beside its point, tied to it by a thin line."
)
_WIDE_RANGE = 10  # perplexities that differ by more get a logarithmic axis
_BYTES_AXES = {
    "kv_bytes": "KV cache after compression, MiB",
    "peak_kv_bytes": "KV cache at its peak, MiB",
    "read_bytes": "Read in a decoding step, MiB",
}


def published_bytes_figure(number: int, model: str, rows: list[PublishedRow], source: str) -> Figure:
    lines = []
    for method in dict.fromkeys(row.method for row in rows if row.cache_size):
        points = [row for row in rows if row.method == method]
        sizes = [(row.kv_bytes or 0) / MIB for row in points]
        lines.append(Line(METHOD_TITLES[method], sizes, [row.average for row in points], built_in_look(method)))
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
    points: dict[tuple[bool, str, str], list[Point]] = {}
    cells: dict[tuple[bool, str, str], str] = {}  # a row's first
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
        low, high = (height if bound is None else judged.shown(bound) for bound in (average.low, average.high))
        row = fewer, results.cells[key].method, _series_label(results, key) + marks
        points.setdefault(row, []).append((size / MIB, height, low, high))
        cells.setdefault(row, key)
        if not fewer:
            comparable.append((size / MIB, height))
    looks = results.looks.of({row: results.cells[cells[row]] for row in sorted(cells, key=lambda row: row[0])})
    lines = [
        Line.through(points[row], row[2], looks[row], _way(results, cells[row]))
        for row in sorted(points, key=lambda row: (method_rank(row[1]), row[1]))
    ]
    if not lines:
        return
    name, what = f"{judged.title.lower()}-by-bytes", axis_of(results, judged).partition(",")[0]
    heights = [height for line in lines for height in (*(line.low or ()), *(line.high or ()))]
    source = f"{results.describe()}; bars are 95% intervals, and the grey band is the best at each size"
    keys = []
    if any(results.has_fewer(key, judged.name) for key in drawn):
        keys.append(FEWER)
        source += "; points with a star cover fewer records, and are left out of the band"
    if read and lacking:
        source += f"; left out, as their bytes read are not stored: {', '.join(lacking)}"
    if any(map(results.is_counted, drawn)):
        keys.append(f"{COUNTED} bytes counted, not held")
    frontier = _frontier(comparable, judged.sign)
    yield Figure(
        f"{name}-read" if read else name,
        f"{what} against bytes read" if read else f"{what} against bytes",
        source,
        _BYTES_AXES[measure],
        axis_of(results, judged),
        [Panel(lines, levels, frontier=frontier, key_to_marks="; ".join(keys), full_size=_full_size(results, measure))],
        notes=(_TIES,),
        log_y=judged is KL or (judged.exponential and max(heights) > _WIDE_RANGE * min(heights)),
    )


def _full_size(results: Results, measure: str) -> float | None:
    """In MiB, if it is over all records, as a ratio to it must be."""
    if results.full is None or results.has_fewer(results.full, measure):
        return None
    size = mean_of_subsets(results, results.full, measure)
    return size / MIB if size else None


def _way(results: Results, key: str) -> str:
    """How the cell shrinks the cache."""
    cell = results.cells[key]
    if results.is_sparse(key):
        return "Reading part of the cache"
    if cell.is_codec_alone:
        return "Quantising"
    return "Evicting and quantising" if cell.codec or cell.is_narrow else "Evicting"


def _series_label(results: Results, key: str) -> str:
    cell, kinds = results.cells[key], {budget_kind(other) for other in results.cells.values()} - {""}
    return results.labels[key] + (budget_kind(cell) if len(kinds) > 1 and not cell.cache_size else "")


def budget_kind(cell: CellInfo) -> str:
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
