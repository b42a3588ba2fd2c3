"""`kvc run`."""

import functools
from pathlib import Path

from kvc import KVCError
from kvc_eval.cli import plain_errors
from kvc_eval.config import RunConfig
from kvc_eval.gpus import run_on_each_gpu
from kvc_eval.planning import Job, plan_job, shard_of
from kvc_eval.report.results import measured_runs
from kvc_eval.report.table import to_terminal
from kvc_eval.report.tables import score_table
from kvc_eval.runner import run_records
from kvc_eval.store.reader import find_cells


def run(config: RunConfig, command: list[str]) -> None:
    if config.shards > 1 and config.shard is None:
        raise KVCError(f"shards={config.shards} needs a shard. Give shards= on the command line, or add shard=.")
    job = plan_job(config, command)
    failure = None
    if config.gpus > 1:
        job.target.checkpoint.download()
        run_on_each_gpu(config.gpus, functools.partial(_run_part, config, command))
    else:
        failure = _predict(job, part=0)
    _print_table(job)
    if config.report:
        _write_report(job.plan.run.folders(job.results_dir)[0])
    if failure:
        raise failure


def _run_part(config: RunConfig, command: list[str], part: int) -> None:
    with plain_errors():
        if failure := _predict(plan_job(config, command), part):
            raise failure


def _predict(job: Job, part: int) -> KVCError | None:
    config = job.config
    outcome = run_records(job, shard_of(shard_of(job.records, config.shard or 0, config.shards), part, config.gpus))
    if outcome.computed:
        prefills = f" from {outcome.prefills} prefills" if outcome.prefills else ""
        cost = f"{outcome.seconds:.0f} s, with a peak of {outcome.peak_bytes / 2**30:.2f} GiB"
        print(
            f"Computed {outcome.computed} predictions{prefills} in {cost}; {outcome.stored_before} were stored already."
        )
    elif not outcome.failures:
        print(f"Computed nothing: all {outcome.stored_before} predictions are stored already.")
    if not outcome.failures:
        return None
    return KVCError(
        f"{len(outcome.failures)} predictions failed and are left out of the scores. The first: {outcome.failures[0]}\n"
        "`kvc status` lists them; the same command tries them again."
    )


def _print_table(job: Job) -> None:
    folders, keys = job.plan.run.folders(job.results_dir), {cell.key for cell in job.plan.cells}
    for results in measured_runs([stored for stored in find_cells(*folders) if stored.cell.key in keys]):
        print(f"\n{to_terminal(score_table(results.restricted_to(job.plan.records)))}\nStored in {folders[0]}")


def _write_report(folder: Path) -> None:
    from kvc_eval.commands.report import report

    report(folder, folder / "report")
