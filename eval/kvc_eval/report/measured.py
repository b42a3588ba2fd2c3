"""Our own stored predictions as runs."""

import math
from collections import Counter
from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

from kvc_eval.report.results import (
    BYTES,
    MARKS,
    MEASURES,
    SAMPLED,
    Results,
    Texts,
    measures_by_record,
    position_column,
    record_name,
)
from kvc_eval.store.plans import Plan
from kvc_eval.store.reader import Row, StoredCell, record_of
from kvc_eval.tasks.layout import Layout
from kvc_eval.tasks.likelihood import position_spans
from kvc_eval.tasks.rescoring import CORRECTED_NOTE
from kvc_eval.tasks.thoughts import marks_in

_PEAKS = ["peak_kv_bytes", "peak_kv_bytes_16bit"]
_TRIGGERS = ("compress_every", "compress_after_tokens", "compress_on_prefill", "compress_on_pressure")


def measured_runs(cells: list[StoredCell], samples: float = math.inf) -> list[Results]:
    """Of each record's first `samples`. A run whose cells have no rows yet has no measures."""
    runs: dict[str, list[StoredCell]] = {}
    for stored in cells:
        runs.setdefault(stored.run.key, []).append(stored)
    return [_measured_run(members, samples) for members in runs.values()]


def adopt_contexts(results: Results, plan: Plan) -> None:
    """Rows of earlier releases do not name their contexts, but the plan of any later command does."""
    for subset, contexts in plan.contexts.items():
        named = {record_name(name, plan.records[subset][name]): context for name, context in contexts.items()}
        results.contexts[subset] = named | results.contexts.get(subset, {})


def _measured_run(cells: list[StoredCell], samples: float) -> Results:
    results = Results(cells[0].run, "measured", layout=reduce(Layout.joined, (stored.layout for stored in cells)))
    for writer in sorted((writer for stored in cells for writer in stored.current), key=lambda writer: writer.name):
        if writer.files and writer.machine not in results.machines:
            results.machines.append(writer.machine)
        results.in_force |= writer.in_force
        results.notices |= writer.notices
    cut: dict[tuple[str, str], bool] = {}
    unended, unasked, corrected, superseded = 0, 0, 0, Counter[str]()
    peaks_matter = results.layout.long_answers or any(_has_triggers(stored.cell.settings) for stored in cells)
    for stored in cells:
        results.sources[stored.cell.key] = stored.first_source, stored.source
        superseded[stored.cell.method] += sum(len(o.predictions(s)) for o in stored.other_code() for s in o.subsets())
        for subset in stored.subsets():
            rows = stored.counted_predictions(subset)
            results.failed += len(stored.failures(subset).keys() - rows.keys())
            _add_rows(results, stored, subset, [row for row in rows.values() if row.get("sample", 0) < samples])
            cut |= {(subset, record_of(row)): row["prompt_cut"] for row in rows.values() if "prompt_cut" in row}
            unended += sum(row.get("thoughts_ended") is False for row in rows.values())
            unasked += sum("thoughts" not in row and marks_in(row["pred"]) is not None for row in rows.values())
            corrected += sum("stored_score" in row for row in rows.values())
            peaks_matter |= any(row.get("continual") for row in rows.values())
    if not peaks_matter:
        results.measures = {key: found.drop(columns=_PEAKS, errors="ignore") for key, found in results.measures.items()}
    if any(cut.values()):
        results.findings["cut"] = f"{sum(cut.values())} of {len(cut)} stored records were cut to fit the prompt limit."
    if corrected:
        results.findings["corrected"] = CORRECTED_NOTE.format(corrected)
    if unasked:
        results.findings["unasked thoughts"] = (
            f"{unasked} predictions hold thoughts, which use up the answer's tokens, and which a benchmark's own "
            "scorer takes for the answer. Set chat.thinking=true, and raise new_tokens."
        )
    if unended:
        results.findings["thoughts"] = (
            f"{unended} predictions were cut off while thinking, so their answers are empty. Raise new_tokens."
        )
    for method, count in (+superseded).items():
        results.findings[f"code of {method}"] = f"{count} rows of {method} came from other code, and are left out."
    return results


def _has_triggers(settings: Mapping[str, Any]) -> bool:
    """Whether a cell compresses while it decodes, for rows of earlier releases, which do not say so."""
    return any(
        _has_triggers(value) if isinstance(value, dict) else name in _TRIGGERS and value
        for name, value in settings.items()
    )


def _add_rows(results: Results, stored: StoredCell, subset: str, rows: list[Row]) -> None:
    extras = list(SAMPLED) if "sampling" in results.run.settings else []
    if results.layout.long_answers:
        extras += ["new_tokens", "cut_off"]
    sizes = [size for size in BYTES if size != "read_bytes" or any(size in row for row in rows)]
    extras += [size for size in sizes if size not in MEASURES]
    if stored.cell.is_narrow or stored.cell.codec:
        extras += [f"{size}_16bit" for size in sizes]
    extras += [mark for mark in MARKS if any(row.get(mark) for row in rows)]
    if any("outdated" in row for row in rows):
        extras.append("outdated")
    if results.run.scores_likelihood:
        spans = position_spans(max((row["scored_tokens"] for row in rows), default=1))
        columns = list(map(position_column, spans))
        extras += ["log_prob", "scored_tokens", *columns]
        rows = [row | dict(zip(columns, row["log_prob_by_position"], strict=False)) for row in rows]
    named = [(name_of(row), row) for row in rows]
    results.add(stored.cell, subset, measures_by_record(named, extras))
    if groups := {name: row["groups"] for name, row in named if "groups" in row}:
        results.groups.setdefault(subset, {}).update(groups)
    if contexts := {name: row["context_hash"] for name, row in named if "context_hash" in row}:
        results.contexts.setdefault(subset, {}).update(contexts)
    results.texts[stored.cell.key, subset] = partial(_stored_texts, stored, subset)


def name_of(row: Row) -> str:
    return record_name(record_of(row), row["record_hash"])


def _stored_texts(stored: StoredCell, subset: str) -> Texts:
    firsts = (row for row in stored.counted_predictions(subset).values() if not row.get("sample"))
    return {name_of(row): (row["pred"], row["answers"]) for row in firsts}
