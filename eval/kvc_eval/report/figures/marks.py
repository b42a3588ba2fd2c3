"""Draws a panel's rows, bars and levels, on axes whose size and limits are settled."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from kvc_eval.report.figures.charts import Level, Line, Panel
from kvc_eval.report.figures.dodging import Spot, bar_shifts, row_shifts
from kvc_eval.report.figures.shapes import outline, part_of, reach
from kvc_eval.report.looks import Dash, Emphasis, Look

BAND: dict[str, Any] = {"color": "#E2E2E2", "linewidth": 6}
_RADII = {Emphasis.OTHER: 2.6, Emphasis.OURS: 3.0, Emphasis.USERS: 4.2}  # points
_STROKES = {Emphasis.OTHER: 0.9, Emphasis.OURS: 1.6, Emphasis.USERS: 2.0}
_POINTS_AN_INCH = 72
_LEVEL_PITCH = 6.0  # points between the markers of levels
Stroke = tuple[tuple[float, float], tuple[float, float]]


@dataclass(frozen=True)
class Drawn:
    """Where a panel has ink, in points."""

    spots: list[tuple[Spot, Line]]
    strokes: list[Stroke]


def _ink(look: Look) -> str:
    """Of strokes and bars. The user's bright colours would be faint as lines."""
    return "black" if look.emphasis is Emphasis.USERS else look.colour


def _dashes(dash: Dash) -> Any:
    return (0, dash) if dash else "-"


def _marker(look: Look) -> dict[str, Any]:
    path, is_number = outline(look.shape), look.shape.isdecimal()
    is_hollow = look.emphasis is Emphasis.OTHER
    face, edge = ("white", 0.9) if is_hollow else (look.colour, 0.6)
    if is_number:
        face, edge = look.colour, 0.3
    return {
        "marker": path,
        "markersize": 2 * _RADII[look.emphasis] * reach(path),
        "markerfacecolor": face,
        "markeredgecolor": look.colour if is_hollow else "black",
        "markeredgewidth": edge,
    }


def _stroke(look: Look) -> dict[str, Any]:
    return {"color": _ink(look), "linewidth": _STROKES[look.emphasis], "linestyle": _dashes(look.dash)}


def _filling(look: Look) -> tuple[Any, float, str]:
    """A variant's part of the marker: its path, size and colour."""
    path = part_of(look.shape, look.part)
    return path, 2 * _RADII[look.emphasis] * reach(path), look.colour if look.emphasis is Emphasis.OTHER else "black"


def sample(look: Look, stroke: bool = True, marker: bool = True) -> tuple[Line2D, ...]:
    """For a legend."""
    line = Line2D([], [], **(_stroke(look) if stroke else {"linestyle": ""}), **(_marker(look) if marker else {}))
    if not (marker and look.part):
        return (line,)
    path, size, colour = _filling(look)
    return line, Line2D([], [], linestyle="", marker=path, markersize=size, markeredgewidth=0, color=colour)


def draw_marks(axes: Any, panel: Panel, stepped: bool) -> Drawn:
    """`stepped` says that the x axis has steps, such as turns, and no measured values."""
    shifts = [0.0] * len(panel.lines)
    if stepped and any(line.low for line in panel.lines):
        shifts = row_shifts(len(shifts), [_on_paper(axes, x, y)[0] for ln in panel.lines for x, y in _points(ln)])
    for line, shift in zip(panel.lines, shifts, strict=True):
        aside = axes.transData + ScaledTranslation(shift / _POINTS_AN_INCH, 0, axes.figure.dpi_scale_trans)
        _plot(axes, line.x, line.y, line.look, aside, label=line.label, **_stroke(line.look))
    drawn = _draw_bars(axes, panel.lines, shifts, stepped)
    if len(panel.frontier) > 1:
        band = LineCollection([panel.frontier], zorder=1, capstyle="round", joinstyle="round", **BAND)
        axes.add_collection(band, autolim=False)
    _uncover(axes, drawn.spots)
    for points in (panel.frontier, *map(_points, panel.lines)):
        drawn.strokes.extend(itertools.pairwise(_on_paper(axes, x, y) for x, y in points))
    drawn.strokes.extend(_draw_levels(axes, panel.levels))
    return drawn


def _plot(axes: Any, x: list[float], y: list[float], look: Look, transform: Any, **stroke: Any) -> None:
    shared = {"transform": transform, "zorder": 3 + look.emphasis}
    axes.plot(x, y, **shared, **stroke, **_marker(look))
    if look.part:
        path, size, colour = _filling(look)
        axes.scatter(x, y, size**2, colour, marker=path, linewidths=0, **shared)


def _uncover(axes: Any, spots: list[tuple[Spot, Line]]) -> None:
    """A marker under another, as when two methods score 0 in equal bytes, is drawn again on top, in outline."""
    lowest_first = sorted(spots, key=lambda pair: pair[1].look.emphasis)
    for index, (spot, line) in enumerate(lowest_first):
        if any(math.dist((spot.x, spot.y), (top.x, top.y)) < 0.6 * top.radius for top, _ in lowest_first[index + 1 :]):
            x, y = axes.transData.inverted().transform(np.array([spot.x, spot.y]) * axes.figure.dpi / _POINTS_AN_INCH)
            path, size = outline(line.look.shape), (2 * spot.radius) ** 2
            axes.scatter(x, y, size, marker=path, facecolors="none", edgecolors=_ink(line.look), lw=0.8, zorder=6)


def _draw_levels(axes: Any, levels: list[Level]) -> list[Stroke]:
    """A level that belongs to a row bears that row's marker, at the right, beside any that it would hide."""
    left, right = axes.bbox.intervalx * _POINTS_AN_INCH / axes.figure.dpi
    strokes: list[Stroke] = []
    markers: list[tuple[int, float]] = []  # places from the right, and heights
    for level in levels:
        look, up = level.marked or level.look, _on_paper(axes, 1, level.y)[1]
        axes.axhline(level.y, color=_ink(look), linestyle=_dashes(level.look.dash), linewidth=0.9, label=level.label)
        strokes.append(((left, up), (right, up)))
        if level.marked:
            near = {place for place, height in markers if abs(height - up) < _LEVEL_PITCH}
            place = min(set(range(len(near) + 1)) - near)
            markers.append((place, up))
            x, marker = 1 - (place + 0.6) * _LEVEL_PITCH / (right - left), _marker(look)
            shared = {"transform": axes.get_yaxis_transform(), "zorder": 3}
            face, rim = marker["markerfacecolor"], marker["markeredgecolor"]
            axes.scatter(
                x, level.y, marker["markersize"] ** 2, face, marker=marker["marker"], edgecolors=rim, lw=0.8, **shared
            )
            if look.part:
                path, size, colour = _filling(look)
                axes.scatter(x, level.y, size**2, colour, marker=path, linewidths=0, **shared)
    return strokes


def _points(line: Line) -> list[tuple[float, float]]:
    return [(x, y) for x, y in zip(line.x, line.y, strict=True) if math.isfinite(y)]


def _on_paper(axes: Any, x: float, y: float) -> tuple[float, float]:
    """In points. A bar that passes the axis's end, as one down to 0 does on a logarithmic axis, stops there."""
    across, up = axes.transData.transform((x, np.clip(y, *axes.get_ylim()))) * _POINTS_AN_INCH / axes.figure.dpi
    return across, up


def _draw_bars(axes: Any, lines: list[Line], shifts: list[float], stepped: bool) -> Drawn:
    """A bar that stands beside its marker is tied to it by a thin line."""
    spots: list[tuple[Spot, Line]] = []
    for line, shift in sorted(zip(lines, shifts, strict=True), key=lambda pair: -pair[0].look.emphasis):
        radius = _RADII[line.look.emphasis] * reach(outline(line.look.shape))
        for x, y, *ends in zip(line.x, line.y, line.low or line.y, line.high or line.y, strict=True):
            if math.isfinite(y):
                across, up = _on_paper(axes, x, y)
                low, high = (_on_paper(axes, x, end)[1] for end in ends)
                spots.append((Spot(across + shift, up, radius, low, high), line))
    left, right = axes.bbox.intervalx * _POINTS_AN_INCH / axes.figure.dpi
    asides = [0.0] * len(spots) if stepped else bar_shifts([spot for spot, _ in spots], left + 2, right)
    to_data, drawn = axes.transData.inverted(), Drawn(spots, [])
    for (spot, line), aside in zip(spots, asides, strict=True):
        if spot.low < spot.high:
            x = spot.x + aside
            strokes = [((x, spot.low), (x, spot.high))]
            if aside:
                strokes.append(((spot.x, spot.y), (x, spot.y)))
            drawn.strokes.extend(strokes)
            segments = [to_data.transform(np.array(ends) * axes.figure.dpi / _POINTS_AN_INCH) for ends in strokes]
            bar = LineCollection(segments, color=_ink(line.look), linewidth=0.6, alpha=0.55, zorder=2, label=line.label)
            axes.add_collection(bar, autolim=False)
    return drawn
