"""The settings that tell runs of one task apart, as those of a sweep."""

import json
from typing import Any

from kvc_eval.report.results import Results

# These mostly follow from the model or the protocol. They are named only where nothing else tells two runs apart.
_FOLLOWING = (
    *("revision", "tokenizer_revision", "wrapper", "drop_code_cue", "date", "context", "sliding_layers", "rope_theta"),
    *("decoding", "thought_marks", "answer_prefix", "start_token", "model id"),
)
_UNSET = "default"


def name_swept(runs: list[Results]) -> None:
    """Fills in each run's `swept`."""
    for family in _families(runs):
        settings = [_settings(results) for results in family]
        differing = _differing(settings)
        chosen = [name for name in differing if name not in _FOLLOWING]
        for results, own in zip(family, settings, strict=True):
            alike = [other for other in settings if all(other.get(name) == own.get(name) for name in chosen)]
            results.swept = {name: own.get(name, _UNSET) for name in chosen + _differing(alike)}


def sweeps(runs: list[Results]) -> list[tuple[str, list[Results]]]:
    """Each setting with the runs that differ in it alone, and have the same subsets, in the order of its values."""
    found: dict[tuple[Any, ...], list[Results]] = {}
    for results in runs:
        for name in results.swept:
            others = tuple(pair for pair in results.swept.items() if pair[0] != name)
            found.setdefault((name, others, results.task, results.measure, *results.subsets), []).append(results)
    return [
        (name, sorted(members, key=lambda results: _rank(results.swept[name])))
        for (name, *_), members in found.items()
        if len(members) > 1
    ]


def _rank(value: str) -> tuple[float, int, str]:
    """By number, and "seed 2" before "seed 10"."""
    try:
        return float(value), 0, ""
    except ValueError:
        return float("inf"), len(value), value


def _families(runs: list[Results]) -> list[list[Results]]:
    by_task: dict[str | None, list[Results]] = {}
    for results in (results for results in runs if results.source == "measured"):
        by_task.setdefault(results.task, []).append(results)
    return list(by_task.values())


def _differing(settings: list[dict[str, str]]) -> list[str]:
    names = dict.fromkeys(name for own in settings for name in own)
    return [name for name in names if len({own.get(name) for own in settings}) > 1]


def _settings(results: Results) -> dict[str, str]:
    """As text, by dotted name."""
    settings = results.run.settings | {"model": results.model_label, "model id": results.run.settings["model"]}
    flat = {}
    for name, value in settings.items():
        inner = {f"{name}.{key}": part for key, part in value.items()} if isinstance(value, dict) else {name: value}
        flat |= {key: v if isinstance(v, str) else json.dumps(v) for key, v in inner.items() if v is not None}
    return flat
