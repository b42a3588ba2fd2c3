"""A figure as data: what is drawn, apart from how."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from kvc_eval.report.looks import Look, reference_look
from kvc_eval.report.measure import SCORE, Measure
from kvc_eval.report.results import Results
from kvc_eval.report.tables.table import Value

Point = tuple[float, float, float | None, float | None]  # x and y, and the ends of y's interval if it has one
SIDE_BY_SIDE = "The points of one step stand side by side, so that their bars do not hide each other."
FEWER = "* fewer records"
_ROWS_IN_A_COLUMN, _BARS_IN_A_COLUMN = 8, 60


@dataclass(frozen=True)
class Line:
    label: str
    x: list[float]
    y: list[float]
    look: Look
    low: list[float] | None = None
    high: list[float] | None = None
    group: str = ""  # its heading, in a legend that has room for those

    @classmethod
    def through(cls, points: Sequence[Point], label: str, look: Look, group: str = "") -> "Line":
        whole = sorted((x, y, y if low is None else low, y if high is None else high) for x, y, low, high in points)
        across, up, lows, highs = map(list, zip(*whole, strict=True))
        if all(low is None for _, _, low, _ in points):
            return cls(label, across, up, look, group=group)
        return cls(label, across, up, look, lows, highs, group)


@dataclass(frozen=True)
class Level:
    """A horizontal reference."""

    label: str
    y: float
    look: Look = field(default_factory=reference_look)
    marked: Look | None = None  # the row that it belongs to, whose colour and marker it takes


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
    bars: str = "95% interval"  # what they show, for the legend
    full_size: float | None = None  # the full cache's place on an axis of bytes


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
    stepped: bool = False  # x takes steps, such as turns, so the rows at one step may stand side by side
    x_ticks: dict[float, str] = field(default_factory=dict)  # in place of round numbers
    from_zero: bool = False  # of y
    legend_per_panel: bool = False  # where each panel has rows of its own

    @property
    def most_bars(self) -> int:
        """That stand side by side in one panel."""
        counts = (sum(len(line.x) for line in panel.lines if line.low) for panel in self.panels)
        return max(counts) if self.stepped else 0

    @property
    def is_wide(self) -> bool:
        """Whether it spans both columns of a page."""
        return (
            len(self.panels) > 1 or len(self.panels[0].lines) > _ROWS_IN_A_COLUMN or self.most_bars > _BARS_IN_A_COLUMN
        )

    @property
    def mark(self) -> str:
        """The one thing that is drawn of its caption: whose numbers these are."""
        return self.source.partition(";")[0].partition(", not measured")[0].partition(", scored here")[0]


def axis_of(results: Results, measure: Measure) -> str:
    """One subset has no average."""
    return measure.title if measure is SCORE and len(results.subsets) == 1 else measure.axis


def budget_panels(
    results: Results, measure: Measure, points: dict[str, list[Point]], levels: Sequence[Level] = ()
) -> list[Panel]:
    """A line for each cell's points. Each budget has a panel, with the full cache in all of them."""
    cells, full, panels = [cell for cell in points if points[cell]], results.full, []
    rows = {
        cell: (results.has_fewer(cell, measure.name), results.cells[cell].method, results.labels[cell])
        for cell in cells
    }
    looks = results.looks.of({rows[cell]: results.cells[cell] for cell in sorted(cells, key=lambda c: rows[c][0])})
    key = FEWER if any(fewer for fewer, _, _ in rows.values()) else ""
    for budget in dict.fromkeys(results.budget(cell) for cell in cells if cell != full) or [""]:
        lines = []
        for cell in (cell for cell in cells if cell == full or results.budget(cell) == budget):
            fewer, _, label = rows[cell]
            look = reference_look() if cell == full else looks[rows[cell]]
            lines.append(Line.through(points[cell], f"{label}*" if fewer else label, look))
        panels.append(Panel(lines, list(levels), budget or "Every entry kept", key_to_marks=key))
    return panels
