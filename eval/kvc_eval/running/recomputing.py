"""Which stored cells a job makes again: those in `recompute`, and those that an earlier release got wrong."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from kvc import KVCError, Method, unknown
from kvc_baselines.windowed import WindowedMethod
from kvc_eval.config import codec_name
from kvc_eval.running.method_settings import override_paths
from kvc_eval.running.overrides import key_of
from kvc_eval.running.planning import Job
from kvc_eval.store.identity import CellInfo, is_uncorrected
from kvc_eval.store.reader import StoredCell, find_cells, record_of
from kvc_eval.tasks.records import Record

_OF_THE_BUDGET = ("min_cache_size", "key_bits", "value_bits")


def settle_rounds(job: Job, shard: Sequence[Record]) -> Job:
    """The job with each cell in the round that it is to be stored in. `shard` is the records that it will answer."""
    plan, forced = job.plan, _forced(job.config.recompute, job.plan.cells)
    stored = {found.cell.key: found for found in find_cells(*plan.run.folders(job.results_dir))}
    cells = []
    for cell, method in zip(plan.cells, job.methods, strict=True):
        latest = stored.get(cell.key)
        cell = dataclasses.replace(cell, round=latest.cell.round if latest else 0)
        if latest:
            _announce_changes(job, latest, cell)
        begins_round = cell.key in forced and not (latest and _joins_round(job, latest.as_planned(cell), shard))
        if latest and method and (fault := _fault(job, latest.as_planned(cell), method, list(stored.values()))):
            _say(job, f"{_title(cell)} is computed anew, because an earlier release {fault}.")
            begins_round = True
        cells.append(dataclasses.replace(cell, round=cell.round + 1) if begins_round else cell)
    _announce_other_budgets(job, [cell for cell in cells if cell.key in forced], stored)
    command = _without_recompute(plan.command) if forced else plan.command
    return dataclasses.replace(job, plan=dataclasses.replace(plan, cells=cells, command=command))


def _forced(names: Sequence[str], cells: Sequence[CellInfo]) -> set[str]:
    keys = set()
    for name in names:
        named = {c.key for c in cells if name in _names(c) or c.is_named(name)}
        if not named:
            known = dict.fromkeys(cell.typed or cell.method for cell in cells)
            raise KVCError(f"recompute takes names from methods=[...]. {unknown('method', name, known)}")
        keys |= named
    return keys


def _names(cell: CellInfo) -> list[str | None]:
    """A codec's name reaches every cell that has it."""
    codec = override_paths(codec_name(cell.codec["_target_"])) if cell.codec else []
    return [cell.typed, *override_paths(cell.method), *codec]


def _joins_round(job: Job, stored: StoredCell, shard: Sequence[Record]) -> bool:
    """Shards start at any time. One that finds none of its records in a later round takes it for its siblings'."""
    if job.config.shards == 1 or stored.cell.round == 0:
        return False
    answered = {(subset, record_of(row)) for subset in stored.subsets() for row in stored.predictions(subset).values()}
    return not any((record.subset, record.id) in answered for record in shard)


def _without_recompute(command: list[str]) -> list[str]:
    """What `kvc status` offers must finish this round, and begin no other."""
    rest = [word for word in command if key_of(word) != "recompute"]
    return rest if rest != command else [*rest, "recompute=[]"]


def _fault(job: Job, stored: StoredCell, method: Method, run: Sequence[StoredCell]) -> str | None:
    """What was wrong with the rows that an outside method got before revision 1, if anything."""
    early = {writer.name for writer in stored.current if writer.files and writer.cell.revision == 0}
    if not early or not method.runs_outside_code:
        return None
    if method.rewrites_whole_prompts and any(_keeps_all(job, method, n) for n in _lengths(job, stored)):
        return "did not call its rewrite where the budget evicts nothing"
    alike = (other for other in run if other.cell.classes == stored.cell.classes and other.cell.key != stored.cell.key)
    beside = (other.cell for other in alike if any(writer.files and writer.name in early for writer in other.writers))
    if any(_shared_wrongly(method, stored.cell, other) for other in beside):
        return "let it share its scores with another cell of its class"
    return None


def _lengths(job: Job, stored: StoredCell) -> Iterator[int]:
    """Of what was compressed. A row's `prompt_tokens` also counts a hidden question."""
    for subset in stored.subsets():
        rows = stored.predictions(subset)
        yield from (row["prompt_tokens"] for row in rows.values())
        if job.config.question == "hidden":
            answered = (record for record in job.records if record.subset == subset and record.id in rows)
            yield from (len(job.builder.build(record).token_ids) for record in answered)


def _keeps_all(job: Job, method: Method, length: int) -> bool:
    entries = method.entries(length, job.target.checkpoint.shape.head_dim)
    return entries is None or method.fits(length, entries)


def _shared_wrongly(method: Method, cell: CellInfo, other: CellInfo) -> bool:
    if _scoring_settings(cell) != _scoring_settings(other):
        inherits_score = isinstance(method, WindowedMethod) and type(method).score is WindowedMethod.score
        return inherits_score and method.defines("score_layer")
    budget = {name: getattr(other, name) for name in ("cache_size", "compression_rate", "evicted_share")}
    sibling = dataclasses.replace(method, **budget)
    return (sibling.protected(), sibling.statistics()) != (method.protected(), method.statistics())


def _scoring_settings(cell: CellInfo) -> dict[str, Any]:
    return {name: value for name, value in cell.settings.items() if name not in _OF_THE_BUDGET}


def _announce_changes(job: Job, stored: StoredCell, cell: CellInfo) -> None:
    name, before = _title(cell), stored.cell.inputs
    if is_uncorrected(stored.run, stored.cell):
        _say(job, f"{name} is computed anew, because an earlier release misjudged quantised entries in float32.")
    elif cell.inputs and stored.cell.revision == 0 and not before:
        _say(job, f"The stored rows of {name} have no hash of {_listed(cell.inputs)}. They adopt today's.")
    elif changed := {key for key, _ in before.items() ^ cell.inputs.items()}:
        _say(job, f"{_listed(changed)} has changed. Other rows of {name} stay stored, but are out of the tables.")


def _announce_other_budgets(job: Job, forced: Sequence[CellInfo], stored: dict[str, StoredCell]) -> None:
    methods, keys = {cell.method for cell in forced}, {cell.key for cell in forced}
    if kept := [key for key, found in stored.items() if found.cell.method in methods and key not in keys]:
        _say(job, f"recompute leaves these cells of the same methods as they are: {', '.join(kept)}.")


def _listed(inputs: Any) -> str:
    return ", ".join(sorted(name.partition("\0")[0] for name in inputs))


def _title(cell: CellInfo) -> str:
    return cell.typed or cell.method


def _say(job: Job, text: str) -> None:
    job.target.notices.say(text, text, store=False)
