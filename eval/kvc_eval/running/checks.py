"""What can be told from a config alone. It loads no torch, so a mistake is refused at once."""

import dataclasses
import itertools
from collections.abc import Collection, Iterator
from pathlib import Path

from kvc import KVCError, Sampling, require_choice, require_int
from kvc_eval.config import (
    BACKENDS,
    PRECISIONS,
    BenchConfig,
    CommonConfig,
    RunConfig,
    ServeConfig,
    shipped_names,
)
from kvc_eval.running.method_settings import check_methods, names_in_use, override_paths
from kvc_eval.tasks.catalogue import check_task
from kvc_eval.tasks.conversations import HISTORIES
from kvc_eval.tasks.likelihood import LIKELIHOOD
from kvc_eval.tasks.prompts import PROTOCOLS, QUESTIONS
from kvc_eval.tasks.special_tokens import SPECIAL_TOKENS
from kvc_eval.tasks.stops import stop_strings
from kvc_eval.tasks.task import Task

_READ_FOR_EVERY_TASK = ("task", "stop", "special_tokens")
_LEAST = {"limit": 1, "max_prompt_tokens": 2, "max_new_tokens": 1, "new_tokens": 1, "shards": 1, "gpus": 1}


def check_config(config: CommonConfig) -> None:
    require_choice("protocol", config.protocol, PROTOCOLS)
    require_choice("engine", config.engine.name, ("kvc", "vllm"))
    require_choice("back end", config.engine.backend, BACKENDS)
    require_choice("precision", config.model.dtype, PRECISIONS)
    if config.engine.cache_tokens is not None:
        require_int("engine.cache_tokens", config.engine.cache_tokens, 16)
    if config.engine.name == "vllm" and config.model.adapter:
        raise KVCError("engine=vllm cannot apply model.adapter. Use engine=kvc, or merge the adapter first.")
    check_methods(config)
    if not all(0 <= share < 1 for share in config.evicted_shares):
        raise KVCError("Each of evicted_shares must be at least 0 and below 1. For half of the cache, write 0.5.")
    if isinstance(config, RunConfig):
        _check_run(config)


def _check_run(config: RunConfig) -> None:
    require_choice("question", config.question, QUESTIONS)
    require_choice("history", config.history, HISTORIES)
    for name, least in _LEAST.items():
        if getattr(config, name) is not None:
            require_int(name, getattr(config, name), least)
    if config.shard is not None and not 0 <= config.shard < config.shards:
        raise KVCError(f"shard={config.shard} is not among shards={config.shards}. Shards count from 0.")
    require_choice("data.special_tokens", config.data.special_tokens, SPECIAL_TOKENS)
    stop_strings(config.data.stop)
    check_task(config)
    if not config.subsets:
        raise KVCError("subsets is empty. Name some, or set subsets=[all].")
    require_int("sampling.samples", config.sampling.samples, 1)
    if not sampling_of(config).temperature and config.sampling.samples > 1:
        raise KVCError("At temperature 0 every sample is the same. Set sampling.temperature, or sampling.samples=1.")
    if config.sampling.temperature and config.engine.name == "vllm":
        raise KVCError("vLLM's random numbers are not ours, so it does not sample here. Set sampling.temperature=0.")
    if config.fidelity and config.engine.name == "vllm":
        raise KVCError("vLLM has only the full cache, so there is no fidelity to measure. Use engine=kvc.")


def sampling_of(config: RunConfig) -> Sampling:
    asked = config.sampling
    return Sampling(asked.temperature, asked.top_p, asked.top_k, asked.seed)


def _idle_for_task(config: RunConfig, task: Task) -> Iterator[tuple[str, list[str]]]:
    data, reads = config.data, task.reads
    unread = f"the task {data.task} does not read it"
    if task.scores_likelihood:
        yield "only given tokens are scored", list(task.idle_keys)
    if reads is not None and data.metric == LIKELIHOOD:
        reads = (*reads, "metric")
    if reads is not None:
        yield (
            unread,
            [f"data.{f.name}" for f in dataclasses.fields(data) if f.name not in (*_READ_FOR_EVERY_TASK, *reads)],
        )
    if "code_similarity" not in task.early_settings():
        yield unread, ["code_similarity"]
    if config.protocol != task.rules.protocol:
        yield "this task has a protocol of its own; only the paper's precision and tokenizer are taken", ["protocol"]
    if not (data.generated or data.lengths or reads is None):
        yield "these records are not generated", ["data.seed"]
    if not config.sampling.temperature:
        yield "decoding is greedy", ["sampling.top_p", "sampling.top_k", "sampling.seed"]


def _idle_for_model(config: CommonConfig, local_model: bool) -> Iterator[tuple[str, list[str]]]:
    if local_model:
        yield "a model in a folder has no revisions", ["model.revision", "model.paper.tokenizer_revision"]
    if config.protocol != "paper":
        yield "it acts under protocol=paper only", ["model.paper"]
    if config.model.path not in (None, config.model.hub_id):
        yield "model.path names another model", ["model.paper.tokenizer_revision"]


def _idle_for_data(config: CommonConfig, task: Task | None) -> Iterator[tuple[str, list[str]]]:
    data = config.data
    if isinstance(config, BenchConfig):
        yield "kvc bench makes its own prompts", ["data", "model.paper"]
    if isinstance(config, ServeConfig):
        yield "kvc serve reads no records and stores nothing", ["data", "results_dir"]
    if task and isinstance(config, RunConfig):
        yield from _idle_for_task(config, task)
    if data.generated or (Path(data.path).expanduser().exists() if data.path else data.lengths):
        yield "nothing is downloaded", ["data.repo", "data.revision"]
    if data.prompts != "official":
        yield "the official prompts are not used", ["data.prompts_url", "data.prompts_sha256"]


def _idle_for_engine(config: CommonConfig, on_gpu: bool) -> Iterator[tuple[str, list[str]]]:
    if not on_gpu:
        yield "it is a share of a GPU", ["engine.memory_utilization"]
    if config.engine.cache_tokens:
        yield "engine.cache_tokens fixes the pool", ["engine.memory_utilization"]
    if config.engine.name == "vllm":
        yield "vLLM has its own kernels and scheduler", ["engine.backend", "engine.max_round_entries", "engine.fused"]
    elif not on_gpu:
        yield "there are CUDA graphs on a GPU only", ["engine.eager"]
    if not isinstance(config, BenchConfig | ServeConfig):
        yield "only kvc bench and kvc serve compress in rounds", ["engine.max_round_entries"]


def _idle_for_methods(config: CommonConfig) -> Iterator[tuple[str, list[str]]]:
    used = names_in_use(config)
    reached = {path.partition(".")[0] for name in used for path in override_paths(name)}
    if not used:
        yield "no method in methods=[...] compresses", ["cache_sizes", "compression_rates", "evicted_shares"]
    elif set(used) <= set(shipped_names("codec")):
        yield "a codec alone keeps every entry", ["cache_sizes", "compression_rates", "evicted_shares"]
    yield "that method is not in methods=[...]", [f"method.{name}" for name in config.method if name not in reached]
    if not config.compression_rates:
        yield "it is the floor of compression_rates", [f"method.{name}.min_cache_size" for name in used]
    if not isinstance(config, BenchConfig | ServeConfig):
        for name, trigger in itertools.product(used, ("compress_on_prefill", "compress_on_pressure")):
            if config.method.get(name, {}).get(trigger):
                yield "that trigger fires in kvc bench and kvc serve only", [f"method.{name}.{trigger}"]


def idle_settings(
    config: CommonConfig, given: Collection[str], on_gpu: bool, local_model: bool, task: Task | None = None
) -> dict[str, str]:
    """Notices for the keys of the command line, `given`, that can have no effect. The first reason counts."""
    idle = [
        *_idle_for_model(config, local_model),
        *_idle_for_data(config, task),
        *_idle_for_engine(config, on_gpu),
        *_idle_for_methods(config),
    ]
    return {
        f"idle {key}": f"{key} has no effect: {reason}."
        for reason, prefixes in reversed(idle)
        for key in given
        if any(f"{key}.".startswith(f"{prefix}.") for prefix in prefixes)
    }
