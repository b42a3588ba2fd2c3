"""The loss against the position of the scored token: whether a compression's harm fades or lasts."""

from collections.abc import Iterator

import pandas as pd

from kvc_eval.report.figures.charts import SIDE_BY_SIDE, Figure, Level, Panel, Point, budget_panels
from kvc_eval.report.measure import LOSS
from kvc_eval.report.results import Results, position_column
from kvc_eval.report.statistics.analysis import Analysis
from kvc_eval.report.statistics.bootstrap import Estimate
from kvc_eval.tasks.likelihood import position_spans

_SPANS = "A point pools the tokens of one span: the first, the second, the next two, the next four, and so on."
Points = list[tuple[range, Estimate]]


def position_figures(analysis: Analysis) -> Iterator[Figure]:
    """The loss that each cell adds to the full cache's, and the loss itself. Each budget has a panel."""
    results = analysis.results
    tokens = results.weights(analysis.measure)
    if not tokens:
        return
    spans = position_spans(int(max(counts.max() for counts in tokens.values())))
    own: dict[str, Points] = {cell: [] for cell in analysis.values}
    added: dict[str, Points] = {cell: [] for cell in analysis.against_full}
    for span in spans:
        weights = {subset: (counts - span.start).clip(0, len(span)) for subset, counts in tokens.items()}
        losses = {cell: _losses(results, cell, span, weights) for cell in own}
        for cell in own:
            if mean := analysis.bootstrap.estimate(losses[cell], LOSS.limits, results.contexts, weights).average:
                own[cell].append((span, mean))
        for cell in added:
            full = losses[str(results.full)]
            if gap := analysis.bootstrap.difference(losses[cell], full, results.contexts, weights).average:
                added[cell].append((span, gap))
    where = "after compression" if "continuation" in results.run.settings else "in the answer"
    source = results.describe()
    if any(results.has_fewer(cell, LOSS.name) for cell in own):
        source += "; lines with a star cover fewer records"
    if any(added.values()):
        yield Figure(
            "added-loss-by-position",
            f"Loss minus the full cache's, against the position {where}",
            f"{source}; bars are 95% intervals of the paired difference",
            f"Position {where}",
            "Loss minus Full Cache, nats",
            _panels(results, added, paired=True),
            notes=(_SPANS, SIDE_BY_SIDE),
            stepped=True,
        )
    title, panels = f"Loss against the position {where}", _panels(results, own, paired=False)
    yield Figure("loss-by-position", title, source, f"Position {where}", "Loss, nats", panels, notes=(_SPANS,))


def _losses(results: Results, cell: str, span: range, weights: dict[str, pd.Series]) -> dict[str, pd.Series]:
    sums = results.values(cell, position_column(span))
    return {subset: -series / weights[subset][series.index] for subset, series in sums.items()}


def _panels(results: Results, by_cell: dict[str, Points], paired: bool) -> list[Panel]:
    """Unpaired bars would show how the texts differ, which all lines share."""

    def point(span: range, found: Estimate) -> Point:
        low, high = (bound if paired else None for bound in (found.low, found.high))
        return (span.start + 1 + span.stop) / 2, found.mean, low, high

    points = {cell: [point(*pair) for pair in pairs] for cell, pairs in by_cell.items()}
    return budget_panels(results, LOSS, points, [Level("Full Cache", 0)] if paired else [])
