"""`kvc_eval.run`."""

import dataclasses
import sys
import traceback
from typing import Any

import pandas as pd

from kvc import KVCError
from kvc_eval.commands import run as run_command
from kvc_eval.io.messages import file_errors
from kvc_eval.notebook.settings import configured
from kvc_eval.report.dataframe import planned_rows
from kvc_eval.running.keeping import KeptTarget, unload


def run(model: Any = None, methods: Any = None, data: Any = None, **settings: Any) -> pd.DataFrame:
    """Does what `kvc run` does, and returns the rows that were asked for, as `kvc_eval.load` gives them.

    The model stays loaded until another is asked for, or until `kvc_eval.unload()`.

    Args:
        model: A name such as "gpt2", a hub id or a folder.
        methods: Names such as "full" or "snapkv(window=8)", and classes or objects of methods and codecs.
        data: A list of dicts, a DataFrame, a `datasets.Dataset`, a path, a name such as "ruler", or a Task's class.
        settings: The command's keys, as in `cache_sizes=[32, 64]`. For `data.metric`, write `metric="contains"`, and
            for several keys of a group, `sampling={"temperature": 1, "seed": 2}`.
    """
    with file_errors(), configured(model, methods, data, settings) as call:
        if call.config.gpus > 1:
            if call.names.held:
                raise KVCError(
                    f"With gpus, other processes compute, and they lack {next(iter(call.names.held))}. Save it in a "
                    "file, and name it as 'module.Class'."
                )
            unload()
        try:
            job = run_command.prepare(call.config, call.command)
            if call.config.engine.name == "kvc":
                job = dataclasses.replace(job, target=KeptTarget(**vars(job.target)))
            run_command.carry_out(job)
        except KeyboardInterrupt as interrupt:
            traceback.clear_frames(interrupt.__traceback__)  # a notebook keeps them, and they hold blocks of the pool
            print("kvc: interrupted. What had finished is stored; the same call goes on from there.", file=sys.stderr)
            raise
        return planned_rows(job.results_dir, job.plan)
