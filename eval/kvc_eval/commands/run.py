"""`kvc run`."""

import dataclasses
import functools
import textwrap
from pathlib import Path

from kvc import KVCError
from kvc_eval.config import RunConfig
from kvc_eval.io import own_code
from kvc_eval.io.messages import counted, plain_errors
from kvc_eval.io.notices import Notices
from kvc_eval.report.measured import measured_runs
from kvc_eval.report.results import Results
from kvc_eval.report.statistics.analysis import Analysis
from kvc_eval.report.statistics.bootstrap import Bootstrap
from kvc_eval.report.statistics.verdicts import verdicts
from kvc_eval.report.tables.terminal import run_in_terminal
from kvc_eval.running.gpus import run_on_each_gpu
from kvc_eval.running.planning import Job, plan_job, shard_of
from kvc_eval.running.recomputing import settle_rounds
from kvc_eval.running.runner import run_records
from kvc_eval.running.target import require_usable_gpu
from kvc_eval.store.plans import Plan
from kvc_eval.store.reader import find_cells
from kvc_eval.tasks.records import Record

_DEMO = (
    "the model read passwords hidden in filler, and was asked for one. A score is the share of the password's words "
    "that it recalled, out of 100. Full Cache keeps every key and value. Each other row keeps about C of them in each "
    "attention head, chosen by its method, and KV MiB is the memory that this really took."
)
_NEXT = """\
  source .venv/bin/activate                          # in a clone, so that `kvc` is found
  kvc inspect experiment=demo 'cache_sizes=[32]'     # see what each method kept, in inspect.html
  kvc report --only gpt2 --no-published --out report # intervals, figures and LaTeX, in report/index.html
Then docs/tutorial.md leads to your own method on your own data."""


def run(config: RunConfig, command: list[str], swept: dict[str, str] | None = None) -> None:
    """`swept` holds this job's values of the keys that its sweep varies."""
    carry_out(prepare(config, command), swept)


def prepare(config: RunConfig, command: list[str]) -> Job:
    if config.shards > 1 and config.shard is None:
        raise KVCError(f"shards={config.shards} needs a shard. Give shards= on the command line, or add shard=.")
    require_usable_gpu(config, launch=config.gpus == 1)
    job = plan_job(config, command, Notices())
    with own_code.blamed():
        return settle_rounds(job, _shard(job))


def carry_out(job: Job, swept: dict[str, str] | None = None) -> None:
    config, command, failure = job.config, job.plan.command, None
    if config.gpus > 1:
        if job.target.device.index:
            raise KVCError("gpus takes the first cards. Drop engine.device, and set CUDA_VISIBLE_DEVICES instead.")
        model = dataclasses.replace(config.model, dtype=job.target.dtype_name)  # one run, though the cards may differ
        job.target.checkpoint.weights_hash  # noqa: B018 - once, and remembered for the processes
        work = functools.partial(_run_part, dataclasses.replace(config, model=model), command, job.plan)
        run_on_each_gpu(config.gpus, work)
    else:
        failure = _predict(job, part=0)
    _print_table(job, swept or {})
    if config.report:
        _write_report(job.plan.run.folders(job.results_dir)[0])
    if failure:
        raise failure


def _run_part(config: RunConfig, command: list[str], plan: Plan, part: int) -> None:
    with plain_errors():
        require_usable_gpu(config)
        job = dataclasses.replace(plan_job(config, command, Notices(muted=True)), plan=plan)
        job.target.notices.muted = part > 0
        if failure := _predict(job, part):
            raise failure


def _shard(job: Job) -> list[Record]:
    config = job.config
    return shard_of(job.records, config.shard or 0, config.shards, by_context=config.question == "hidden")


def _predict(job: Job, part: int) -> KVCError | None:
    records = shard_of(_shard(job), part, job.config.gpus, by_context=job.config.question == "hidden")
    with own_code.blamed():
        outcome = run_records(job, records)
    if outcome.computed:
        prefills = f" from {counted(outcome.prefills, 'prefill')}" if outcome.prefills else ""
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


def _print_table(job: Job, swept: dict[str, str]) -> None:
    folders, planned = job.plan.run.folders(job.results_dir), {cell.key: cell for cell in job.plan.cells}
    cells = [found.as_planned(planned[found.cell.key]) for found in find_cells(*folders) if found.cell.key in planned]
    for results in (results.restricted_to(job.plan.records) for results in measured_runs(cells, job.plan.samples)):
        for topic, text in results.findings.items():
            job.target.notices.say(topic, text, store=False)
        if results.measures:
            shown = dataclasses.replace(results, notices={}, findings={}, swept=swept)  # the notes have been said
            print(f"\n{run_in_terminal(shown)}\nStored in {folders[0]}")
            if job.config.data.generated and not job.task.scores_likelihood:
                _explain_demo(results)


def _explain_demo(results: Results) -> None:
    found = " ".join(verdicts(Analysis(results, Bootstrap())))
    shows = f"What the table shows: {_DEMO} {found}"
    print(f"\n{textwrap.fill(shows, 116)}\n\nWhat to try next:\n{_NEXT}")


def _write_report(folder: Path) -> None:
    from kvc_eval.commands.report import report

    report(folder, folder / "report")
