"""`kvc status`."""

import shlex
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from kvc import KVCError
from kvc_eval.commands import existing_results
from kvc_eval.io.escaping import one_line
from kvc_eval.io.messages import counted
from kvc_eval.io.terminal import aligned
from kvc_eval.store.progress import Progress, find_progress

_WIDTH, _HEIGHT = 80, 23  # the next prompt takes the last line
_NAME_WIDTH, _MOST_CAUSES = 54, 20
_STATES = ("done", "missing", "failed")


def status(results_dir: Path | None, details: bool = False) -> None:
    """The details are shown unasked where they fit a screen."""
    folder = existing_results(results_dir)
    found = find_progress(folder)
    if not found:
        raise KVCError(f"No run has started in {folder}. Name the results_dir of a run.")
    lines = [line for progress in found for line in ("", *_details(progress))][1:]
    if not details and _height(lines) > _HEIGHT:
        summaries = (_summary(found, rows) for rows in range(_HEIGHT, 0, -1))
        lines = next((summary for summary in summaries if _height(summary) <= _HEIGHT), _summary(found, 1))
    print("\n".join(lines))
    if any(progress.unfinished for progress in found):
        sys.exit(1)


def _height(lines: list[str]) -> int:
    return sum(max(1, -(-len(line) // _WIDTH)) for line in lines)


def _details(progress: Progress) -> Iterator[str]:
    """A cell that is not finished gets a line for each subset."""
    rows: list[list[object]] = []
    unfinished = progress.unfinished
    for key, counts in progress.counts.items():
        shown = counts if key in unfinished or len(counts) == 1 else {f"all {len(counts)}": progress.of_cell(key)}
        rows += [[key, subset, *_numbers(count)] for subset, count in shown.items()]
    yield _title(progress)
    yield from aligned(["Cell", "Subset", *map(str.title, _STATES)], rows, text_columns=2).splitlines()
    yield _totals(progress.total)
    yield from (f"Note: {one_line(note)}" for note in progress.notes)
    yield from _causes(progress.causes, _MOST_CAUSES)
    if unfinished:
        yield from ("To finish:", _command(progress))


def _summary(found: list[Progress], rows: int) -> list[str]:
    """With at most `rows` lines in its table. A command is never cut, so that it can be copied."""
    unfinished = [progress for progress in found if progress.unfinished]
    lines = _of_cells(found[0], rows) if len(found) == 1 else _of_commands(found, rows)
    causes = sum((progress.causes for progress in found), Counter[str]())
    lines += [_cut(line, _WIDTH) for line in _causes(causes, min(rows, 3))]
    notes = {note for progress in found for note in progress.notes}
    rest = f", and {counted(len(notes), 'note')}" if notes else ""
    lines.append(f"--details shows each cell, subset and command{rest}.")
    commands = list(dict.fromkeys(map(_command, unfinished)))
    shown = commands[: max(1, rows // 4)]
    if commands:
        lines += [
            "To finish:" if shown == commands else f"To finish the first {len(shown)} of {len(commands)}:",
            *shown,
        ]
    return lines


def _of_cells(progress: Progress, rows: int) -> list[str]:
    """Those that are not finished, with failures first."""
    cells, left = len(progress.counts), sorted(progress.unfinished, key=lambda key: -progress.of_cell(key)["failed"])
    subsets = counted(len(progress.plan.records), "subset")
    return [
        _cut(_title(progress), _WIDTH),
        f"{cells - len(left)} of {counted(cells, 'cell')} finished, on {subsets}.",
        *_table("Unfinished cell", [(key, progress.of_cell(key)) for key in left], rows),
        _totals(progress.total),
    ]


def _of_commands(found: list[Progress], rows: int) -> list[str]:
    """The unfinished come first."""
    named = [(_name(progress, found), progress.total) for progress in sorted(found, key=lambda p: not p.unfinished)]
    finished = sum(not progress.unfinished for progress in found)
    return [*_table("Command", named, rows), f"{finished} of {len(found)} commands finished."]


def _name(progress: Progress, found: list[Progress]) -> str:
    """The arguments that not all commands have, which in a sweep are the swept values.

    Where they will be cut, the first is followed by the rarest, which tell most.
    """
    users = Counter(word for other in found for word in set(other.plan.command))
    own = [word for word in progress.plan.command if users[word] < len(found)]
    if len(" ".join(own)) > _NAME_WIDTH:
        own[1:] = sorted(own[1:], key=lambda word: (users[word], len(word)))
    return " ".join(own) or _title(progress)


def _table(title: str, named: list[tuple[str, Counter[str]]], rows: int) -> list[str]:
    if len(named) > rows + 1:
        rest = sum((count for _, count in named[rows:]), Counter[str]())
        named = [*named[:rows], (f"{len(named) - rows} more", rest)]
    body = [[_cut(name, _NAME_WIDTH), *_numbers(count)] for name, count in named]
    return aligned([title, *map(str.title, _STATES)], body).splitlines() if body else []


def _cut(text: str, width: int) -> str:
    text = one_line(text)
    return text if len(text) <= width else f"{text[: width - 3]}..."


def _numbers(count: Counter[str]) -> list[int]:
    return [count[state] for state in _STATES]


def _title(progress: Progress) -> str:
    return f"{one_line(progress.plan.run.label)}, run {progress.plan.run.key}"


def _totals(count: Counter[str]) -> str:
    return ", ".join(f"{count[state]} {state}" for state in _STATES) + "."


def _causes(causes: Counter[str], most: int) -> list[str]:
    return [f"Failed in {counted(cells, 'cell')}: {one_line(cause)}" for cause, cells in causes.most_common(most)]


def _command(progress: Progress) -> str:
    plan = progress.plan
    move = "" if plan.working_folder == str(Path.cwd()) else f"cd {shlex.quote(plan.working_folder)} && "
    return f"  {move}{shlex.join(plan.command)}"
