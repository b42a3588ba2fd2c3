"""From `--model_args` to one cell and its model, and from a task's `generation_kwargs` to a way to sample."""

from typing import Any

from kvc import KVCError, Method, Sampling, unknown
from kvc_eval.config import EngineConfig, ModelConfig
from kvc_eval.io import own_code
from kvc_eval.io.calls import split_call
from kvc_eval.notebook.settings import configured
from kvc_eval.running.cells import build_cells
from kvc_eval.running.method_settings import BUDGETS
from kvc_eval.running.overrides import schema_keys
from kvc_eval.running.target import Target, require_usable_gpu
from kvc_eval.store.identity import CellInfo

# `kvc run`'s keys, by the names that lm-eval's own models have for them, or else by their last words.
_KEYS = {
    "peft": "model.adapter",
    **{
        name: f"model.{name}" for name in schema_keys(ModelConfig) if name in ("dtype", "revision", "trust_remote_code")
    },
    **{name: f"engine.{name}" for name in schema_keys(EngineConfig) if name != "name"},
    **BUDGETS,
}
_NEUTRAL = {"num_beams": 1, "repetition_penalty": 1, "num_return_sequences": 1, "min_p": 0, "use_cache": True}


def open_cell(
    pretrained: Any, method: Any, arguments: dict[str, Any], others: list[str]
) -> tuple[Target, CellInfo, Method | None]:
    """`others` are the arguments that the caller has read, for a message. No weights are loaded yet."""
    for name in (name for name in arguments if name not in _KEYS):
        if not name.startswith(("model.", "method.", "engine.")) or name == "engine.name":
            raise KVCError(f"--model_args: {unknown('argument', name, [*others, *_KEYS])}")
    if not pretrained:
        raise KVCError("No model is named. Add --model_args pretrained=<hub id or folder>.")
    has_budget = any(arguments.get(kind) is not None for kind in BUDGETS)
    if method is None and has_budget:
        raise KVCError("--model_args has a budget and no method. Add one, as in method=snapkv.")
    if arguments.get("device") in ("cuda", "cuda:0"):  # lm-eval's default, even where there is no GPU
        arguments = arguments | {"device": "auto"}
    settings = {_KEYS.get(name, name): value for name, value in arguments.items() if value is not None}
    with configured(pretrained, [method], None, settings) as call, own_code.blamed():
        (info, made), *more = build_cells(call.config)
        if more:
            raise KVCError("lm-eval measures one method at one budget. Give one, and run it again for each other.")
        if info.budget and not (has_budget or _has_own_budget(method)):
            raise KVCError(f"{info.method} needs a budget. Add cache_size=, compression_rate= or evicted_share=.")
        require_usable_gpu(call.config)
        target = Target.of(call.config, call.names.notices)
        target.announce(call.command)
    return target, info, made


def _has_own_budget(method: Any) -> bool:
    if isinstance(method, str):
        return bool(split_call(method)[1].keys() & BUDGETS)
    return isinstance(method, Method) or bool(not isinstance(method, type) and getattr(method, "compression_ratio", 0))


def sampling_of(settings: dict[str, Any], seed: int) -> Sampling:
    """Of lm-eval's normalised settings, without the stop strings and the limits."""
    for name in settings.keys() - {"do_sample", "temperature", "top_p", "top_k"}:
        if settings[name] not in (None, _NEUTRAL.get(name)):
            remedy = f"Set --gen_kwargs {name}={_NEUTRAL[name]}" if name in _NEUTRAL else "Leave it out of the task"
            raise KVCError(f"The task generates with {name}={settings[name]!r}, which we do not have. {remedy}.")
    if not settings["do_sample"]:
        return Sampling()
    top_p, top_k = settings.get("top_p") or 1, max(settings.get("top_k") or 0, 0)
    return Sampling(float(settings.get("temperature", 1)), float(top_p), top_k, seed)
