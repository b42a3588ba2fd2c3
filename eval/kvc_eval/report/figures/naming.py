"""Writes the rows' names beside their points, where there is room, so that a reader need not search the legend."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.transforms import Bbox

from kvc_eval.io import maths
from kvc_eval.report.figures.charts import Panel
from kvc_eval.report.figures.dodging import Spot
from kvc_eval.report.figures.marks import Drawn
from kvc_eval.report.figures.typesetting import filled, typeset
from kvc_eval.report.looks import Emphasis, Look

_LONGEST = 30  # characters
_SIDES = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1))
_CLEARANCE = 4  # points by which a name is nearer to its own marker than to any other, unless it is bold


def name_rows(axes: Any, panel: Panel, drawn: Drawn) -> None:
    """Lengths are in points. A name covers nothing, and is left to the legend where that cannot be."""
    scale = 72 / axes.figure.dpi
    frame, taken = Bbox(axes.bbox.get_points() * scale), list[Bbox]()
    ink = np.concatenate(
        [np.linspace(a, b, 2 + int(np.hypot(*np.subtract(a, b)))) for a, b in drawn.strokes] or [np.empty((0, 2))]
    )

    def write(label: str, look: Look, own: list[Spot], others: list[Spot]) -> None:
        weight, clearance = ("normal", _CLEARANCE) if look.emphasis is Emphasis.OTHER else ("bold", 0)
        text = axes.text(0, 0, filled(label, _LONGEST), fontsize=6.5, fontweight=weight, ha="center", va="center")
        text.set_color(_legible(look))
        typeset(text)
        for spot, box in _places(own, text.get_window_extent().size * scale):
            if (
                frame.count_contains(box.corners()) == 4
                and not box.padded(0.8).count_contains(ink)
                and not box.padded(1).count_overlaps(taken)
                and all(_gap(box, other) > 0 for other in own)
                and all(_gap(box, other) > _gap(box, spot) + clearance for other in others)
            ):
                taken.append(box)
                text.set_position(axes.transData.inverted().transform(box.get_points().mean(axis=0) / scale))
                return
        text.remove()

    for line in sorted(panel.lines, key=lambda line: -line.look.emphasis):
        if len(maths.plain(line.label)) <= _LONGEST:
            own = [spot for spot, owner in drawn.spots if owner is line]
            write(line.label, line.look, own, [spot for spot, owner in drawn.spots if owner is not line])
    if len(panel.levels) == 1:
        [level] = panel.levels
        up = axes.transData.transform((1, level.y))[1] * scale
        along = [Spot(x, up, 0, up, up) for x in np.linspace(frame.x0, frame.x1, 12)]
        write(level.label, level.look, along, [spot for spot, _ in drawn.spots])


def _places(spots: list[Spot], size: np.ndarray) -> Iterator[tuple[Spot, Bbox]]:
    """The nearest first, and of those the ones at the row's right end."""
    for gap, spot, side in itertools.product((2, 5, 8), reversed(spots), _SIDES):
        distance = (spot.radius + gap) / np.hypot(*side)
        centre = np.array([spot.x, spot.y]) + np.array(side) * (size / 2 + distance)
        yield spot, Bbox([centre - size / 2, centre + size / 2])


def _gap(box: Bbox, spot: Spot) -> float:
    centre = np.array([spot.x, spot.y])
    return float(np.hypot(*(np.clip(centre, box.min, box.max) - centre))) - spot.radius


def _legible(look: Look) -> tuple[float, ...]:
    """A darker shade of the row's colour."""
    strength = 0 if look.emphasis is Emphasis.USERS else 0.8
    return tuple(strength * level / 255 for level in bytes.fromhex(look.colour[1:]))
