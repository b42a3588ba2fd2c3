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
from kvc_eval.report.speeds import Bench

Measured = Results | Bench
_NAMES_SHOWN = 40


def _matches(pattern: str, names: Iterable[str | None]) -> bool:
    plain = (maths.plain(name).lower() for name in names if name)
    return any(name == pattern.lower() or fnmatchcase(name, pattern.lower()) for name in plain)


def names_cell(results: Measured, key: str, name: str) -> bool:
    """With its budget, as in snapkv@128, snapkv(window=8)@128 or SnapKV@128."""
    cell = results.cells[key]
    return cell.is_named(name) or _matches(
        name, [cell.name, results.unmarked_labels[key] + cell.name.removeprefix(cell.method)]
    )


def _names_method(results: Measured, key: str, pattern: str) -> bool:
    cell = results.cells[key]
    if "@" in pattern or pattern == key:
        return names_cell(results, key, pattern)
    titles = cell.method, cell.typed, results.unmarked_labels[key], METHOD_TITLES.get(cell.method)
    return _matches(pattern, titles) or cell.is_named(pattern + cell.name.removeprefix(cell.method))


def _names_budget(results: Measured, key: str, pattern: str) -> bool:
    cell = results.cells[key]
    share = None if cell.evicted_share is None else f"{cell.evicted_share:g}"
    return _matches(pattern, [cell.budget, results.budget(key), cell.name.removeprefix(cell.method)[1:], share])


def _names_subset(results: Measured, subset: str, pattern: str) -> bool:
    if isinstance(results, Bench):
        return False
    heading = results.layout.heading(subset)
    return _matches(pattern, [subset, heading.title, heading.category])


def _names_run(results: Measured, _: str, pattern: str) -> bool:
    if isinstance(results, Bench):
        return pattern == "throughput" or _matches(f"*{pattern}*", [results.name, results.model])
    return _matches(f"*{pattern}*", [results.name, results.run.label]) or _matches(
        pattern, [results.task, results.run.settings.get("data")]
    )


def _subsets(results: Measured) -> Iterable[str]:
    return () if isinstance(results, Bench) else results.subsets


_KINDS: dict[str, tuple[Callable[[Measured, str, str], bool], Callable[[Measured], Iterable[str]]]] = {
    "method": (_names_method, lambda results: results.cells),
    "budget": (_names_budget, lambda results: results.cells),
    "subset": (_names_subset, _subsets),
    "run": (_names_run, lambda results: [""]),
}


def _kind_of(pattern: str, runs: Sequence[Measured], flag: str, kinds: Sequence[str] = tuple(_KINDS)) -> str:
    """The first that has something of that name."""
    for kind in kinds:
        names, members = _KINDS[kind]
        if any(names(results, member, pattern) for results in runs for member in members(results)):
            return kind
    known = [cell.typed or cell.method for results in runs for cell in results.cells.values()]
    known += [cell.budget for results in runs for cell in results.cells.values() if "budget" in kinds]
    known += [name for results in runs for name in (results.name, *_subsets(results))]
    listed = ", ".join(list(filter(None, dict.fromkeys(known)))[:_NAMES_SHOWN])
    raise KVCError(f"{flag} {pattern}: no {', '.join(kinds[:-1])} or {kinds[-1]} is so named. Choose from: {listed}.")


def only(runs: Sequence[Measured], patterns: Sequence[str]) -> list[Measured]:
    """Patterns of one kind add up, and kinds narrow each other. A row without a budget stays under any budget."""
    by_kind: dict[str, list[str]] = {}
    tasks = {results.task for results in runs if isinstance(results, Results)}  # needle is also its task's one subset
    for pattern in patterns:
        by_kind.setdefault("run" if pattern in tasks else _kind_of(pattern, runs, "--only"), []).append(pattern)
    chosen = [
        _picked_points(results, by_kind) if isinstance(results, Bench) else _picked_rows(results, by_kind)
        for results in runs
        if _passes(results, by_kind, "run", "")
    ]
    if patterns and not any(chosen):
        raise KVCError(f"--only {' '.join(patterns)} leaves nothing: no run has all of that. Drop a pattern.")
    return list(filter(None, chosen))


def _passes(results: Measured, by_kind: dict[str, list[str]], kind: str, member: str) -> bool:
    return kind not in by_kind or any(_KINDS[kind][0](results, member, pattern) for pattern in by_kind[kind])


def _picked_rows(results: Results, by_kind: dict[str, list[str]]) -> Results | None:
    cells = [key for key in results.cells if _passes(results, by_kind, "method", key)]
    unlimited = {results.full, *(key for key in cells if results.cells[key].is_codec_alone)}
    cells = [key for key in cells if key in unlimited or _passes(results, by_kind, "budget", key)]
    measures = {
        (key, subset): by_record
        for (key, subset), by_record in results.measures.items()
        if key in cells and _passes(results, by_kind, "subset", subset)
    }
    shown = {key: results.cells[key] for key, _ in measures}
    if not measures or ("budget" in by_kind and shown.keys() <= unlimited):
        return None
    labels = {key: results.unmarked_labels[key] for key in shown}  # a variant keeps what tells it apart
    return dataclasses.replace(results, cells=shown, measures=measures, renamed=labels | results.renamed)


def _picked_points(bench: Bench, by_kind: dict[str, list[str]]) -> Bench | None:
    """Throughput has no subsets, so naming one leaves it out."""
    speeds = [speed for speed in bench.speeds if _passes(bench, by_kind, "method", speed.title)]
    speeds = [speed for speed in speeds if not speed.cell.budget or _passes(bench, by_kind, "budget", speed.title)]
    if not speeds or "subset" in by_kind or ("budget" in by_kind and not any(speed.cell.budget for speed in speeds)):
        return None
    return dataclasses.replace(bench, speeds=speeds)


def relabelled(runs: Sequence[Measured], labels: Sequence[str], math_labels: Sequence[str] = ()) -> list[Measured]:
    """From OLD=NEW, where OLD is a method, a subset or a run's model. Only `math_labels` may hold maths."""
    changes = []
    for flag, label in [*(("--label", text) for text in labels), *(("--math-label", text) for text in math_labels)]:
        found = re.fullmatch(r"([^=(]+(?:\(.*?\))?[^=(]*)=(.+)", label, re.DOTALL)
        if found is None:
            raise KVCError(f"{flag} {label}: write OLD=NEW, such as snapkv=SnapKV or 'snapkv(window=8)=Short window'.")
        old, new = found.groups()
        if flag == "--math-label":
            new = _with_maths(new)
        changes.append((_kind_of(old, runs, flag, ("method", "subset", "run")), old, new))
    renamed = [_renamed(results, changes) for results in runs]
    for before, after in zip(runs, renamed, strict=True):
        titles = _titles(after)
        for title in (title for title in titles - _titles(before) if titles[title] > 1):
            raise KVCError(f"--label gives two rows the name {title}. Choose another, or leave one out with --only.")
    return renamed


def _renamed(results: Measured, changes: list[tuple[str, str, str]]) -> Measured:
    """Each change is a kind, an old name and a new one."""
    rows, subsets = {}, {}
    for kind, old, new in changes:
        names, members = _KINDS[kind]
        for member in (member for member in members(results) if names(results, member, old)):
            if kind == "subset":
                subsets[member] = new
            else:
                rows[member] = new + _variant(results, member, old)
    if isinstance(results, Bench):
        return results.with_names(rows)
    headings = {name: dataclasses.replace(results.layout.heading(name), title=new) for name, new in subsets.items()}
    layout = dataclasses.replace(results.layout, subsets=results.layout.subsets | headings)
    return dataclasses.replace(results, renamed=results.renamed | rows, layout=layout)


def _titles(results: Measured) -> Counter[str]:
    """How many rows have each name."""
    if isinstance(results, Results):
        return Counter(maths.plain(results.title(key)) for key in results.cells)
    variants = {(speed.title, speed.variant) for speed in results.speeds}
    return Counter(maths.plain(title) for title, _ in variants)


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


def _variant(results: Measured, key: str, old: str) -> str:
    """What tells the cell from the others of its budget that get the same new name."""
    if not key:
        return ""
    alike = [
        k for k, c in results.cells.items() if c.budget == results.cells[key].budget and _names_method(results, k, old)
    ]
    suffix = re.search(r" [(+].*", results.unmarked_labels[key])
    return suffix[0] if suffix and len(alike) > 1 else ""
