"""The paper's figures, of score and throughput against the compression rate, from its numbers or from ours."""

import dataclasses
from collections.abc import Iterable

import pandas as pd

from kvc_eval.report.figures.charts import Figure, Level, Line, Panel
from kvc_eval.report.looks import plain_look, reference_look
from kvc_eval.tasks.layout import Layout

RATE, SPEED, BATCH = "Compression rate", "Tokens a second, in and out", "Largest decoding batch"
_PERCENT = "% of the full cache's score"


def rate_ticks(values: Iterable[float]) -> dict[float, str]:
    """The values themselves, if they are a few powers of two."""
    found = sorted(set(values))
    if len(found) > 8 or not all(float(value).is_integer() and int(value).bit_count() == 1 for value in found):
        return {}
    return {value: f"{value:,.0f}" for value in found}


def _lines(points: pd.DataFrame, by: str, x: str, y: str, label: str = "{}", first: int = 0) -> list[Line]:
    return [
        Line(label.format(name), part.sort_values(x)[x].tolist(), part.sort_values(x)[y].tolist(), plain_look(index))
        for index, (name, part) in enumerate(points.groupby(by, sort=False), first)
    ]


def accuracy_figures(
    points: pd.DataFrame, layout: Layout, name: str, title: str, source: str, notes: tuple[str, ...] = ()
) -> list[Figure]:
    """From the columns subset, compression_rate and percent_of_full."""
    points = points.assign(category=[layout.heading(subset).category or "All" for subset in points["subset"]])
    panels: list[Panel] = []
    means: list[Line] = []
    for category, part in points.groupby("category", sort=False):
        earlier = sum(len(panel.lines) for panel in panels)
        panels.append(
            Panel(_lines(part, "subset", "compression_rate", "percent_of_full", first=earlier), title=str(category))
        )
        # A rate that lacks one of the category's subsets is a gap, not a mean of the others.
        wide = part.pivot_table(index="compression_rate", columns="subset", values="percent_of_full", dropna=False)
        mean = wide.mean(axis=1, skipna=False)
        means.append(Line(str(category), wide.index.tolist(), mean.tolist(), plain_look(len(means))))
    ticks = rate_ticks(points["compression_rate"])
    return [
        Figure(
            f"{name}-by-category",
            f"{title}: score by rate and category",
            source,
            RATE,
            _PERCENT,
            [Panel(means)],
            notes=notes,
            x_ticks=ticks,
        ),
        Figure(
            f"{name}-by-subset",
            f"{title}: score by rate and subset",
            source,
            RATE,
            _PERCENT,
            panels,
            x_ticks=ticks,
            legend_per_panel=True,
        ),
    ]


def throughput_figures(
    speed: pd.DataFrame, batch: pd.DataFrame, name: str, title: str, source: str, method: str = ""
) -> list[Figure]:
    """Of one method, from rows with the columns of the paper's throughput.csv and max_batch.csv."""
    uncompressed = speed["compression_rate"].isna()
    systems = sorted({*speed[uncompressed]["system"], *batch[batch["compression_rate"].isna()]["system"]})
    references = {system: reference_look(index) for index, system in enumerate(systems)}

    def by_rate(points: pd.DataFrame, y: str, what: str, y_label: str, noun: str) -> Figure:
        points = points.sort_values("input_tokens", kind="stable")
        looks = {length: plain_look(index) for index, length in enumerate(points["input_tokens"].unique())}
        rated = points.dropna(subset="compression_rate")
        lines = _lines(rated, "input_tokens", "compression_rate", y, "{:,} tokens in")
        lines = [
            dataclasses.replace(line, look=looks[length])
            for line, length in zip(lines, rated["input_tokens"].unique(), strict=True)
        ]
        levels = [
            Level(row["system"], row[y], references[row["system"]], looks[row["input_tokens"]])
            for row in points[points["compression_rate"].isna()].to_dict("records")
        ]
        panels, ticks = [Panel(lines, levels, method)], rate_ticks(rated["compression_rate"])
        heading = f"{title}: {noun} by rate"
        return Figure(f"{name}-{what}-by-rate", heading, source, RATE, y_label, panels, x_ticks=ticks, from_zero=True)

    rates = speed[~uncompressed].sort_values("compression_rate", kind="stable")
    by_length = _lines(rates, "compression_rate", "input_tokens", "tokens_per_second", "rate {:g}")
    by_length += [
        dataclasses.replace(line, look=references[line.label])
        for line in _lines(speed[uncompressed], "system", "input_tokens", "tokens_per_second")
    ]
    return [
        by_rate(speed, "tokens_per_second", "throughput", SPEED, "throughput"),
        by_rate(batch, "max_batch_size", "batch", BATCH, "largest batch"),
        Figure(
            f"{name}-throughput-by-length",
            f"{title}: throughput by input length",
            source,
            "Input tokens",
            SPEED,
            [Panel(by_length, title=method)],
            log_x=False,
            from_zero=True,
        ),
    ]
