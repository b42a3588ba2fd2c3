"""Scores over two of a task's groupings at once, such as a needle's depth and its prompt's length."""

import math
from collections.abc import Iterator

from kvc_eval.io.files import slug
from kvc_eval.report.figures.charts import Figure, Grid, Panel
from kvc_eval.report.results import Results
from kvc_eval.report.tables.breakdowns import MOST_VALUES, plain_mean, scores_where, values_of


def heat_maps(results: Results) -> Iterator[Figure]:
    """For each budget, a map for each of its cells, beside the full cache's."""
    if len(results.layout.heat_map) != 2 or not results.is_scored:
        return
    across, down = results.layout.heat_map
    columns, rows, panels = values_of(results, across), values_of(results, down), {}
    if not (0 < len(columns) <= MOST_VALUES and 0 < len(rows) <= MOST_VALUES):
        return
    for cell in results.order:
        scores = results.values(cell)
        means = [[plain_mean(scores_where(results, scores, {across: x, down: y})) for x in columns] for y in rows]
        grid = Grid(columns, rows, [[estimate.mean if estimate else math.nan for estimate in row] for row in means])
        panels[cell] = Panel([], title=results.title(cell), grid=grid)
    budgets = dict.fromkeys(results.cells[cell].budget for cell in results.order if cell != results.full)
    for budget in budgets or [""]:
        shown = [
            panel for cell, panel in panels.items() if cell == results.full or results.cells[cell].budget == budget
        ]
        title = f"Score by {across} and {down}" + f", {budget}" * bool(budget)
        yield Figure(slug(f"heat-map-{budget}"), title, results.describe(), across.title(), down.title(), shown)
