"""Legends, in room of their own: the figure grows by what they take, so that they cover nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.lines import Line2D

from kvc_eval.io import maths
from kvc_eval.report.figures.charts import Panel
from kvc_eval.report.figures.marks import BAND, sample
from kvc_eval.report.figures.typesetting import filled, typeset
from kvc_eval.report.looks import Emphasis

_MARGIN_INCHES = 0.12
_NOTHING = (Line2D([], [], linestyle=""),)


@dataclass(frozen=True)
class Entry:
    label: str
    sample: tuple[Line2D, ...] = _NOTHING
    is_bold: bool = False
    is_heading: bool = False


def entries_of(panels: Sequence[Panel], headed: bool = False) -> list[Entry]:
    """Each row once, with the user's first and then ours. `headed` sorts the rows under their groups' names."""
    rows = {(line.label, line.look): line for panel in panels for line in panel.lines}
    joined = {(line.label, line.look) for panel in panels for line in panel.lines if len(line.x) > 1}
    lines = sorted(rows.values(), key=lambda line: -line.look.emphasis)
    groups = list(dict.fromkeys(line.group if headed else "" for line in lines))
    entries = []
    for group in groups:
        if len(groups) > 1:
            entries.append(Entry(group, is_heading=True))
        for line in (line for line in lines if not headed or line.group == group):
            shown = sample(line.look, stroke=(line.label, line.look) in joined)
            entries.append(Entry(line.label, shown, is_bold=line.look.emphasis is Emphasis.USERS))
    if len(groups) > 1:
        entries.append(Entry(""))
    levels = {level.label: level for panel in panels for level in panel.levels}
    entries += [Entry(label, sample(level.look, marker=level.look == level.marked)) for label, level in levels.items()]
    if any(len(panel.frontier) > 1 for panel in panels):
        entries.append(Entry("Best at each size", (Line2D([], [], solid_capstyle="butt", **BAND),)))
    if bars := next((panel.bars for panel in panels if any(line.low != line.high for line in panel.lines)), ""):
        entries.append(Entry(bars, (Line2D([], [], linestyle="", marker="|", markersize=8, color="#777777"),)))
    return entries + [Entry(key) for key in dict.fromkeys(panel.key_to_marks for panel in panels) if key]


def add_legend(owner: Any, entries: list[Entry], inches: float, most_columns: int, **place: Any) -> float:
    """To a figure or to axes, in as many columns as fit in the width. Returns its height in inches."""
    longest = max(len(maths.plain(entry.label)) for entry in entries)
    tries = [(n, max(26, int(10 * inches / n))) for n in range(min(most_columns, len(entries)), 1, -1)]
    tries += [(1, characters) for characters in (50, 40, 32, 26, 20, 14)]
    for columns, characters in tries:
        if columns > 1 and longest > 6 * characters:  # such labels would become towers
            continue
        labels = [filled(entry.label, characters) for entry in entries]
        legend = owner.legend([entry.sample for entry in entries], labels, ncols=columns, **place)
        for entry, text in zip(entries, legend.get_texts(), strict=True):
            if entry.is_bold:
                text.set_fontweight("bold")
            if entry.is_heading:
                text.set(fontstyle="italic", color="#555555")
        typeset(legend)
        box = legend.get_window_extent()
        if box.width / legend.figure.dpi <= inches - _MARGIN_INCHES or (columns, characters) == tries[-1]:
            break
        legend.remove()
    return float(box.height / legend.figure.dpi)
