"""Picks and renames what a report shows."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from fnmatch import fnmatchcase

from matplotlib.mathtext import MathTextParser

from kvc import KVCError
from kvc_eval.io import maths
from kvc_eval.report.labels import METHOD_TITLES
from kvc_eval.report.results import Results

_NAMES_SHOWN = 40


def _matches(pattern: str, names: Iterable[str | None]) -> bool:
    plain = (maths.plain(name).lower() for name in names if name)
    return any(name == pattern.lower() or fnmatchcase(name, pattern.lower()) for name in plain)


def names_cell(results: Results, key: str, name: str) -> bool:
    """With its budget, as in snapkv@128, snapkv(window=8)@128 or SnapKV@128."""
    cell = results.cells[key]
    return cell.is_named(name) or _matches(
        name, [cell.name, results.unmarked_labels[key] + cell.name.removeprefix(cell.method)]
    )


def _names_method(results: Results, key: str, pattern: str) -> bool:
    cell = results.cells[key]
    if "@" in pattern or pattern == key:
        return names_cell(results, key, pattern)
    titles = cell.method, cell.typed, results.unmarked_labels[key], METHOD_TITLES.get(cell.method)
    return _matches(pattern, titles) or cell.is_named(pattern + cell.name.removeprefix(cell.method))


def _names_budget(results: Results, key: str, pattern: str) -> bool:
    cell = results.cells[key]
    share = None if cell.evicted_share is None else f"{cell.evicted_share:g}"
    return _matches(pattern, [cell.budget, results.budget(key), cell.name.removeprefix(cell.method)[1:], share])


def _names_subset(results: Results, subset: str, pattern: str) -> bool:
    heading = results.layout.heading(subset)
    return _matches(pattern, [subset, heading.title, heading.category])


def _names_run(results: Results, _: str, pattern: str) -> bool:
    return _matches(f"*{pattern}*", [results.name, results.run.label]) or _matches(
        pattern, [results.task, results.run.settings.get("data")]
    )


_KINDS: dict[str, tuple[Callable[[Results, str, str], bool], Callable[[Results], Iterable[str]]]] = {
    "method": (_names_method, lambda results: results.cells),
    "budget": (_names_budget, lambda results: results.cells),
    "subset": (_names_subset, lambda results: results.subsets),
    "run": (_names_run, lambda results: [""]),
}


def _kind_of(pattern: str, runs: Sequence[Results], flag: str, kinds: Sequence[str] = tuple(_KINDS)) -> str:
    """The first that has something of that name."""
    for kind in kinds:
        names, members = _KINDS[kind]
        if any(names(results, member, pattern) for results in runs for member in members(results)):
            return kind
    known = [cell.typed or cell.method for results in runs for cell in results.cells.values()]
    known += [cell.budget for results in runs for cell in results.cells.values() if "budget" in kinds]
    known += [name for results in runs for name in (results.name, *results.subsets)]
    listed = ", ".join(list(filter(None, dict.fromkeys(known)))[:_NAMES_SHOWN])
    raise KVCError(f"{flag} {pattern}: no {', '.join(kinds[:-1])} or {kinds[-1]} is so named. Choose from: {listed}.")


def only(runs: list[Results], patterns: Sequence[str]) -> list[Results]:
    """Patterns of one kind add up, and kinds narrow each other. A row without a budget stays under any budget."""
    by_kind: dict[str, list[str]] = {}
    for pattern in patterns:
        names_task = any(pattern == results.task for results in runs)  # needle is also its task's one subset
        by_kind.setdefault("run" if names_task else _kind_of(pattern, runs, "--only"), []).append(pattern)

    def passes(results: Results, kind: str, member: str) -> bool:
        return kind not in by_kind or any(_KINDS[kind][0](results, member, pattern) for pattern in by_kind[kind])

    chosen = []
    for results in (results for results in runs if passes(results, "run", "")):
        cells = [key for key in results.cells if passes(results, "method", key)]
        unlimited = {results.full, *(key for key in cells if results.cells[key].is_codec_alone)}
        cells = [key for key in cells if key in unlimited or passes(results, "budget", key)]
        measures = {
            k: by_record
            for k, by_record in results.measures.items()
            if k[0] in cells and passes(results, "subset", k[1])
        }
        shown = {key: results.cells[key] for key, _ in measures}
        if measures and (shown.keys() - unlimited or "budget" not in by_kind):
            labels = {key: results.unmarked_labels[key] for key in shown}  # a variant keeps what tells it apart
            chosen.append(
                dataclasses.replace(results, cells=shown, measures=measures, renamed=labels | results.renamed)
            )
    if patterns and not chosen:
        raise KVCError(f"--only {' '.join(patterns)} leaves nothing: no run has all of that. Drop a pattern.")
    return chosen


def relabelled(runs: list[Results], labels: Sequence[str], math_labels: Sequence[str] = ()) -> list[Results]:
    """From OLD=NEW, where OLD is a method, a subset or a run's model. Only `math_labels` may hold maths."""
    renamed = [dataclasses.replace(results, renamed=dict(results.renamed)) for results in runs]
    for flag, label in [*(("--label", text) for text in labels), *(("--math-label", text) for text in math_labels)]:
        found = re.fullmatch(r"([^=(]+(?:\(.*?\))?[^=(]*)=(.+)", label, re.DOTALL)
        if found is None:
            raise KVCError(f"{flag} {label}: write OLD=NEW, such as snapkv=SnapKV or 'snapkv(window=8)=Short window'.")
        old, new = found.groups()
        if flag == "--math-label":
            new = _with_maths(new)
        kind = _kind_of(old, runs, flag, ("method", "subset", "run"))
        names, members = _KINDS[kind]
        for before, after in zip(runs, renamed, strict=True):
            for member in (member for member in members(before) if names(before, member, old)):
                if kind == "subset":
                    heading = dataclasses.replace(before.layout.heading(member), title=new)
                    after.layout = dataclasses.replace(after.layout, subsets=after.layout.subsets | {member: heading})
                else:
                    after.renamed[member] = new + _variant(before, member, old)
    for before, after in zip(runs, renamed, strict=True):
        titles = Counter(maths.plain(after.title(key)) for key in after.cells)
        for title in (title for title in titles - Counter(map(before.title, before.cells)) if titles[title] > 1):
            raise KVCError(f"--label gives two rows the name {title}. Choose another, or leave one out with --only.")
    return renamed


def _with_maths(label: str) -> str:
    try:
        marked = maths.with_maths(label)
        for formula in maths.split(marked)[1::2]:
            MathTextParser("path").parse(f"${formula}$")
    except KVCError as error:
        raise KVCError(f"--math-label {label:.80}: {error}") from None
    except (ValueError, RecursionError):
        raise KVCError(f"--math-label {label:.80}: a figure cannot show this maths. Write it more simply.") from None
    return marked


def _variant(results: Results, key: str, old: str) -> str:
    """What tells the cell from the others of its budget that get the same new name."""
    if not key:
        return ""
    alike = [
        k for k, c in results.cells.items() if c.budget == results.cells[key].budget and _names_method(results, k, old)
    ]
    suffix = re.search(r" [(+].*", results.unmarked_labels[key])
    return suffix[0] if suffix and len(alike) > 1 else ""
