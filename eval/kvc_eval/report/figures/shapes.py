"""The outlines of markers, and the parts of them that a variant fills. All look about as large as a unit circle."""

import functools

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath
from matplotlib.transforms import Affine2D, Bbox

Corners = list[tuple[float, float]]


def _ring(corners: int, *radii: float, turn: float = 0) -> Corners:
    """The first corner points up, unless it is turned by some degrees. The radii take turns."""
    angles = np.radians(90 + turn + np.arange(corners) * 360 / corners)
    return [(r * np.cos(angle), r * np.sin(angle)) for angle, r in zip(angles, np.resize(radii, corners), strict=True)]


def _moved(corners: Corners, by: Affine2D) -> Corners:
    return [(x, y) for x, y in by.transform(corners)]


_ARM = [(0.42, 0.42), (0.42, 1.2), (-0.42, 1.2)]
_PLUS = [corner for turn in (0, 90, 180, 270) for corner in _moved(_ARM, Affine2D().rotate_deg(turn))]
_SQUARE, _DIAMOND = _ring(4, 1.25, turn=45), _ring(4, 1.25)
_HOURGLASS = [(-1, 1.1), (-0.22, 0), (-1, -1.1), (1, -1.1), (0.22, 0), (1, 1.1)]
_DOME = [(1.25 * x, 1.4 * y - 0.6) for x, y in _ring(24, 1, turn=-90)[:13]]
_CHEVRON = [(0, 1.2), (-1.2, -1.1), (0, -0.3), (1.2, -1.1)]
_OUTLINES = {
    "circle": _ring(24, 1),
    "oval": _moved(_ring(24, 1), Affine2D().scale(1.35, 0.7)),
    "square": _SQUARE,
    "diamond": _DIAMOND,
    "up": _ring(3, 1.35),
    "down": _ring(3, 1.35, turn=180),
    "left": _ring(3, 1.35, turn=90),
    "right": _ring(3, 1.35, turn=-90),
    "plus": _PLUS,
    "cross": _moved(_PLUS, Affine2D().rotate_deg(45)),
    "pentagon": _ring(5, 1.15),
    "bar": _moved(_SQUARE, Affine2D().scale(1.5, 0.6)),
    "pillar": _moved(_SQUARE, Affine2D().scale(0.6, 1.5)),
    "tall diamond": _moved(_DIAMOND, Affine2D().scale(0.6, 1.3)),
    "flat diamond": _moved(_DIAMOND, Affine2D().scale(1.3, 0.6)),
    "slant": _moved(_SQUARE, Affine2D().scale(0.7, 1.1).skew_deg(35, 0)),
    "hourglass": _HOURGLASS,
    "bow tie": _moved(_HOURGLASS, Affine2D().rotate_deg(90)),
    "dome": _DOME,
    "bowl": _moved(_DOME, Affine2D().rotate_deg(180)),
    "chevron": _CHEVRON,
    "vee": _moved(_CHEVRON, Affine2D().rotate_deg(180)),
    "star": _ring(10, 1.6, 0.7),
    "four-pointed star": _ring(8, 1.6, 0.6),
    "eight-pointed star": _ring(16, 1.5, 0.8),
    "three-pointed star": _ring(6, 1.7, 0.5),
}
_HALVES = {"left": (-2, -2, 0, 2), "right": (0, -2, 2, 2), "bottom": (-2, -2, 2, 0), "top": (-2, 0, 2, 2)}


@functools.cache
def outline(shape: str) -> Path:
    """Of a shape's name, or of a number."""
    if not shape.isdecimal():
        corners = _OUTLINES[shape]
        return Path([*corners, corners[0]], closed=True)
    digits = TextPath((0, 0), shape, size=3, prop=FontProperties(family="DejaVu Sans", weight="bold"))
    box = digits.get_extents()
    return Path(digits.vertices - box.get_points().mean(axis=0), digits.codes)


@functools.cache
def part_of(shape: str, part: str) -> Path:
    if part == "core":
        return outline("circle").transformed(Affine2D().scale(0.38))
    return outline(shape).clip_to_bbox(Bbox.from_extents(*_HALVES[part]))


def reach(path: Path) -> float:
    """How far it goes from its centre. Matplotlib scales a marker by this."""
    return float(np.abs(path.vertices).max())
