"""The settings that tell runs of one task apart, as those of a sweep."""

import json
from typing import Any

from kvc_eval.report.results import Results

_LEADING = ("model", "protocol", "thinking")  # a change in one of these brings changes in the next two
_FOLLOWING = ("wrapper", "drop_code_cue", "start_token", "tokenizer_revision", "model id")
_CORRECTIONS = ("date", "context", "sliding_layers", "rope_theta", "decoding", "thought_marks", "answer_prefix")
_UNSET = "default"


def name_swept(runs: list[Results]) -> None:
    """Fills in each run's `swept`: what tells it from the other runs of its model and task."""
    measured = [(results, _settings(results)) for results in runs if results.source == "measured"]
    for results, own in measured:
        rivals = [other for r, other in measured if r.task == results.task and other["model"] == own["model"]]
        names = [name for name in _differing(rivals) if name not in _FOLLOWING + _CORRECTIONS]
        names += _differing([other for other in rivals if all(other.get(name) == own.get(name) for name in names)])
        results.swept = {name: own.get(name, _UNSET) for name in names}


def sweeps(runs: list[Results]) -> list[tuple[str, list[tuple[str, Results]]]]:
    """Each setting with the runs of equal subsets that differ in it alone, by its values.

    A run from before a correction is in no sweep with one from after it.
    """
    measured = [(results, _settings(results)) for results in runs if results.source == "measured"]
    found: dict[tuple[Any, ...], list[tuple[str, Results]]] = {}
    for name in _differing([settings for _, settings in measured]):
        if name in ("revision", *_CORRECTIONS):
            continue
        free = (name, *_FOLLOWING, *_CORRECTIONS) if name in _LEADING else (name,)
        for results, settings in measured:
            fixed = frozenset(pair for pair in settings.items() if pair[0] not in free)
            members = found.setdefault((name, fixed, results.measure, *results.subsets), [])
            members.append((settings.get(name, _UNSET), results))
    return [
        (name, sorted(members, key=lambda member: _rank(member[0])))
        for (name, *_), members in found.items()
        if len({value for value, _ in members}) == len(members) > 1
    ]


def _rank(value: str) -> tuple[float, int, str]:
    """By number, and "seed 2" before "seed 10"."""
    try:
        return float(value), 0, ""
    except ValueError:
        return float("inf"), len(value), value


def _differing(settings: list[dict[str, str]]) -> list[str]:
    names = dict.fromkeys(name for own in settings for name in own)
    return [name for name in names if len({own.get(name) for own in settings}) > 1]


def _settings(results: Results) -> dict[str, str]:
    """As text, by dotted name."""
    settings = results.run.settings | {"model": results.model_label, "model id": results.run.settings["model"]}
    flat: dict[str, str] = {}
    for name, value in settings.items():
        inner = {f"{name}.{key}": part for key, part in value.items()} if isinstance(value, dict) else {name: value}
        flat |= {key: v if isinstance(v, str) else json.dumps(v) for key, v in inner.items() if v is not None}
    return flat
