"""Keeps error bars from hiding each other. All lengths are points on the paper."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

BAR_PITCH = 2.2  # between neighbouring bars
_WIDEST_PITCH = 5.0
SHARE_OF_A_STEP = 0.7  # what the rows at one step of an axis may fill, so that the steps stay apart


@dataclass(frozen=True)
class Spot:
    """A marker, and its bar if `low` is below `high`."""

    x: float
    y: float
    radius: float
    low: float
    high: float


def row_shifts(rows: int, steps: Sequence[float]) -> list[float]:
    """On an axis of steps, such as turns, a place between two steps means nothing. So whole rows stand side by side."""
    gap = min((right - left for left, right in itertools.pairwise(sorted(set(steps)))), default=rows * 10.0)
    pitch = min(_WIDEST_PITCH, SHARE_OF_A_STEP * gap / rows)
    return [(row - (rows - 1) / 2) * pitch for row in range(rows)]


def bar_shifts(spots: Sequence[Spot], left: float, right: float) -> list[float]:
    """On an axis of measured values a marker must stay where it is, so only its bar moves.

    Each takes the nearest place between `left` and `right` where it meets no other bar or marker. The first choose
    first. Where there is no such place, a bar may pass behind markers, and failing that it stays.
    """
    bars: list[tuple[float, Spot]] = []
    shifts = []
    for spot in spots:
        if spot.low >= spot.high:
            shifts.append(0.0)
            continue
        taken = [x for x, other in bars if other.low <= spot.high + 1 and spot.low <= other.high + 1]
        markers = [o for o in spots if o is not spot and spot.low - o.radius < o.y < spot.high + o.radius]
        nearest_first = (spot.x + side * step / 2 for step in range(2 * int(right - left)) for side in (1, -1))
        free = (x for x in nearest_first if left < x < right and all(abs(x - bar) >= BAR_PITCH for bar in taken))
        first = next(free, spot.x)
        clear = (x for x in itertools.chain([first], free) if all(abs(x - o.x) > o.radius + 0.5 for o in markers))
        bars.append((next(clear, first), spot))
        shifts.append(bars[-1][0] - spot.x)
    return shifts
