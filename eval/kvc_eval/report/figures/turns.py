"""A measure against a conversation's turn: whether what a method kept still serves the later questions."""

from collections.abc import Iterator

from kvc_eval.report.figures.charts import SIDE_BY_SIDE, Figure, Point, axis_of, budget_panels
from kvc_eval.report.measure import KL
from kvc_eval.report.statistics.analysis import Analysis
from kvc_eval.report.tables.breakdowns import mean_where, turns_of
from kvc_eval.report.tables.notes import BY_TURN
from kvc_eval.tasks.conversations import TURN


def turn_figures(analysis: Analysis) -> Iterator[Figure]:
    """Each budget has a panel, with the full cache in all of them."""
    results, measure, full = analysis.results, analysis.measure, analysis.results.full
    turns = turns_of(results)
    cells = [cell for cell in analysis.values if not (measure is KL and cell == full)]
    if len(turns) < 2 or not cells:
        return
    means = {
        cell: [mean_where(results, analysis.values[cell], {TURN: turn}, analysis.bootstrap, measure) for turn in turns]
        for cell in cells
    }
    points: dict[str, list[Point]] = {
        cell: [(int(t), m.number, m.low, m.high) for t, m in zip(turns, found, strict=True) if m.number is not None]
        for cell, found in means.items()
    }
    panels = budget_panels(results, measure, points)
    source = f"{results.describe()}; bars are 95% intervals over conversations"
    if any(results.has_fewer(cell, measure.name) for cell in cells):
        source += "; lines with a star cover fewer records"
    name, title = f"{measure.title.lower()}-by-turn", f"{measure.title} against turn"
    yield Figure(
        name,
        title,
        source,
        "Turn",
        axis_of(results, measure),
        panels,
        log_x=False,
        notes=(BY_TURN, SIDE_BY_SIDE),
        stepped=True,
    )
