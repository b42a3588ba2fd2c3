"""`kvc export`."""

import json
from pathlib import Path

from kvc import KVCError
from kvc_eval.commands import existing_results
from kvc_eval.io.files import file_name, slug, write_atomically
from kvc_eval.io.notices import Notices
from kvc_eval.io.terminal import aligned
from kvc_eval.store.identity import doubts
from kvc_eval.store.reader import Row, StoredCell, find_cells

_FIELDS = ("pred", "answers", "all_classes", "length")
_LIKELIHOOD_FIELDS = ("_id", "answers", "log_prob", "scored_tokens")  # with a pred, a scorer would give them 0


def export(results_dir: Path | None, cell: str | None, run: str | None, out: Path | None) -> None:
    folder = existing_results(results_dir)
    candidates = [stored for stored in find_cells(folder) if (run or "") in _run_name(stored)]
    if not candidates:
        raise KVCError(
            f"{folder} has no stored predictions{f' of a run named {run}' if run else ''}. See `kvc status`."
        )
    if cell is None and len(candidates) > 1:
        print(f"Choose one with --cell, and with --run where there are several runs:\n{_listing(candidates)}")
        return
    chosen = [stored for stored in candidates if cell is None or stored.cell.is_named(cell)]
    if len(chosen) != 1:
        cause = f"{len(chosen)} cells are named {cell}" if chosen else f"No cell is named {cell}"
        raise KVCError(f"{cause}. Choose one with --cell and --run:\n{_listing(chosen or candidates)}")
    [stored] = chosen
    stored.warn_of_failures()
    for doubt in doubts(stored.run, [stored.cell]):
        Notices().say(doubt, doubt)
    subsets = {subset: rows for subset in stored.subsets() if (rows := stored.counted_predictions(subset))}
    for subset, rows in subsets.items():
        # LongBench keeps the sets of LongBench-E under their plain names, in a folder of their own.
        resampled = subset.endswith("_e") and "task" not in stored.run.settings
        target = out or Path("pred_e" if resampled else "pred") / f"{_run_name(stored)}-{stored.cell.key}"
        plain = subset.removesuffix("_e") if resampled else subset
        name = file_name(subset if out and plain in subsets else plain)
        ordered = sorted(rows.values(), key=lambda row: (row["index"], row.get("turn", 0), row.get("sample", 0)))
        write_atomically(target / f"{name}.jsonl", "".join(json.dumps(_exported(row)) + "\n" for row in ordered))
        print(f"{target / name}.jsonl: {len(rows)} predictions")


def _exported(row: Row) -> Row:
    names = (*(_LIKELIHOOD_FIELDS if "log_prob" in row else _FIELDS), *(("_id", "turn") if "turn" in row else ()))
    return {name: row[name] for name in names}


def _run_name(stored: StoredCell) -> str:
    return f"{slug(stored.run.label)}-{stored.run.key}"


def _listing(cells: list[StoredCell]) -> str:
    return aligned(["Run", "Cell"], [[_run_name(stored), stored.cell.key] for stored in cells], text_columns=2)
