"""Draws a figure at the size that it has in a paper, without a caption."""

import dataclasses
import io
import math
import multiprocessing
import os
import signal
import sys
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure as Canvas
from matplotlib.layout_engine import ConstrainedLayoutEngine
from PIL import Image

from kvc_eval.io.escaping import lines_with_maths, one_line
from kvc_eval.report.figures.charts import Figure, Grid, Panel
from kvc_eval.report.figures.dodging import BAR_PITCH, SHARE_OF_A_STEP
from kvc_eval.report.figures.legends import add_legend, entries_of
from kvc_eval.report.figures.marks import draw_marks
from kvc_eval.report.figures.naming import name_rows
from kvc_eval.report.figures.ticks import round_ticks, tick_text
from kvc_eval.report.figures.typesetting import filled, typeset

COLUMN_INCHES, PAGE_INCHES = 3.4, 7.0
_DOTS_AN_INCH = 200
_SIDE_INCHES, _MOST_AT_THE_SIDE = 2.3, 30  # of a legend beside a wide panel
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#EFEFEF",
    "legend.frameon": False,
    "legend.fontsize": 7,
    "legend.labelspacing": 0.45,
    "legend.columnspacing": 1.0,
    "legend.handlelength": 2.8,
    "legend.handletextpad": 0.5,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a dollar sign in a name is a dollar sign
}


@contextmanager
def _styled() -> Iterator[None]:
    with mpl.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


@_styled()
def draw(figure: Figure) -> Canvas:
    """The frame is laid out first, since what hides what depends on the distances on the paper."""
    panels, is_map = figure.panels, figure.panels[0].grid is not None
    width, columns = PAGE_INCHES if figure.is_wide else COLUMN_INCHES, _columns(figure)
    rows = math.ceil(len(panels) / columns)
    canvas = Canvas(figsize=(width, _panel_height(figure, rows) * rows + 0.3), dpi=_DOTS_AN_INCH)
    FigureCanvasAgg(canvas)
    places = canvas.add_gridspec(rows, columns)
    for index, panel in enumerate(panels):
        axes = canvas.add_subplot(places[index])
        axes.set_title(filled(panel.title, int(13 * width / columns) - 2))
        if panel.grid:
            _draw_grid(axes, panel.grid)
        else:
            _frame(axes, panel, figure)
        if index + columns >= len(panels):
            axes.set_xlabel(filled(figure.x_label, int(14 * width / columns)))
        if index % columns == 0:
            axes.set_ylabel(filled(figure.y_label, 32))
    if is_map:
        title_lines = max(axes.get_title().count("\n") for axes in canvas.axes)
        canvas.set_figheight(canvas.get_figheight() + 0.14 * title_lines * rows)
    else:
        _add_legends(canvas, figure, rows, columns)
    mark, *more = lines_with_maths(figure.mark, 57) or [""]
    canvas.suptitle(f"{mark}…" if more else mark, x=0.99, ha="right", fontsize=7, color="#555555")
    typeset(canvas)
    canvas.set_layout_engine(engine := ConstrainedLayoutEngine())
    engine.execute(canvas)
    canvas.set_layout_engine("none")
    for axes, panel in zip(canvas.axes, panels, strict=True):
        if not panel.grid:
            drawn = draw_marks(axes, panel, figure.stepped)
            if figure.is_wide and len(panels) == 1 and not figure.stepped:
                name_rows(axes, panel, drawn)
    return canvas


@_styled()
def render(figure: Figure) -> dict[str, bytes]:
    """By suffix. Without dates, the same figure gives the same bytes."""
    canvas, png, pdf = draw(figure), io.BytesIO(), io.BytesIO()
    pixels, size = FigureCanvasAgg(canvas).print_to_buffer()
    image = _with_palette(Image.frombytes("RGBA", size, pixels).convert("RGB"))
    image.save(png, "png", dpi=(_DOTS_AN_INCH, _DOTS_AN_INCH))
    canvas.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return {"png": png.getvalue(), "pdf": pdf.getvalue()}


def _with_palette(image: Image.Image) -> Image.Image:
    """It takes a third of the bytes. Each entry is the commonest of its colours, so that flat areas keep theirs."""
    reduced = image.quantize(method=Image.Quantize.MAXCOVERAGE)
    pixels = np.dstack([np.asarray(image), np.asarray(reduced)]).view(np.uint32)  # red, green, blue and the entry
    distinct, counts = np.unique(pixels, return_counts=True)
    palette = {
        entry: colour for *colour, entry in distinct[counts.argsort(kind="stable"), None].view(np.uint8).tolist()
    }
    reduced.putpalette([level for entry in range(max(palette) + 1) for level in palette.get(entry, (0, 0, 0))])
    return reduced


def render_all(figures: list[Figure]) -> Iterator[dict[str, bytes]]:
    """In their order. Forked processes share the work, where forking is safe."""
    if sys.platform != "linux":
        yield from map(render, figures)
        return
    processes = min(len(os.sched_getaffinity(0)), 8)
    with multiprocessing.get_context("fork").Pool(processes, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        yield from pool.imap(render, figures)
        pool.close()
        pool.join()  # under Slurm, the workers inherit a handler that ignores a request to terminate


def _columns(figure: Figure) -> int:
    """Panels whose bars stand side by side get the width for that."""
    count = len(figure.panels)
    if figure.panels[0].grid:
        return min(count, 4)
    columns = 2 if count == 4 else min(count, 3)
    while columns > 1 and figure.most_bars * BAR_PITCH / SHARE_OF_A_STEP > 72 * (PAGE_INCHES / columns - 0.5):
        columns -= 1
    return columns


def _panel_height(figure: Figure, rows: int) -> float:
    if figure.panels[0].grid:
        return 1.7
    if figure.is_wide and len(figure.panels) == 1:
        return 3.4
    return 2.3 if rows == 1 else 2.0


def _add_legends(canvas: Canvas, figure: Figure, rows: int, columns: int) -> None:
    width, height = canvas.get_size_inches()
    if figure.legend_per_panel and len(figure.panels) > 1:
        heights = []
        for axes, panel in zip(canvas.axes, figure.panels, strict=True):
            gap = 4.2 if axes.get_xlabel() else 2.4  # in font sizes
            below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": gap}
            heights.append(add_legend(axes, entries_of([panel]), width / columns - 0.4, 2, **below))
        canvas.set_figheight(height + rows * max(heights))
    elif figure.is_wide and len(figure.panels) == 1 and len(figure.panels[0].lines) <= _MOST_AT_THE_SIDE:
        needed = add_legend(canvas, entries_of(figure.panels, True), _SIDE_INCHES, 1, loc="outside right center")
        canvas.set_figheight(max(height, needed + 0.5))
    elif entries := entries_of(figure.panels):
        most = 5 if figure.is_wide else 3
        canvas.set_figheight(height + add_legend(canvas, entries, width, most, loc="outside lower center"))


def _limits(values: list[float], log: bool, margin: float) -> tuple[float, float]:
    places = [math.log(v) if log else v for v in values if math.isfinite(v) and (v > 0 or not log)] or [0.0]
    low, high = min(places), max(places)
    room = margin * (high - low)
    if high - low <= 1e-9 * abs(high):
        room = 0.3 if log else 0.1 * abs(high) or 1.0
    return (math.exp(low - room), math.exp(min(high + room, 709))) if log else (low - room, high + room)


def _frame(axes: Any, panel: Panel, figure: Figure) -> None:
    """Scales, limits and ticks. All panels of a figure have the same, so that they compare at a glance."""
    lines = [line for other in figure.panels for line in other.lines]
    across = sorted({x for line in lines for x in line.x})
    up = [y for line in lines for y in (*line.y, *(line.low or ()), *(line.high or ()))]
    up += [level.y for other in figure.panels for level in other.levels]
    axes.set_xscale("log" if figure.log_x else "linear")
    axes.set_yscale("log" if figure.log_y else "linear")
    margin = 0.45 / max(len(across) - 1, 1) if figure.stepped else 0.08
    left, right = _limits(across, figure.log_x, max(margin, 0.05))
    if marked := sum(level.marked is not None for level in panel.levels):  # room for their markers
        _, right = _limits(across, figure.log_x, margin + 0.035 * min(marked, 6))
    axes.set_xlim(left, right)
    axes.set_ylim(_limits([*up, 0] if figure.from_zero else up, figure.log_y, 0.08))
    if figure.from_zero:
        axes.set_ylim(bottom=0)
    axes.minorticks_off()
    if figure.x_ticks:
        characters = max(5, 38 // len(figure.x_ticks))
        axes.set_xticks(
            list(figure.x_ticks), [textwrap.fill(one_line(text), characters) for text in figure.x_ticks.values()]
        )
    else:
        room = 28 if len(figure.panels) > 2 else 40  # characters
        for most in (8, 6, 4):
            ticks = round_ticks(left, right, figure.log_x, figure.stepped, most)
            if sum(len(tick_text(tick)) + 2 for tick in ticks) <= room:
                break
        if figure.stepped and across:
            ticks = [tick for tick in ticks if across[0] <= tick <= across[-1]]
        axes.set_xticks(ticks, map(tick_text, ticks))
    bottom, top = axes.get_ylim()
    ticks = round_ticks(bottom, top, figure.log_y, all(isinstance(y, int) for y in up))
    axes.set_yticks(ticks, map(tick_text, ticks))
    if panel.full_size:
        _add_ratios(axes, panel.full_size)


def _add_ratios(axes: Any, full_size: float) -> None:
    low, high = axes.get_xlim()
    ratios = [ratio for ratio in round_ticks(full_size / high, full_size / low, log=True) if ratio >= 1]
    if ratios:
        top = axes.secondary_xaxis("top")
        top.set_xticks([full_size / ratio for ratio in ratios], [f"{tick_text(ratio)}×" for ratio in ratios])
        top.minorticks_off()
        top.set_zorder(3)  # over the grid
        top.set_xlabel("Times smaller than the full cache")


def _draw_grid(axes: Any, grid: Grid) -> None:
    scores = [[math.nan if value.number is None else value.number for value in row] for row in grid.scores]
    merits = [[(score - grid.worst) / (grid.best - grid.worst or 1) for score in row] for row in scores]
    axes.imshow(merits, cmap="cividis", vmin=0, vmax=1, aspect="auto")  # it reads the same in grey
    axes.grid(visible=False)
    axes.set_xticks(range(len(grid.across)), map(one_line, grid.across))
    axes.set_yticks(range(len(grid.down)), map(one_line, grid.down))
    for y, row in enumerate(grid.scores):
        for x, value in enumerate(row):
            text = dataclasses.replace(value, form=grid.form).text
            colour = "white" if merits[y][x] < 0.55 else "black"
            axes.text(x, y, text, ha="center", va="center", fontsize=7, color=colour)
