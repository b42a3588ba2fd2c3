"""The records where a cell lost most against the full cache."""

import functools
from dataclasses import dataclass

from kvc_eval.report.results import Results

_SHOWN = 3


@dataclass(frozen=True)
class Loss:
    subset: str
    record: str
    answers: list[str]
    full_score: float
    full_text: str
    score: float
    text: str
    unit: str = ""  # before each number, unless that is a score


def largest_losses(results: Results) -> dict[str, list[Loss]]:
    """By the cell's title. Empty without raw predictions."""
    full = results.full
    if full is None or not results.texts:
        return {}
    reference, measure = results.values(full), results.measure
    unit = f"{measure.title.lower()} " if measure.exponential else ""
    full_texts = functools.cache(lambda subset: results.texts.get((full, subset), dict)())
    losses = {}
    for cell in results.order:
        scores = results.values(cell)
        gaps = [
            (gap, subset, str(record))
            for subset in scores.keys() & reference.keys()
            for record, gap in (measure.sign * (scores[subset] - reference[subset])).dropna().nsmallest(_SHOWN).items()
            if gap < 0
        ]
        found = []
        for _, subset, record in sorted(gaps)[:_SHOWN]:
            theirs, ours = full_texts(subset).get(record), results.texts.get((cell, subset), dict)().get(record)
            if theirs and ours:
                before, after = (measure.shown(values[subset][record]) for values in (reference, scores))
                found.append(Loss(subset, record, ours[1], before, theirs[0], after, ours[0], unit))
        if found:
            losses[results.title(cell)] = found
    return losses
