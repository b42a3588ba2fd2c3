"""Hands `run`, `bench` and `fetch` to Hydra, and its errors back as plain messages."""

import os
import re
import sys
from importlib import import_module
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from kvc import KVCError
from kvc.errors import first_line
from kvc_eval.config import register_schemas
from kvc_eval.longbench.subsets import unknown

_FLAGS_WITH_VALUE = (
    "--cfg",
    "-c",
    "--package",
    "-p",
    "--config-dir",
    "-cd",
    "--config-name",
    "-cn",
    "--config-path",
    "-cp",
)
_TEXT_KEYS = ("results_dir", "data.path", "data.prompts", "data.name", "model.path", "model.label")


def launch(command: str, arguments: list[str]) -> None:
    flags, overrides = _separate(arguments)
    keys = {_key(override) for override in overrides}
    shards = next((o.partition("=")[2] for o in reversed(overrides) if _key(o) == "shards"), "1")
    only_prints = any(flag.partition("=")[0] in ("--cfg", "-c", "--info") for flag in flags)
    if command == "run" and not only_prints and shards.isdigit() and int(shards) > 1 and "shard" not in keys:
        overrides.append(f"shard=range({shards})")
        flags.append("-m")
    if "hydra/launcher" in keys and not only_prints:  # Hydra ignores a launcher outside a sweep
        flags.append("-m")
    if "hydra/launcher=submitit_slurm" in overrides and "launcher_defaults" not in keys:
        overrides.append("+launcher_defaults=submitit_slurm")
    if len(unnamed := {"cache_sizes", "compression_rates"} - keys) == 1:  # one kind of budget replaces both
        overrides.append(f"{unnamed.pop()}=[]")
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, not print
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    if "PYTORCH_ALLOC_CONF" not in os.environ:  # every prompt has another length, which fragments a full GPU
        os.environ.setdefault("PYTORCH_CUDA_ALLOC_CONF", "expandable_segments:True")
    register_schemas()
    sys.argv = [f"kvc {command}", *flags, *overrides]
    throughput = command == "bench" or (
        any(o.startswith("experiment=throughput") for o in overrides) and command == "fetch"
    )
    try:
        hydra.main("pkg://kvc_configs", "bench" if throughput else "run", "1.3")(_TASKS[command])()
    except (HydraException, OmegaConfBaseException) as error:
        raise KVCError(_explain(error, command)) from error
    except RuntimeError as error:
        if "submitit" not in type(error).__module__ and "srun" not in str(error):
            raise
        lines = [line for line in str(error).splitlines() if line.strip(" -")]
        raise KVCError(
            f"The launcher failed: {' '.join(lines[:3])} See the logs under results_dir/.launches, and `kvc status`."
        ) from error


def _task(command: str, composed: DictConfig) -> None:
    config: Any = OmegaConf.to_object(composed)
    context = HydraConfig.get()
    given = {_key(override) for override in context.overrides.task}
    if (
        command == "bench"
        and config.engine.name == "vllm"
        and not given & {"methods", "cache_sizes", "compression_rates"}
    ):
        config.methods = ["full"]
    folders = [s.path.removeprefix("file://") for s in context.runtime.config_sources if s.provider == "command-line"]
    again = ["kvc", command, *(part for folder in folders for part in ("--config-dir", folder))]
    again += [o for o in context.overrides.task if _key(o) != "shard"]
    again += [o for o in context.overrides.hydra if _key(o) != "hydra.mode"]
    if not sys.stderr.isatty():
        import_module("transformers.utils.logging").disable_progress_bar()
    getattr(import_module(f"kvc_eval.commands.{command}"), command)(config, again)


# Hydra and submitit need plain functions that can be found by name.
def _run(composed: DictConfig) -> None:
    _task("run", composed)


def _bench(composed: DictConfig) -> None:
    _task("bench", composed)


def _fetch(composed: DictConfig) -> None:
    _task("fetch", composed)


_TASKS = {"run": _run, "bench": _bench, "fetch": _fetch}


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _separate(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Hydra's parser takes its overrides only in one stretch."""
    flags, overrides = [], []
    for before, argument in zip(["", *arguments], arguments, strict=False):
        if argument.startswith("-") or before in _FLAGS_WITH_VALUE:
            flags.append(argument)
        else:
            overrides.append(_quote_text(argument, sweeping=bool({"-m", "--multirun"} & set(arguments))))
    return flags, overrides


def _quote_text(override: str, sweeping: bool) -> str:
    """Hydra's grammar refuses a bare path with brackets or accents. In a sweep, commas still separate."""
    key, _, value = override.partition("=")
    if _key(override) not in _TEXT_KEYS or value[:1] in "'\"" or "${" in value:
        return override

    def quoted(text: str) -> str:
        escaped = re.sub(r"(\\*)('|$)", lambda found: found[1] * 2 + ("\\'" if found[2] else ""), text)
        return text if re.fullmatch(r"[A-Za-z0-9_./-]+", text) else f"'{escaped}'"

    return f"{key}={','.join(map(quoted, value.split(',') if sweeping else [value]))}"


def _explain(error: Exception, command: str) -> str:
    chain = f"{error} {error.__cause__}"
    if "is not a ListConfig" in chain:
        return f"{first_line(error)}: that key takes a list. Write it as KEY=[a] or KEY=[a,b]."
    if command != "bench" and any(argument.startswith("experiment=throughput") for argument in sys.argv):
        return "The throughput experiments belong to `kvc bench`."
    if isinstance(error, MissingConfigException) and (error.missing_cfg_file or "").count("/") > 1:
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
    cause = f" {first_line(error.__cause__).rstrip('.')}." if error.__cause__ else ""
    return f"{first_line(error).rstrip('.')}.{cause} See `kvc {command} --help`."
