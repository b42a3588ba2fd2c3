"""`kvc cache`."""

from pathlib import Path

from kvc import KVCError
from kvc_eval.commands import existing_results
from kvc_eval.io.escaping import csv_text
from kvc_eval.io.files import write_atomically
from kvc_eval.report.cached import SUFFIX, load_runs, to_cached
from kvc_eval.report.figures.measured_throughput import measured_rows
from kvc_eval.store.points import CSV_NAME


def cache(results_dir: Path | None, out: Path | None) -> None:
    folder = existing_results(results_dir)
    target = out or folder / "cached"
    runs, speeds = load_runs(folder), measured_rows(folder)
    if not runs and not speeds:
        raise KVCError(f"{folder} has no stored results. Name the results_dir of a run.")
    keys = {results.run.key for results in runs}
    # What the target already holds of the same runs is kept.
    runs = [results for results in load_runs(folder, target) if results.run.key in keys]
    files = {f"{results.name}{SUFFIX}": to_cached(results) for results in runs}
    if speeds:
        speeds = measured_rows(folder, target)
        files[CSV_NAME] = csv_text(list(speeds[0]), ([row[name] for name in speeds[0]] for row in speeds))
    for name, content in files.items():
        write_atomically(target / name, content)
        print(target / name)
