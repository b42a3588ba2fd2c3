"""A measure against a setting that takes several values: a method's in one run, or a run's own in several."""

import itertools
import json
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from kvc_eval.config import codec_name, default_settings
from kvc_eval.io.files import digest, slug
from kvc_eval.report.figures.charts import FEWER, SIDE_BY_SIDE, Figure, Level, Line, Panel, Point, axis_of
from kvc_eval.report.labels import METHOD_TITLES, cell_labels
from kvc_eval.report.looks import plain_look
from kvc_eval.report.measure import KL, Measure
from kvc_eval.report.results import Results, looks_of
from kvc_eval.report.statistics.analysis import Analysis
from kvc_eval.report.statistics.bootstrap import Estimate
from kvc_eval.store.identity import CellInfo

Setting = tuple[str, ...]  # a path, such as ("codec", "bits")
_MOST_TICKS = 12


def sweep_figures(analysis: Analysis) -> Iterator[Figure]:
    """One for each method and setting in which alone some cells of a budget differ. Each budget has a line."""
    results = analysis.results
    averages = {key: found for key, each in analysis.estimates.items() if (found := analysis.average(each))}
    by_method: dict[str, dict[str, CellInfo]] = {}
    for key in averages:
        by_method.setdefault(results.cells[key].method, {})[key] = results.cells[key]
    for cells in by_method.values():
        for setting in dict.fromkeys(path for cell in cells.values() for path in _paths(cell.settings)):
            rows: dict[tuple[str, str], dict[str, Any]] = {}  # by budget and other settings: each cell's value
            for key, cell in cells.items():
                if setting in _paths(cell.settings):
                    others = json.dumps(_without(cell.settings, setting), sort_keys=True, default=str)
                    rows.setdefault((cell.budget, others), {})[key] = _value(cell.settings, setting)
            swept = {others for (_, others), values in rows.items() if len(set(map(_kind, values.values()))) > 1}
            if swept:
                yield _figure(analysis, setting, [row for (_, rest), row in rows.items() if rest in swept], averages)


def _figure(analysis: Analysis, setting: Setting, rows: list[dict[str, Any]], averages: dict[str, Estimate]) -> Figure:
    results, measure, name = analysis.results, analysis.measure, ".".join(setting)
    places, log = _places([value for row in rows for value in row.values()])
    firsts = {next(iter(row)): row for row in rows}
    others = {
        key: replace(results.cells[key], settings=_without(results.cells[key].settings, setting)) for key in firsts
    }
    labels, method = cell_labels(others), results.cells[next(iter(firsts))].method
    title = METHOD_TITLES.get(method, method)
    lines, levels = [], []
    for index, (first, row) in enumerate(firsts.items()):
        points: list[Point] = []
        for key, value in row.items():
            points.append(_point(places[_text(value)], averages[key], measure))
        label = results.budget(first) or "Every entry kept"
        if len(set(labels.values())) > 1:
            label += labels[first].removeprefix(title)
        if any(results.has_fewer(key, measure.name) for key in row):
            label += "*"
        lines.append(Line.through(points, label, plain_look(index)))
    if measure is not KL and (full := results.full) in averages:
        star = "*" if results.has_fewer(full, measure.name) else ""
        levels.append(Level(f"Full Cache{star}", measure.shown(averages[full].mean)))
    names = [line.label for line in lines] + [level.label for level in levels]
    key_to_marks = FEWER if any(name.endswith("*") for name in names) else ""
    shared = set(labels.values())
    heading = _renamed(analysis, rows) or (shared.pop() if len(shared) == 1 else title)
    stem = f"{method}-{name}"
    if slug(stem) != stem:  # two such names may have one slug
        stem = f"{slug(stem)}-{digest(stem, 4)}"
    return Figure(
        f"{measure.title.lower()}-by-{stem}",
        f"{measure.title} of {heading} against {name}",
        f"{results.describe()}; bars are 95% intervals",
        name,
        axis_of(results, measure),
        [Panel(lines, levels, heading, key_to_marks=key_to_marks)],
        log_x=log,
        log_y=measure is KL and all(y > 0 for line in lines for y in line.y),
        notes=(SIDE_BY_SIDE,),
        stepped=True,
        x_ticks=_ticks(places),
    )


def across_runs_figures(setting: str, texts: list[str], analyses: list[Analysis]) -> Iterator[Figure]:
    """Of runs that differ in one setting, whose values are `texts`. Each budget has a panel, and each method a line."""
    runs, measure = [analysis.results for analysis in analyses], analyses[0].measure
    values = list(map(_number_or_text, texts))
    places, log = _places(values)
    points: dict[str, list[Point]] = {}
    owners, starred = dict[str, Results](), set[str]()
    for analysis, results, value in zip(analyses, runs, values, strict=True):
        for key, estimates in analysis.estimates.items():
            if (average := analysis.average(estimates)) and not (measure is KL and key == results.full):
                points.setdefault(key, []).append(_point(places[_text(value)], average, measure))
                owners.setdefault(key, results)
                if results.has_fewer(key, measure.name):
                    starred.add(key)
    if not points:
        return
    # The longest label has every mark that a run gives the cell.
    labels = {key: max((results.labels.get(key, "") for results in runs), key=len) for key in points}
    labels |= {key: f"{labels[key]}*" for key in starred}
    rows = {key: (labels[key], json.dumps(owners[key].cells[key].settings, default=str)) for key in points}
    cells = {rows[key]: owners[key].cells[key] for key in sorted(points, key=starred.__contains__)}
    looks = (runs[0].shared_looks or looks_of(runs)).of(cells)
    lines = {key: Line.through(found, labels[key], looks[rows[key]]) for key, found in points.items()}
    budgets = {key: results.budget(key) for key, results in owners.items() if key != results.full}
    panels = [
        Panel(
            [line for key, line in lines.items() if budgets.get(key, budget) == budget],
            title=budget or "Every entry kept",
            key_to_marks=FEWER if starred else "",
        )
        for budget in dict.fromkeys(budgets.values()) or [""]
    ]
    models = ", ".join(dict.fromkeys(results.model_label for results in runs))
    shared = [part for part in runs[0].conditions() if all(part in results.conditions() for results in runs)]
    yield Figure(
        f"{measure.title.lower()}-by-{slug(setting)}",
        f"{measure.title} against {setting}",
        "; ".join([f"Measured: {models}", *shared, "bars are 95% intervals"]),
        setting,
        axis_of(runs[0], measure),
        panels,
        log_x=log,
        notes=(SIDE_BY_SIDE,),
        stepped=True,
        x_ticks=_ticks(places),
    )


def _number_or_text(text: str) -> float | str:
    return float(text) if re.fullmatch(r"-?\d{1,15}(\.\d+)?", text) else text


def _point(place: float, average: Estimate, measure: Measure) -> Point:
    low, high = (None if end is None else measure.shown(end) for end in (average.low, average.high))
    return place, measure.shown(average.mean), low, high


def _ticks(places: dict[str, float]) -> dict[float, str]:
    ticks = sorted((place, text) for text, place in places.items())
    return dict(ticks[:: math.ceil(len(ticks) / _MOST_TICKS)])


def _renamed(analysis: Analysis, rows: list[dict[str, Any]]) -> str:
    """The name that `--label` gave to all of these cells, if it did."""
    results = analysis.results
    usual = cell_labels(results.cells)
    names = {(results.labels[key].partition(" (")[0], usual[key].partition(" (")[0]) for row in rows for key in row}
    given, own = names.pop()
    return given if not names and given != own else ""


def _paths(settings: dict[str, Any]) -> Iterator[Setting]:
    """A codec is a setting, and so is each of its own. A method without a codec stores none."""
    for name, value in ({"codec": None} | settings).items():
        if name != "_target_":
            yield (name,)
        if isinstance(value, dict):
            yield from ((name, *path) for path in _paths(value))


def _value(settings: dict[str, Any], setting: Setting) -> Any:
    name, *rest = setting
    return _value(settings[name], tuple(rest)) if rest else settings.get(name)


def _without(settings: dict[str, Any], setting: Setting) -> dict[str, Any]:
    name, *rest = setting
    if rest:
        return settings | {name: _without(settings[name], tuple(rest))}
    return {other: value for other, value in settings.items() if other != name}


def _kind(value: Any) -> str:
    """Two codecs of one class are a sweep of its own settings, and not of the codec."""
    return _text(value.get("_target_") if isinstance(value, dict) else value)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    if not isinstance(value, dict):
        return "none" if value is None else str(value)
    name = codec_name(value.get("_target_", ""))
    changed = [f"{k}={_text(v)}" for k, v in value.items() if k != "_target_" and default_settings(name).get(k) != v]
    return METHOD_TITLES.get(name, name) + (f" ({', '.join(changed)})" if changed else "")


def _places(values: list[Any]) -> tuple[dict[str, float], bool]:
    """Where each value stands, and whether the axis is logarithmic.

    Numbers stand at their values, on the scale that spreads them better. Words, and numbers that would crowd each
    other on either scale, stand at even steps.
    """
    numbers = sorted({v for v in values if isinstance(v, int | float) and not isinstance(v, bool) and math.isfinite(v)})
    texts = list(dict.fromkeys(map(_text, [*numbers, *values])))
    if len(numbers) == len(texts) > 1:
        scales = {False: numbers} | ({True: list(map(math.log, numbers))} if numbers[0] > 0 else {})
        gaps = {log: min(b - a for a, b in itertools.pairwise(at)) / (at[-1] - at[0]) for log, at in scales.items()}
        log = max(gaps, key=lambda scale: gaps[scale])
        if gaps[log] * (len(numbers) - 1) >= 0.5:
            return dict(zip(texts, numbers, strict=True)), log
    return {text: place for place, text in enumerate(texts)}, False
