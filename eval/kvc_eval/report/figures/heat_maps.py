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
    columns, rows, measure = values_of(results, across), values_of(results, down), results.measure
    if not (0 < len(columns) <= MOST_VALUES and 0 < len(rows) <= MOST_VALUES):
        return
    maps = {
        cell: [[mean_where(results, results.values(cell), {across: x, down: y}) for x in columns] for y in rows]
        for cell in results.order
    }
    grids = {cell: Grid(columns, rows, found) for cell, found in maps.items()}
    if measure.exponential:  # it has no worst value, so all maps share the range that they span
        numbers = [value.number for found in maps.values() for row in found for value in row if value.number] or [1]
        form = ".1f" if max(numbers) < 100 else ".0f"
        grids = {cell: Grid(columns, rows, found, max(numbers), min(numbers), form) for cell, found in maps.items()}
    panels = {cell: Panel([], title=results.title(cell), grid=grid) for cell, grid in grids.items()}
    budgets = dict.fromkeys(results.budget(cell) for cell in results.order if cell != results.full)
    for budget in budgets or [""]:
        shown = [panel for cell, panel in panels.items() if cell == results.full or results.budget(cell) == budget]
        title = ", ".join(filter(None, [f"{measure.title} by {across} and {down}", budget]))
        values = [value for panel in shown if panel.grid for row in panel.grid.scores for value in row]
        notes = ["A dash is a missing score."] if any(value.number is None for value in values) else []
        if any(value.fewer_records for value in values):
            notes.append("* Covers fewer records than other cells have there.")
        notes += measure.notes
        name = slug(f"heat-map-{budget}")
        yield Figure(name, title, results.describe(), across.title(), down.title(), shown, notes=tuple(notes))
