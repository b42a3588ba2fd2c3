"""How a job meets what is stored: the commit to stay on, corrections, and weights or code that have changed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kvc import KVCError
from kvc_eval.io.notices import Notices
from kvc_eval.running.overrides import misreading
from kvc_eval.store.identity import RunInfo, read_versioned
from kvc_eval.store.plans import Plan, find_plans
from kvc_eval.store.reader import MANIFEST_SUFFIX, StoredCell, find_cells, is_manifest, record_of
from kvc_eval.tasks.task import Revision


@dataclass(frozen=True)
class Correction:
    """A setting that is in a run's key only where runs without it have other prompts or other text."""

    name: str
    value: Any
    reason: str
    only_prompts: bool = False


def begun_runs(results_dir: Path, revision: str | None, known: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The settings of the stored runs that asked for this revision and agree with `known`, the latest first."""
    firsts = (
        min((path for path in folder.glob(f"*/*{MANIFEST_SUFFIX}") if is_manifest(path.name)), key=_name, default=None)
        for folder in results_dir.glob("*-*")
    )
    manifests = [read_versioned(path) for path in sorted(filter(None, firsts), key=_name, reverse=True)]
    asked = [
        m["run"]["settings"] for m in manifests if m.get("config", {}).get("model", {}).get("revision") == revision
    ]
    # A setting at its default is not stored, and thinking that was turned off is stored as false.
    return [s for s in asked if all((s.get(name) or None) == (value or None) for name, value in known.items())]


def _name(path: Path) -> str:
    return path.name


def revision_in_key(
    revision: Revision | None, uncorrected: RunInfo, others: Sequence[Correction], results_dir: Path
) -> list[Correction]:
    """A run that has the revision in its key keeps it, even for a part of its records that is unchanged."""
    if revision is None:
        return []
    correction = Correction(revision.name, revision.value, revision.reason, only_prompts=not revision.changes_records)
    revised = RunInfo(uncorrected.settings | {c.name: c.value for c in (*others, correction)}, uncorrected.label)
    return [correction] if revision.changes_records or revised.is_stored(results_dir) else []


def settle_run(
    uncorrected: RunInfo,
    corrections: Sequence[Correction],
    results_dir: Path,
    prompts_are_unchanged: Callable[[], bool],
    notices: Notices,
) -> RunInfo:
    """The run to store under. One from before a correction goes on if the correction leaves its records alone."""
    run = RunInfo(uncorrected.settings | {c.name: c.value for c in corrections}, uncorrected.label)
    may_go_on = corrections and all(correction.only_prompts for correction in corrections)
    if may_go_on and uncorrected.is_stored(results_dir) and prompts_are_unchanged():
        return uncorrected
    if run.is_stored(results_dir):
        return run
    former, folder, reasons = uncorrected, results_dir, [correction.reason for correction in corrections]
    for count in range(1, len(corrections)):  # they are listed oldest first, and a stored run may have had some
        partly = RunInfo(uncorrected.settings | {c.name: c.value for c in corrections[:count]}, uncorrected.label)
        if partly.is_stored(results_dir):
            former, reasons = partly, [correction.reason for correction in corrections[count:]]
    if data_name := misreading(run.settings["data"]):
        former = RunInfo(former.settings | {"data": data_name}, former.label)
        reasons.append(f"data.name is now taken as typed, not as {data_name}")
    if folder_name := misreading(str(results_dir)):
        folder = Path(folder_name)
        reasons.append(f"results_dir is now taken as typed, not as {folder_name}")
    if reasons and former.is_stored(folder):
        place = former.folders(folder)[0]
        notices.say(
            "afresh", f"This run starts afresh, because {'; and '.join(reasons)}. The old results are in {place}."
        )
    return run


def announce_deleted_records(plan: Plan, results_dir: Path, has_all_subsets: bool, notices: Notices) -> None:
    """For a plan of all the records of its subsets. The store only ever grows, and cannot tell why one is left out."""
    folders = (folder for folder in plan.run.folders(results_dir) if folder.is_dir())
    earlier = (pair for folder in folders for other in find_plans(folder) for pair in other.records.items())
    deleted = {
        (subset, name)
        for subset, names in earlier
        if has_all_subsets or subset in plan.records
        for name in names.keys() - plan.records.get(subset, {}).keys()
    }
    if deleted:
        text = (
            f"The data no longer hold {len(deleted):,} of the records that this run had. The report and kvc_eval.load "
            "still count what is stored of them. To leave them out, set another data.name or results_dir."
        )
        notices.say("deleted records", text)


def announce_edited_records(plan: Plan, results_dir: Path, notices: Notices) -> None:
    """The plan's own cells are computed again. The run's other cells keep their rows of the former text."""

    def is_edited(subset: str, name: str, record_hash: str) -> bool:
        return plan.records.get(subset, {}).get(name, record_hash) != record_hash

    folders = [folder for folder in plan.run.folders(results_dir) if folder.is_dir()]
    earlier = (pair for folder in folders for other in find_plans(folder) for pair in other.records.items())
    if not any(is_edited(subset, *pair) for subset, hashes in earlier for pair in hashes.items()):
        return  # as is usual, and so no rows are read
    own, behind = {cell.key for cell in plan.cells}, []
    for stored in (stored for stored in find_cells(*folders) if stored.cell.key not in own):
        rows = ((subset, row) for subset in stored.subsets() for row in stored.counted_predictions(subset).values())
        if any(is_edited(subset, record_of(row), row["record_hash"]) for subset, row in rows):
            behind.append(stored.cell.name)
    if behind:
        text = (
            f"Records have changed since these cells ran: {', '.join(behind)}. The report and kvc_eval.load still "
            "count their rows of the former records, which do not compare with the new ones. Run those cells again."
        )
        notices.say("edited records", text, store=False)


def guard_weights(stored: Sequence[StoredCell], weights: str | None, folder: Path, notices: Notices) -> None:
    """The run's key sees only a part of each tensor."""
    known = {writer.weights for cell in stored for writer in cell.writers} - {None}
    if weights and known - {weights}:
        raise KVCError(
            f"The model's weights have changed since the results in {folder} were made. To start afresh, move that "
            "folder out of results_dir, or set another results_dir. To go on, restore the old weights."
        )
    if weights and stored and not known:
        text = (
            "The stored results have no hash of the model's weights. They adopt today's, and a change will be refused."
        )
        notices.say("weights adopted", text, store=False)


def announce_code(stored: StoredCell, source: str | None, notices: Notices) -> None:
    name = stored.cell.method
    if source is None or stored.source == source:
        return
    if stored.cell.codec and not stored.cell.is_codec_alone:
        name += " or its codec"
    if stored.source is None:
        text = f"The stored rows of {name} have no hash of its code. They count as finished, and adopt today's."
    else:
        text = f"The code of {name} has changed. Rows from other code stay stored, but are out of the tables."
    notices.say(f"code of {name}", text, store=False)
