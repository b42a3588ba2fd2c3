"""Draws a figure in the one style: Okabe and Ito's colours, each with a marker of its own for print."""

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
from matplotlib.figure import Figure as Canvas
from matplotlib.lines import Line2D

from kvc_eval.io.escaping import one_line
from kvc_eval.report.figures import Figure, Grid, Panel

_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#000000", "#888888")
_MARKERS = "os^Dv<>PX*hpd"
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#E4E4E4",
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a dollar sign in a name is a dollar sign
}


def draw(figure: Figure) -> Canvas:
    columns = min(len(figure.panels), 3)
    rows = -(-len(figure.panels) // columns)
    width, height = (7.4, 4.4) if len(figure.panels) == 1 else (max(3.3 * columns, 7.4), 2.7 * rows + 0.8)
    canvas = Canvas(figsize=(width, height), layout="constrained")
    for index, panel in enumerate(figure.panels):
        axes = canvas.add_subplot(rows, columns, index + 1)
        axes.set_title(textwrap.fill(one_line(panel.title), 36))
        _draw_grid(axes, panel.grid) if panel.grid else _draw_panel(axes, panel, figure)
        if index + columns >= len(figure.panels):
            axes.set_xlabel(figure.x_label)
        if index % columns == 0:
            axes.set_ylabel(figure.y_label)
    canvas.suptitle(textwrap.fill(one_line(figure.title), int(width * 11)), fontsize=11)
    footnotes = (textwrap.fill(one_line(text), int(width * 16)) for text in (figure.source, *figure.notes))
    canvas.supxlabel("\n".join(footnotes), fontsize=7.5, color="#444444")
    return canvas


def render(figure: Figure) -> dict[str, bytes]:
    """By suffix. Without dates, the same figure gives the same bytes."""
    files = {}
    with mpl.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = draw(figure)
        for suffix, metadata in (("png", {"Software": None}), ("pdf", {"CreationDate": None})):
            buffer = io.BytesIO()
            canvas.savefig(buffer, format=suffix, dpi=130, metadata=metadata)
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
    axes.imshow(grid.scores, cmap="cividis", vmin=0, vmax=100, aspect="auto")  # it reads the same in grey
    axes.grid(visible=False)
    axes.set_xticks(range(len(grid.across)), map(one_line, grid.across))
    axes.set_yticks(range(len(grid.down)), map(one_line, grid.down))
    for y, row in enumerate(grid.scores):
        for x, score in enumerate(row):
            text = "" if math.isnan(score) else f"{score:.0f}"
            axes.text(x, y, text, ha="center", va="center", fontsize=7, color="white" if score < 55 else "black")


def _draw_panel(axes: Any, panel: Panel, figure: Figure) -> None:
    legend: dict[str, Any] = {}
    for line in panel.lines:
        colour, marker = _COLOURS[line.style % len(_COLOURS)], _MARKERS[line.style % len(_MARKERS)]
        stroke = "--" if line.dashed else "-" if line.style < len(_COLOURS) else ":"  # a colour's second use is dotted
        [legend[line.label]] = axes.plot(line.x, line.y, stroke, color=colour, marker=marker)
        if line.low and line.high:
            axes.vlines(line.x, line.low, line.high, color=colour, linewidth=0.8, alpha=0.45)
    for level in panel.levels:
        colour = "#444444" if level.style is None else _COLOURS[level.style % len(_COLOURS)]
        axes.axhline(level.y, color=colour, linestyle="--", linewidth=0.9)
        if level.style is not None:  # its series' marker, hollow, tells it apart without colour
            marker, at_the_edge = _MARKERS[level.style % len(_MARKERS)], axes.get_yaxis_transform()
            axes.scatter(0.985, level.y, 18, "white", marker=marker, edgecolors=colour, transform=at_the_edge, zorder=3)
        legend[level.label] = Line2D([], [], color="#444444", linestyle="--", linewidth=0.9)
    plain = ticker.FuncFormatter(lambda value, _: f"{value:g}")
    if figure.log_x and panel.lines:
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter(plain)
    if figure.log_y:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(plain)
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(figure.panels) == 1 else {"loc": "best"}
    axes.legend(legend.values(), [textwrap.fill(one_line(label), 34) for label in legend], **beside)
