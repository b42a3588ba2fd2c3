"""`kvc status`."""

import shlex
import sys
from collections import Counter
from pathlib import Path

from kvc import KVCError
from kvc_eval.commands import existing_results
from kvc_eval.io.escaping import one_line
from kvc_eval.io.terminal import aligned
from kvc_eval.store.identity import doubts
from kvc_eval.store.plans import Plan, find_plans
from kvc_eval.store.reader import StoredCell, find_cells, row_key


def status(results_dir: Path | None) -> None:
    folder = existing_results(results_dir)
    plans = find_plans(folder)
    if not plans:
        raise KVCError(f"No run has started in {folder}. Name the results_dir of a run.")
    stored = {(found.run.key, found.cell.key): found for found in find_cells(folder)}
    unfinished = [plan for plan in plans if not _print_plan(plan, stored)]
    if unfinished:
        sys.exit(1)


def _print_plan(plan: Plan, stored: dict[tuple[str, str], StoredCell]) -> bool:
    """Whether it is finished. A cell that is not gets a line for each subset."""
    lines: list[list[object]] = []
    totals, causes = Counter[str](), Counter[str]()
    for cell in plan.cells:
        found = stored.get((plan.run.key, cell.key))
        counts: dict[str, Counter[str]] = {}
        for subset, hashes in plan.records.items():
            rows, failures = (found.predictions(subset), found.failures(subset)) if found else ({}, {})
            wanted = {row_key(name, sample): name for name in hashes for sample in range(plan.samples)}
            left = [key for key, name in wanted.items() if not plan.is_done(rows.get(key), hashes[name])]
            failed = [key for key in left if key in failures]
            causes.update({f"{subset} {wanted[key]}: {failures[key]}" for key in failed})
            counts[subset] = Counter(done=len(wanted) - len(left), missing=len(left) - len(failed), failed=len(failed))
        whole = sum(counts.values(), Counter[str]())
        totals += whole
        shown = counts if whole["missing"] or whole["failed"] or len(counts) == 1 else {f"all {len(counts)}": whole}
        lines += [[cell.key, subset, n["done"], n["missing"], n["failed"]] for subset, n in shown.items()]
    print(f"{one_line(plan.run.label)}, run {plan.run.key}")
    print(aligned(["Cell", "Subset", "Done", "Missing", "Failed"], lines, text_columns=2))
    print(f"{totals['done']} done, {totals['missing']} missing, {totals['failed']} failed.")
    cells_here = [found for cell in plan.cells if (found := stored.get((plan.run.key, cell.key)))]
    for notice in dict.fromkeys(text for found in cells_here for w in found.current for text in w.notices.values()):
        print(f"Note: {one_line(notice)}")
    for doubt in doubts(plan.run, [found.cell for found in cells_here]):
        print(f"Note: {one_line(doubt)}")
    for found in (found for found in cells_here if found.other_code()):
        print(f"Note: {found.cell.key} also holds rows from other versions of its code. They are not counted.")
    for cause, cells in causes.most_common(20):
        print(f"Failed in {cells} cells: {one_line(cause)}")
    if totals["missing"] or totals["failed"]:
        move = "" if plan.working_folder == str(Path.cwd()) else f"cd {shlex.quote(plan.working_folder)} && "
        print(f"To finish:\n  {move}{shlex.join(plan.command)}")
    print()
    return not (totals["missing"] or totals["failed"])
