"""Whether requests fit a device, known before any weights are downloaded, and the settings with which they would."""

import bisect
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from kvc import memory
from kvc.checkpoint.checkpoint import Checkpoint
from kvc.errors import KVCError, require_int
from kvc.kernels.choice import choose_kernels
from kvc.methods.prompt import ChatFrame
from kvc.request import Request
from kvc.requirements import least_blocks, replay_reach
from kvc.shape import BLOCK_SIZE, GIB, ModelShape

_MOST_UTILIZATION = 0.99
# Less than these is no advice worth giving.
_LEAST_PROMPT, _LEAST_ANSWER, _FEW_SEQUENCES = 256, 32, 16
_WRAPPER_TOKENS = 128  # a benchmark may cut a prompt to its limit first, and put the chat template around it then


@dataclass(frozen=True, kw_only=True)
class EngineSettings:
    """The arguments of `kvc.LLM` that bear on memory, for `kvc.require_fit`."""

    backend: str = "auto"
    """The back end: "auto", "torch", "cpu" or "triton"."""
    cache_tokens: int | None = None
    """The pool's size in tokens of full cache, or None to size it for the device."""
    memory_utilization: float = 0.92
    """The share of a GPU that weights, activations and the pool may take."""
    preempt: bool = False
    """Whether sequences take blocks as they need them, in place of reserving their room."""
    max_sequences: int = 256
    """The largest decoding batch."""
    eager: bool = False
    """Whether to do without CUDA graphs."""
    fused: bool = True
    """Whether a model that our own blocks take runs on them."""

    def __post_init__(self) -> None:
        require_int("max_sequences", self.max_sequences, 1)
        if not 0 < self.memory_utilization <= 1:
            raise KVCError(f"memory_utilization must be above 0 and at most 1, not {self.memory_utilization}.")


def require_fit(
    checkpoint: Checkpoint,
    requests: Sequence[Request],
    dtype: torch.dtype,
    device: torch.device,
    settings: EngineSettings,
    prompt_key: str = "max_prompt_tokens={}",
    answer_key: str = "max_new_tokens={}",
) -> None:
    """Raises `kvc.KVCError` if the requests do not fit the device, before any weights are downloaded.

    The message names settings with which they would fit, each of which was tried against the plan. `prompt_key` and
    `answer_key` spell the caller's limits on prompts and answers in it.
    """
    shape = checkpoint.shape if settings.fused else replace(checkpoint.shape, fused=False)
    memory.require_room_for_weights(checkpoint.config, shape, dtype, device)
    if not requests:
        return
    plan = _Plan(
        checkpoint.config,
        shape,
        functools.cache(lambda: ChatFrame.of(checkpoint.tokenizer)),
        dtype,
        device,
        settings,
        requests=_heaviest(requests),
        sequences=memory.Workload.of(requests, shape, settings.max_sequences, settings.preempt).sequences,
        weights=memory.weight_bytes(checkpoint.config, shape, dtype.itemsize),
        room=memory.device_room(device),
    )
    if plan.fits():
        return
    parts = plan.parts()
    listed = ", ".join(f"{name} {size / GIB:.1f}" for name, size in parts.items())
    remedy = "Set model.path to a smaller model, or use a device with more memory."
    if options := _options(plan, prompt_key, answer_key):
        remedy = f"It fits with {', or with '.join(f'`{option}`' for option in options)}."
    raise KVCError(
        f"With prompts of up to {plan.prompt_tokens:,} tokens and {plan.answer_tokens:,} new ones, this run needs "
        f"{sum(parts.values()) / GIB:.1f} GiB ({listed}), and may use {plan.allowed / GIB:.1f} GiB on {device}. "
        f"{remedy}"
    )


@dataclass(frozen=True)
class _Plan:
    config: Any
    shape: ModelShape
    chat: Callable[[], ChatFrame]
    dtype: torch.dtype
    device: torch.device
    settings: EngineSettings
    requests: Sequence[Request]
    sequences: int
    weights: int
    room: memory.Room

    @property
    def prompt_tokens(self) -> int:
        return max(len(request.token_ids) for request in self.requests)

    @property
    def answer_tokens(self) -> int:
        return max(request.max_new_tokens for request in self.requests)

    @property
    def allowed(self) -> int:
        """The utilisation bounds only a pool that the engine sizes itself, on a GPU."""
        if self.device.type == "cuda" and self.settings.cache_tokens is None:
            return self.room.share(self.settings.memory_utilization)
        return self.room.share(1)

    def least_blocks(self) -> int:
        return max(least_blocks(request, self.shape, self.settings.preempt) for request in self.requests)

    def parts(self) -> dict[str, int]:
        shape, settings = self.shape, self.settings
        replayed = max(replay_reach(request, shape, self.chat) for request in self.requests)
        work = memory.Workload.of(self.requests, shape, settings.max_sequences, settings.preempt, replayed)
        work = replace(work, sequences=min(self.sequences, settings.max_sequences))
        block_bytes = memory.pool_block_bytes(shape, self.dtype.itemsize, work)
        if self.device.type != "cuda":  # a host's pool costs nothing until it is used, however large it is
            return {"weights": self.weights, "pool": self.least_blocks() * block_bytes}
        kernels, _ = choose_kernels(settings.backend, self.device, self.dtype, shape.head_dim)
        beside = memory.beside_pool_bytes(
            self.config, shape, self.dtype, self.device, work, kernels.name, settings.eager
        )
        blocks = shape.blocks(settings.cache_tokens) if settings.cache_tokens else self.least_blocks()
        pool = blocks * block_bytes
        return {"weights": self.weights, "pool": pool, "activations": beside, "runtime": memory.RUNTIME_BYTES}

    def fits(self) -> bool:
        return sum(self.parts().values()) <= self.allowed

    def under(self, **settings: Any) -> "_Plan":
        return replace(self, settings=replace(self.settings, **settings))

    def with_prompts(self, limit: int) -> "_Plan":
        cut = [replace(request, token_ids=request.token_ids[: limit + _WRAPPER_TOKENS]) for request in self.requests]
        return replace(self, requests=cut)

    def with_answers(self, limit: int) -> "_Plan":
        return replace(self, requests=[replace(r, max_new_tokens=min(r.max_new_tokens, limit)) for r in self.requests])


def _heaviest(requests: Sequence[Request]) -> list[Request]:
    """For each kind of request, one with its longest prompt and its longest question. A plan is tried many times."""
    kinds: dict[tuple[Any, ...], list[Request]] = {}
    for request in requests:
        reach = request.turn and request.turn.reach.bit_length()
        kind = request.max_new_tokens, reach, request.fidelity, request.samples, *map(id, request.methods)
        kinds.setdefault(kind, []).append(request)
    return [
        replace(max(alike, key=lambda r: len(r.token_ids)), question_ids=max((r.question_ids for r in alike), key=len))
        for alike in kinds.values()
    ]


def _options(plan: _Plan, prompt_key: str, answer_key: str) -> list[str]:
    """Each is enough alone. Those that leave the prompts and answers as they are come first."""
    if plan.device.type != "cuda":
        return _shorter(plan, prompt_key, answer_key)
    if asked := plan.settings.cache_tokens:
        least = plan.shape.tokens(plan.least_blocks())
        if tokens := largest_that_fits(least, asked, lambda n: plan.under(cache_tokens=n).fits(), BLOCK_SIZE):
            return [f"engine.cache_tokens={tokens}"]
        unfixed = plan.under(cache_tokens=None)
        options = [""] if unfixed.fits() else _options(unfixed, prompt_key, answer_key)
        return [f"engine.cache_tokens=null {option}".strip() for option in options]
    options = []
    share = plan.room.utilization_for(sum(plan.parts().values()))
    if share <= _MOST_UTILIZATION:
        options.append(f"engine.memory_utilization={share}")
    if plan.under(max_sequences=_FEW_SEQUENCES).fits():
        options.append(f"engine.max_sequences={_FEW_SEQUENCES}")
    if options := options + _shorter(plan, prompt_key, answer_key):
        return options
    tight = plan.under(memory_utilization=_MOST_UTILIZATION, max_sequences=_FEW_SEQUENCES)
    both = f"engine.memory_utilization={_MOST_UTILIZATION} engine.max_sequences={_FEW_SEQUENCES}"
    return [both] if tight.fits() else [f"{both} {option}" for option in _shorter(tight, prompt_key, answer_key)]


def _shorter(plan: _Plan, prompt_key: str, answer_key: str) -> list[str]:
    options = []
    # A prompt that was cut to the model's context would take the room that its answer gives up.
    fills_context = any(len(r.token_ids) + r.max_new_tokens > plan.shape.context - 16 for r in plan.requests)
    answers = largest_that_fits(_LEAST_ANSWER, plan.answer_tokens, lambda n: plan.with_answers(n).fits(), 32)
    if answers and not fills_context:
        options.append(answer_key.format(answers))
    if prompts := largest_that_fits(_LEAST_PROMPT, plan.prompt_tokens, lambda n: plan.with_prompts(n).fits(), 128):
        options.append(prompt_key.format(prompts))
    if options:
        return options
    longest = max(plan.prompt_tokens, plan.answer_tokens)
    each = largest_that_fits(_LEAST_PROMPT, longest, lambda n: plan.with_prompts(n).with_answers(n).fits(), 128)
    if not each:
        return []
    return [f"{prompt_key.format(min(each, plan.prompt_tokens))} {answer_key.format(min(each, plan.answer_tokens))}"]


def largest_that_fits(least: int, most: int, fits: Callable[[int], bool], step: int) -> int | None:
    """Returns the largest multiple of `step` from `least` to `most` that `fits`, or None. Whatever is smaller than one
    that fits must fit too.
    """
    sizes = range(math.ceil(least / step) * step, most + 1, step)
    count = bisect.bisect_left(sizes, True, key=lambda size: not fits(size))
    return sizes[count - 1] if count else None
