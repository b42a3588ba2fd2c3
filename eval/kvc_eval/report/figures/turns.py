"""A measure against a conversation's turn: whether what a method kept still serves the later questions."""

from collections.abc import Iterator

from kvc_eval.report.figures.charts import Figure, Line, Panel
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
    panels = []
    for budget in dict.fromkeys(results.budget(cell) for cell in cells if cell != full) or [""]:
        lines: list[Line] = []
        for cell in (cell for cell in cells if cell == full or results.budget(cell) == budget):
            points = [
                (int(turn), *(mean.number if n is None else n for n in (mean.number, mean.low, mean.high)))
                for turn, mean in zip(turns, means[cell], strict=True)
                if mean.number is not None
            ]
            if points:
                x, y, low, high = map(list, zip(*points, strict=True))
                label, style = results.labels[cell], results.style(cell)
                label += "*" if results.has_fewer(cell, measure.name) else ""
                variant = sum(line.style == style for line in lines)
                lines.append(Line(label, x, y, style, low, high, dashed=cell == full, variant=variant))
        panels.append(Panel(lines, title=budget or "Every entry kept"))
    source = f"{results.describe()}; bars are 95% intervals over conversations"
    if any(results.has_fewer(cell, measure.name) for cell in cells):
        source += "; lines with a star cover fewer records"
    name, title = f"{measure.title.lower()}-by-turn", f"{measure.title} against turn"
    yield Figure(name, title, source, "Turn", measure.axis, panels, log_x=False, notes=(BY_TURN,), whole_x=True)
