"""Scores over two of a task's groupings at once, such as a needle's depth and its prompt's length."""

from collections.abc import Iterator

from kvc_eval.io.files import slug
from kvc_eval.report.figures.charts import Figure, Grid, Panel
from kvc_eval.report.results import Results
from kvc_eval.report.tables.breakdowns import MOST_VALUES, mean_where, values_of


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
        grid = Grid(columns, rows, [[mean_where(results, scores, {across: x, down: y}) for x in columns] for y in rows])
        panels[cell] = Panel([], title=results.title(cell), grid=grid)
    budgets = dict.fromkeys(results.budget(cell) for cell in results.order if cell != results.full)
    for budget in budgets or [""]:
        shown = [panel for cell, panel in panels.items() if cell == results.full or results.budget(cell) == budget]
        title = ", ".join(filter(None, [f"Score by {across} and {down}", budget]))
        values = [value for panel in shown if panel.grid for row in panel.grid.scores for value in row]
        notes = ["A dash is a missing score."] if any(value.number is None for value in values) else []
        if any(value.fewer_records for value in values):
            notes.append("* Covers fewer records than other cells have there.")
        name = slug(f"heat-map-{budget}")
        yield Figure(name, title, results.describe(), across.title(), down.title(), shown, notes=tuple(notes))
