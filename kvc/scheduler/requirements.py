"""What a request needs of the model and of the pool, known before any work."""

from collections.abc import Callable, Sequence

import numpy as np

from kvc.errors import KVCError, require_int
from kvc.kernels.narrow import NarrowForm
from kvc.methods.base import Method, Triggers
from kvc.methods.prompt import ChatFrame
from kvc.request import Request
from kvc.scheduler.admission import compression_budget
from kvc.shape import BLOCK_SIZE, ModelShape, blocks_for


def check_requests(requests: Sequence[Request], shape: ModelShape, cache_tokens: int | None, preempt: bool) -> None:
    """Needs no weights, so it can run before they are loaded."""
    for request in requests:
        _check_request(request, shape)
    if cache_tokens is not None:
        blocks = shape.blocks(cache_tokens // BLOCK_SIZE * BLOCK_SIZE)
        require_pool(requests, shape, blocks, preempt, "Raise engine.cache_tokens, or lower max_prompt_tokens.")


def require_pool(requests: Sequence[Request], shape: ModelShape, blocks: int, preempt: bool, remedy: str) -> None:
    needed, length = max(((least_blocks(r, shape, preempt), len(r.token_ids)) for r in requests), default=(0, 0))
    if needed > blocks:
        raise KVCError(
            f"The pool holds {blocks // shape.blocks(1) * BLOCK_SIZE} tokens, but a prompt of {length} tokens needs "
            f"{shape.tokens(needed)}: it is prefilled whole, and each cell needs room for its answer. {remedy}"
        )


def _check_request(request: Request, shape: ModelShape) -> None:
    require_int("max_new_tokens", request.max_new_tokens, 1)
    require_int("samples", request.samples, 1)
    if len(request.token_ids) == 0:
        raise KVCError("A prompt is empty. Give it at least one token.")
    for method in request.methods:
        if method is not None and not isinstance(method, Method):
            raise KVCError(f"{method!r} is not a method. Pass one such as kvc.KVCompress(cache_size=128), or None.")
    for ids in (request.token_ids, request.question_ids, list(request.stop_token_ids)):
        if len(ids) and not 0 <= np.min(ids) <= np.max(ids) < shape.vocab_size:
            raise KVCError(f"A token id is outside the model's {shape.vocab_size:,}. Use the model's own tokenizer.")
    length = len(request.token_ids) + len(request.question_ids)
    compresses = any(
        method.budget(len(request.token_ids)) or method.narrow_form(shape.head_dim) or method.rewrites_whole_prompts
        for method in filter(None, request.methods)
    )
    most = shape.context if compresses else shape.max_positions
    if length + request.max_new_tokens > most:
        limit = "context" if most == shape.max_positions else "sliding window"
        beyond = "" if most == shape.max_positions else " Only the full cache runs past it."
        raise KVCError(
            f"A prompt of {length:,} tokens and {request.max_new_tokens} new ones pass the model's {limit} of "
            f"{most:,}. Lower max_prompt_tokens or max_new_tokens.{beyond}"
        )
    if request.chat:
        replay_reach(request, shape, lambda: request.chat or ChatFrame(None))


def replay_reach(request: Request, shape: ModelShape, chat: Callable[[], ChatFrame]) -> int:
    """The most tokens that its methods replay after the prompt. A model with learned positions must have them all."""
    length, most = len(request.token_ids), 0
    for method in (method for method in request.methods if method and method.defines("replay_length")):
        budget = compression_budget(method, request, length, shape)
        if budget is None or (budget >= length and not method.triggers() and not method.rewrites_whole_prompts):
            continue
        most = max(most, fed := method.replay_length(length, request.chat or chat()))
        if shape.learned_positions and length + fed > shape.max_positions:
            raise KVCError(
                f"{type(method).__name__} replays {fed:,} tokens after a prompt of {length:,}, and this model has only "
                f"{shape.max_positions:,} learned positions. Lower max_prompt_tokens, or leave that method out."
            )
    return most


def blocks_gained(triggers: Triggers | None, preempt: bool) -> int | None:
    """The most that a head gains between two compressions. A server's rounds may be put off, so it has no bound."""
    return blocks_for(triggers.interval) if triggers and triggers.interval and not preempt else None


def head_blocks(method: Method, shape: ModelShape, entries: int, form: NarrowForm | None) -> int:
    """A bound on a head's mean blocks, right after a compression. It holds for a pool of any precision."""
    mean = method.mean_entries(shape.seen, entries)
    return blocks_for(mean) if form is None else form.at_16_bits.blocks(mean) + (mean > entries)


def fork_blocks(request: Request, shape: ModelShape, preempt: bool) -> list[int]:
    """For each cell, a bound on the blocks that it holds at its longest."""
    length, room = len(request.token_ids), request.tokens_fed_after_prefill
    sizes = []
    for method in request.methods:
        budget = compression_budget(method, request, length, shape)
        if method is None or budget is None:
            sizes.append(shape.whole_blocks(length, room, method.layout if method and preempt else "grouped"))
        else:
            form, gained = (
                method.narrow_form(shape.head_dim),
                blocks_gained(method.triggers(), preempt) or blocks_for(room),
            )
            gained = min(max(gained, *map(blocks_for, method.draft_lengths()), 0), blocks_for(room))
            most = form.blocks(length) + blocks_for(room) if form else blocks_for(length + room)
            blocks = min(head_blocks(method, shape, budget, form) + gained, most)
            sizes.append(blocks * shape.seen.blocks(1, method.layout) + shape.window_blocks(length, room))
    return sizes


def least_blocks(request: Request, shape: ModelShape, preempt: bool) -> int:
    """The smallest pool that runs the request, one cell at a time.

    A preempted sequence is prefilled again together with its answer, so that must fit too. The full cache decodes in
    the prefill's own blocks, but in a copy of its sliding layers.
    """
    length, room = len(request.token_ids), request.tokens_fed_after_prefill
    prefill = shape.whole_blocks(length, room * (preempt or request.fidelity))
    return max([prefill, *fork_blocks(request, shape, preempt)]) + shape.window_blocks(length)


def comfortable_blocks(request: Request, shape: ModelShape, preempt: bool) -> int:
    """A pool in which the prefill stays beside any one fork, and so runs once."""
    length = len(request.token_ids)
    whole = shape.whole_blocks(length, request.tokens_fed_after_prefill) + shape.window_blocks(length)
    sizes = fork_blocks(request, shape, preempt)
    shared = request.samples > 1 or request.shares_prefill is not None
    drafts = any(method and method.draft_lengths() for method in request.methods)
    single_job = len(sizes) < 2 and not request.fidelity and not drafts and not shared
    return max(whole, least_blocks(request, shape, preempt)) if single_job else whole + max([0, *sizes])
