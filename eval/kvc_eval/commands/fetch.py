"""`kvc fetch`."""

from kvc_eval.config import BenchConfig, RunConfig
from kvc_eval.io.notices import Notices
from kvc_eval.running.planning import plan_job
from kvc_eval.running.target import Target


def fetch(config: RunConfig | BenchConfig, command: list[str]) -> None:
    if isinstance(config, RunConfig):
        job = plan_job(config, command, Notices(muted=True))
        target, settings = job.target, job.plan.run.settings
        print(f"Data: {len(job.records)} records ({settings['data']}), with the {settings['prompts']} prompts.")
    else:
        target = Target.of(config, Notices())
    print(f"Model: {target.label}, in {target.checkpoint.download()}")
    print(
        "Runs with these settings now work offline. Set HF_HUB_OFFLINE=1 there, so that they do not wait for the hub."
    )
