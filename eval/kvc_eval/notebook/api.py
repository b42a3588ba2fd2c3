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
    """Does what `kvc run` does, with the same store, and returns the rows that were asked for, as `kvc_eval.load` gives
    them.

    - `model` is a name such as "gpt2", a hub id or a folder. It stays loaded until another is asked for, or until
      `kvc_eval.unload`.
    - `methods` holds names such as "full" or "snapkv(window=8)", and classes or objects of methods, codecs and presses.
      Budgets in the call hold for all of them. Without any, an object runs at its own budget, and a name or a class at
      those of the objects.
    - `data` is a list of dicts, a DataFrame, a `datasets.Dataset`, a path, a name such as "ruler", or a subclass of
      `kvc_eval.Task`.
    - `settings` are the command's keys, as in `cache_sizes=[32, 64]`. A key's last word serves where it is unique, as
      `metric` does for `data.metric`, which also takes a function. A group takes a dict, as in
      `sampling={"temperature": 1, "seed": 2}`.

    Records in memory are saved under `results_dir/.records`. Data that begin with the same record are one run, unless
    `name` sets them apart, so adding records computes only those. After an interrupt, the same call goes on.

    >>> records = [{"context": "It rains. " * 30, "question": "Is it dry?", "answer": "no"}]
    >>> rows = kvc_eval.run("small-model", ["full", "keydiff"], records, cache_sizes=[32], results_dir="rain")
    Device: ...
    Computed 2 predictions from 1 prefill ...
    >>> rows[["method", "kv_bytes"]].values.tolist()  # 19 and 2 blocks in each of 6 heads, of 2,048 bytes each
    [['full', 233472], ['keydiff', 24576]]
    >>> len(kvc_eval.load("rain"))
    2
    >>> page = kvc_eval.report("rain", "rain-report", only=["keydiff"]).path
    Report of 1 run: rain-report/index.html
    >>> page.name, "keydiff" in page.read_text("utf-8").lower()
    ('index.html', True)
    >>> kvc_eval.unload()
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
