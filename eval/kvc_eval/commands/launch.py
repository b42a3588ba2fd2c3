"""Hands `run` and the other commands with overrides to Hydra, and its errors back as plain messages.

A sweep without a launcher runs its jobs one after another. Each frees its weights and its pool, also if it fails.
"""

import copy
import functools
import itertools
import os
import re
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from kvc import KVCError, first_line, unknown
from kvc_eval.config import (
    CONFIG_FOLDER,
    SCHEMAS,
    BenchConfig,
    RunConfig,
    ServeConfig,
    default_settings,
    register_schemas,
    row_names,
)
from kvc_eval.io.libraries import set_library_defaults
from kvc_eval.running.checks import check_config
from kvc_eval.running.isolation import release_frames, run_in_own_process
from kvc_eval.running.overrides import (
    BUDGET_KEYS,
    as_typed,
    dotted_keys,
    key_of,
    refuse_unread_keys,
    schema_keys,
    unknown_key,
    with_own_task,
)
from kvc_eval.serving.checks import check_server

_OTHER_CONFIG = ("--config-name", "-cn", "--config-path", "-cp")
_SWEPT_KEYS = "KVC_SWEPT_KEYS"  # a scheduler's job inherits the environment, but not the command line
_FLAGS_WITH_VALUE = ("--cfg", "-c", "--package", "-p", "--config-dir", "-cd", *_OTHER_CONFIG)


class _PastHydra(BaseException):
    """Carries an error out of a single job. For an Exception, Hydra would first print all the overrides."""


def launch(command: str, arguments: list[str]) -> None:
    flags, overrides = _separate(_out_as_override(arguments) if command == "inspect" else arguments)
    keys = {key_of(override) for override in overrides}
    shards = next((o.partition("=")[2] for o in reversed(overrides) if key_of(o) == "shards"), "1")
    only_prints = any(flag.partition("=")[0] in ("--cfg", "-c", "--info") for flag in flags)
    if command == "run" and not only_prints and shards.isdigit() and int(shards) > 1 and "shard" not in keys:
        overrides.append(f"shard=range({shards})")
        flags.append("-m")
    if "hydra/launcher" in keys and not only_prints:  # Hydra ignores a launcher outside a sweep
        flags.append("-m")
    if "hydra/launcher=submitit_slurm" in overrides and "launcher_defaults" not in keys:
        overrides.append("+launcher_defaults=submitit_slurm")
    overrides += _other_budgets(overrides)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, not print
    set_library_defaults()
    register_schemas()
    sys.argv = [f"kvc {command}", *flags, *overrides]
    os.environ[_SWEPT_KEYS] = ""
    throughput = command == "bench" or (
        any(o.startswith("experiment=throughput") for o in overrides) and command == "fetch"
    )
    name = "bench" if throughput else command if command in SCHEMAS else "run"
    try:
        if {"-m", "--multirun"} & set(flags):
            _check_sweep(name, flags, overrides)
            parsed = OverridesParser.create().parse_overrides(overrides)
            os.environ[_SWEPT_KEYS] = " ".join(each.key_or_group for each in parsed if each.is_sweep_override())
        hydra.main("pkg://kvc_configs", name, "1.3")(_TASKS[command])()
    except _PastHydra as carrier:
        raise carrier.args[0] from carrier.args[0].__cause__
    except (HydraException, OmegaConfBaseException) as error:
        raise KVCError(_explain(error, command, overrides)) from error
    except RuntimeError as error:
        if "submitit" not in type(error).__module__ and "srun" not in str(error):
            raise
        lines = [line for line in str(error).splitlines() if line.strip(" -")]
        raise KVCError(
            f"The launcher failed: {' '.join(lines[:3])} See the logs under results_dir/.launches, and `kvc status`."
        ) from error


def compose(typed: list[str]) -> tuple[RunConfig, list[str]]:
    """For a caller in Python: the config of `kvc run` with these arguments, not yet checked, and its overrides."""
    set_library_defaults()
    edited = max(path.stat().st_mtime_ns for path in CONFIG_FOLDER.rglob("*.yaml"))
    return copy.deepcopy(_composed(tuple(typed), edited))


@functools.lru_cache(32)
def _composed(typed: tuple[str, ...], edited: int) -> tuple[RunConfig, list[str]]:
    """Hydra is slow, so its answer serves again until a config file is `edited`."""
    register_schemas()
    callers, GlobalHydra.instance().hydra = GlobalHydra.instance().hydra, None  # the caller may use Hydra too
    try:
        overrides = [as_typed(override, sweeping=False) for override in typed]
        with hydra.initialize_config_module("kvc_configs", version_base="1.3"):
            return _as_object(hydra.compose("run", overrides + _other_budgets(overrides)), overrides), overrides
    except (HydraException, OmegaConfBaseException) as error:
        raise KVCError(_explain(error, "run", list(typed))) from None
    finally:
        GlobalHydra.instance().hydra = callers


def _other_budgets(overrides: list[str]) -> list[str]:
    """The kinds of budget that are named replace all kinds."""
    keys = {key_of(override) for override in overrides}
    return [f"{key}=[]" for key in BUDGET_KEYS if key not in keys] if keys & set(BUDGET_KEYS) else []


def _check_sweep(name: str, flags: list[str], overrides: list[str]) -> None:
    """Before anything is launched or queued: each swept value once, beside the first of the others."""
    if any(flag.partition("=")[0] in _OTHER_CONFIG for flag in flags):
        return  # each job still checks itself
    words = [word for flag in flags for word in flag.split("=", 1)]
    folders = [f"'file://{Path(b).resolve()}'" for a, b in itertools.pairwise(words) if a in ("--config-dir", "-cd")]
    choices = []
    for parsed in OverridesParser.create().parse_overrides(overrides):
        if not parsed.is_sweep_override():
            choices.append([str(parsed.input_line)])
        elif not parsed.is_discrete_sweep() or "glob(" in str(parsed.input_line):
            return
        else:
            values = [f"{parsed.get_key_element()}={value}" for value in parsed.sweep_string_iterator()]
            choices.append(values[-1:] if parsed.key_or_group == "shard" else values)
    first = [values[0] for values in choices]
    others = [[*first[:i], value, *first[i + 1 :]] for i, values in enumerate(choices) for value in values[1:]]
    with hydra.initialize_config_module("kvc_configs", version_base="1.3"):
        for job in [first, *others]:
            searched = [f"hydra.searchpath=[{','.join(folders)}]"] if folders else []
            try:
                _checked(hydra.compose(name, [*job, *searched]), job)
            except OmegaConfBaseException as error:
                if "HydraConfig was not set" not in str(error):  # such an interpolation has a value only in a job
                    raise


def _as_object(composed: DictConfig, overrides: list[str]) -> Any:
    written: Any = OmegaConf.to_container(composed)
    refuse_unread_keys(written, OmegaConf.get_type(composed), " ".join(overrides))
    return OmegaConf.to_object(composed)


def _checked(composed: DictConfig, overrides: list[str]) -> Any:
    config = _as_object(composed, overrides)
    named = {key_of(override) for override in overrides} & {"methods", *BUDGET_KEYS}
    if isinstance(config, BenchConfig) and config.engine.name == "vllm" and not named:
        config.methods = ["full"]
    check_config(config)
    if isinstance(config, ServeConfig):
        check_server(config)
    return config


def _task(command: str, composed: DictConfig) -> None:
    context = HydraConfig.get()
    folders = [s.path.removeprefix("file://") for s in context.runtime.config_sources if s.provider == "command-line"]
    again = ["kvc", command, *(part for folder in folders for part in ("--config-dir", folder))]
    again += [o for o in context.overrides.task if key_of(o) != "shard"]
    launcher: Any = OmegaConf.to_container(context.overrides)  # unresolved
    again += [o for o in launcher["hydra"] if key_of(o) != "hydra.mode"]
    try:
        config = _checked(composed, again)
        swept = _swept(again) if context.mode == RunMode.MULTIRUN else {}
        sweeps_here = context.mode == RunMode.MULTIRUN and context.launcher._target_.endswith(".BasicLauncher")
        if sweeps_here and config.engine.name == "vllm":
            run_in_own_process(functools.partial(_perform, command, config, again, swept))
        else:
            _perform(command, config, again, swept)
    except Exception as error:
        if context.mode == RunMode.MULTIRUN:  # there the overrides say which job it was, and the others go on
            release_frames(error)
        elif isinstance(error, KVCError | OSError | OmegaConfBaseException):
            raise _PastHydra(error) from None
        raise


def _perform(command: str, config: Any, again: list[str], swept: dict[str, str]) -> None:
    if not sys.stderr.isatty():
        import_module("transformers.utils.logging").disable_progress_bar()
    options = {"swept": swept} if command in ("run", "bench") else {}
    getattr(import_module(f"kvc_eval.commands.{command}"), command)(config, again, **options)


def _swept(job: list[str]) -> dict[str, str]:
    """A job's values of the keys that the command line sweeps."""
    keys = set(os.environ.get(_SWEPT_KEYS, "").split()) - {"shard"}
    return {key_of(override): override.partition("=")[2] for override in job if key_of(override) in keys}


# Hydra and submitit need plain functions that can be found by name.
def _run(composed: DictConfig) -> None:
    _task("run", composed)


def _bench(composed: DictConfig) -> None:
    _task("bench", composed)


def _fetch(composed: DictConfig) -> None:
    _task("fetch", composed)


def _inspect(composed: DictConfig) -> None:
    _task("inspect", composed)


def _serve(composed: DictConfig) -> None:
    _task("serve", composed)


_TASKS = {"run": _run, "bench": _bench, "fetch": _fetch, "inspect": _inspect, "serve": _serve}


def _out_as_override(arguments: list[str]) -> list[str]:
    if arguments[-1:] == ["--out"]:
        raise KVCError("--out needs the name of a file.")
    pairs = zip(["", *arguments], arguments, strict=False)
    return [
        f"out={word}" if before == "--out" else re.sub("^--out=", "out=", word)
        for before, word in pairs
        if word != "--out"
    ]


def _separate(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Hydra's parser takes its overrides only in one stretch."""
    flags, overrides = [], []
    for before, argument in zip(["", *arguments], arguments, strict=False):
        if argument.startswith("-") or before in _FLAGS_WITH_VALUE:
            flags.append(argument)
        else:
            overrides += with_own_task(as_typed(argument, sweeping=bool({"-m", "--multirun"} & set(arguments))))
    return flags, overrides


def _explain(error: Exception, command: str, overrides: list[str]) -> str:
    chain = f"{error} {error.__cause__}"
    if "is not a ListConfig" in chain:
        return f"{first_line(error)}: that key takes a list. Write it as KEY=[a] or KEY=[a,b]."
    if command != "bench" and any(override.startswith("experiment=throughput") for override in overrides):
        return "The throughput experiments belong to `kvc bench`."
    if isinstance(error, MissingConfigException) and (error.missing_cfg_file or "").count("/") > 1:
        if (error.missing_cfg_file or "").startswith("data/"):
            return f"There is no config {error.missing_cfg_file}. For a file or a hub set, use data=custom data.path=."
        return f"There is no config {error.missing_cfg_file}. For a hub id or a folder, use model.path=."
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return unknown(group, name, [option for option in error.options if not option.endswith("_schema")])
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read the override {error.override!r}. Write KEY=VALUE, lists as [a,b], and other text in quotes."
        )
    if "Ambiguous value" in str(error):
        return f"{first_line(error)}. Write a list as [a,b], or add -m to sweep over the values."
    if found := re.match(r"Could not override '([^']+)'", str(error)):
        return _explain_key(found[1], command)
    cause = f" {first_line(error.__cause__).rstrip('.')}." if error.__cause__ else ""
    return f"{first_line(error).rstrip('.')}.{cause} See `kvc {command} --help`."


def _explain_key(key: str, command: str) -> str:
    if key.startswith("hydra"):
        return f"Hydra has no key {key!r} here. `--cfg hydra` prints its keys; a launcher's need hydra/launcher=."
    methods = {"method": {name: default_settings(name) for name in row_names()}}
    known = [
        "experiment",
        *schema_keys(SCHEMAS.get(command, RunConfig)),
        *dotted_keys(methods),
    ]
    return unknown_key(key, known) + (f" To add it, write +{key}=." if key.startswith("method.") else "")
