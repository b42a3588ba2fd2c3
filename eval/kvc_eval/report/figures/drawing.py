"""Draws a figure at the size that it has in a paper, without a caption.

The colours are Okabe and Ito's, and a grey. Each series also has its own marker, filled or hollow, for print in grey.
"""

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
from typing import Any

import matplotlib as mpl
import matplotlib.style
from matplotlib import ticker
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure as Canvas
from matplotlib.lines import Line2D

from kvc_eval.io.escaping import one_line
from kvc_eval.report.figures.charts import Figure, Grid, Panel

_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#000000", "#808080")
_REFERENCE = "#444444"
_MARKERS = "os^Dv<>PX*hpd"
_STROKES = ("-", ":", "-.", (0, (4, 1, 1, 1, 1, 1)))
_FILLS = (None, "left", "bottom", "right")  # of a variant's marker, as a single point has no stroke
COLUMN_INCHES, PAGE_INCHES = 3.4, 7.0
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#ECECEC",
    "legend.frameon": False,
    "legend.fontsize": 7,
    "legend.labelspacing": 0.3,
    "legend.columnspacing": 1.0,
    "lines.linewidth": 1.0,
    "lines.markersize": 4.2,
    "lines.markeredgewidth": 0.8,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a dollar sign in a name is a dollar sign
}


def draw(figure: Figure) -> Canvas:
    single, is_map = len(figure.panels) == 1, figure.panels[0].grid is not None
    columns = min(len(figure.panels), 4 if is_map else 3)
    rows = -(-len(figure.panels) // columns)
    canvas = Canvas(
        figsize=(COLUMN_INCHES if single else PAGE_INCHES, (1.7 if is_map else 2.3) * rows + 0.3), layout="constrained"
    )
    for index, panel in enumerate(figure.panels):
        axes = canvas.add_subplot(rows, columns, index + 1)
        axes.set_title(textwrap.fill(one_line(panel.title), 26))
        if panel.grid:
            _draw_grid(axes, panel.grid)
        else:
            legend = _draw_panel(axes, panel, figure)
            labels = [textwrap.fill(one_line(label), 24) for label in legend]
            if single:  # below, in room of its own
                canvas.legend(legend.values(), labels, loc="outside lower center", ncols=2)
                canvas.set_figheight(canvas.get_figheight() + 0.07 * sum(label.count("\n") + 1 for label in labels))
            else:
                axes.legend(legend.values(), labels, loc="best")
        if index + columns >= len(figure.panels):
            axes.set_xlabel(figure.x_label)
        if index % columns == 0:
            axes.set_ylabel(figure.y_label)
    canvas.suptitle(
        textwrap.shorten(one_line(figure.mark), 58, placeholder="…"), x=0.99, ha="right", fontsize=7, color="#555555"
    )
    return canvas


def render(figure: Figure) -> dict[str, bytes]:
    """By suffix. Without dates, the same figure gives the same bytes."""
    files = {}
    with mpl.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = draw(figure)
        for suffix, metadata in (("png", {"Software": None}), ("pdf", {"CreationDate": None})):
            buffer = io.BytesIO()
            canvas.savefig(buffer, format=suffix, dpi=200, metadata=metadata)
            canvas.set_layout_engine("none")  # the first format's layout serves the second
            files[suffix] = buffer.getvalue()
    return files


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


def _look(style: int) -> dict[str, Any]:
    colour = _COLOURS[style % len(_COLOURS)]
    hollow = style // len(_MARKERS) % 2 == 1
    return {
        "color": colour,
        "marker": _MARKERS[style % len(_MARKERS)],
        "markerfacecolor": "white" if hollow else colour,
    }


def _draw_panel(axes: Any, panel: Panel, figure: Figure) -> dict[str, Any]:
    """Returns its legend's entries."""
    legend: dict[str, Any] = {}
    for line in panel.lines:
        look, stroke = _look(line.style), "--" if line.dashed else _STROKES[line.variant % len(_STROKES)]
        if line.is_reference:
            look |= {"color": _REFERENCE, "markerfacecolor": _REFERENCE}
        if fill := _FILLS[line.variant % len(_FILLS)]:
            look |= {"fillstyle": fill, "markerfacecolor": look["color"]}
        [legend[line.label]] = axes.plot(line.x, line.y, linestyle=stroke, **look)
        if line.low and line.high:
            axes.vlines(line.x, line.low, line.high, color=look["color"], linewidth=0.6, alpha=0.4)
    if len(panel.frontier) > 1:
        band = LineCollection([panel.frontier], colors="#D4D4D4", linewidths=6, zorder=1, capstyle="round")
        legend["Best at each size"] = axes.add_collection(band, autolim=False)
    for level in panel.levels:
        colour = _REFERENCE if level.style is None else _COLOURS[level.style % len(_COLOURS)]
        axes.axhline(level.y, color=colour, linestyle="--", linewidth=0.9)
        if level.style is not None:  # its series' marker, hollow, tells it apart without colour
            marker, at_the_edge = _MARKERS[level.style % len(_MARKERS)], axes.get_yaxis_transform()
            axes.scatter(0.985, level.y, 18, "white", marker=marker, edgecolors=colour, transform=at_the_edge, zorder=3)
        legend[level.label] = Line2D([], [], color=_REFERENCE, linestyle="--", linewidth=0.9)
    if panel.key_to_marks:
        legend[panel.key_to_marks] = Line2D([], [], linestyle="none")
    plain = ticker.FuncFormatter(lambda value, _: f"{value:g}")
    if figure.log_x and panel.lines:
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter(plain)
        if (limits := axes.get_xlim())[1] < 4 * limits[0]:  # fewer than two powers of two may be in sight
            axes.xaxis.set_major_locator(ticker.MaxNLocator(5))
    if figure.whole_x:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    if figure.log_y:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter(plain)
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    return legend
