"""What a request needs of the model and of the pool, known before any work."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from kvc.errors import KVCError, require_int
from kvc.inputs import require_known_tokens
from kvc.methods.base import Method
from kvc.methods.compression import Compression
from kvc.methods.prompt import ChatFrame
from kvc.request import Request, Sampling, Turn
from kvc.shape import BLOCK_SIZE, ModelShape, blocks_for


def compression_of(method: Method | None, request: Request, shape: ModelShape, itemsize: int = 2) -> Compression | None:
    return Compression.of(method, len(request.token_ids), request.tokens_fed, shape, itemsize)


def require_rules(sampling: object, stop_token_ids: Any, stop_when: object, shape: ModelShape) -> None:
    if not isinstance(sampling, Sampling):
        raise KVCError(f"sampling must be such as kvc.Sampling(temperature=0.7), not {sampling!r}.")
    if not isinstance(stop_token_ids, Collection) or any(isinstance(token, str) for token in stop_token_ids):
        raise KVCError(f"stop_token_ids must be a list of ids, not {stop_token_ids!r}. For text, use stop_when.")
    if not (stop_when is None or callable(stop_when)):
        raise KVCError(f"stop_when must be a function of the answer's token ids, not {stop_when!r}.")
    require_known_tokens(list(stop_token_ids), shape.vocab_size)


def check_requests(requests: Sequence[Request], shape: ModelShape, cache_tokens: int | None, preempt: bool) -> None:
    """Raises `kvc.KVCError` for a request that the model, or a pool of `cache_tokens`, can never serve. It needs no
    weights, so it can run before they are loaded.
    """
    for request in requests:
        _check_request(request, shape)
    if cache_tokens is not None:
        blocks = shape.blocks(cache_tokens // BLOCK_SIZE * BLOCK_SIZE)
        lengths = "max_prompt_tokens or max_new_tokens (for `kvc bench`, input_tokens or output_tokens)"
        require_pool(requests, shape, blocks, preempt, f"Raise engine.cache_tokens, or lower {lengths}.")


def require_pool(requests: Sequence[Request], shape: ModelShape, blocks: int, preempt: bool, remedy: str) -> None:
    needs = ((least_blocks(r, shape, preempt), len(r.token_ids) + len(r.question_ids)) for r in requests)
    needed, length = max(needs, default=(0, 0))
    if needed > blocks:
        raise KVCError(
            f"The pool holds {blocks // shape.blocks(1) * BLOCK_SIZE} tokens, but a prompt of {length} tokens needs "
            f"{shape.tokens(needed)}: it is prefilled whole, and each cell needs room for its answer. {remedy}"
        )


def _check_request(request: Request, shape: ModelShape) -> None:
    if not isinstance(request, Request):
        raise KVCError(f"A stream takes requests, not a {type(request).__name__}. Wrap a prompt's ids in kvc.Request.")
    require_rules(request.sampling, request.stop_token_ids, request.stop_when, shape)
    require_int("max_new_tokens", request.max_new_tokens, 1)
    require_int("samples", request.samples, 1)
    if len(request.token_ids) == 0:
        raise KVCError("A prompt is empty. Give it at least one token.")
    if len(request.scored_ids) and not len(request.question_ids):
        raise KVCError(
            "The first of scored_ids would be predicted by the uncompressed prefill, alike under every method. "
            "Move the prompt's last token to question_ids."
        )
    for ids in (request.token_ids, request.question_ids, request.scored_ids):
        require_known_tokens(ids, shape.vocab_size)
    length = len(request.token_ids) + len(request.question_ids)
    compresses = any(
        method.budget(len(request.token_ids))
        or method.narrow_form(shape.head_dim)
        or method.stored_by
        or method.rewrites_whole_prompts
        for method in filter(None, request.cells)
    )
    most = shape.context if compresses else shape.max_positions
    if length + request.max_new_tokens > most:
        limit = "context" if most == shape.max_positions else "sliding window"
        beyond = "" if most == shape.max_positions else " Only the full cache runs past it."
        raise KVCError(
            f"A prompt of {length:,} tokens and {request.max_new_tokens} new ones pass the model's {limit} of "
            f"{most:,}. Lower max_prompt_tokens or max_new_tokens.{beyond}"
        )
    if request.turn:
        _check_turn(request, request.turn, shape)
    if request.chat:
        replay_reach(request, shape, lambda: request.chat or ChatFrame(None))


def _check_turn(request: Request, turn: Turn, shape: ModelShape) -> None:
    """A turn may pass its reach a little, as nobody knows how many tokens the text of an answer will come to."""
    require_int("Turn.shared", turn.shared, 0)
    require_int("Turn.reach", turn.reach, 0)
    if turn.shared and turn.shared >= len(request.question_ids):
        raise KVCError(f"Turn.shared must leave the last of the {len(request.question_ids)} question_ids. Lower it.")
    fed = len(request.token_ids) + len(request.question_ids) + request.max_new_tokens - 1
    if shape.takes_long_rope(fed) and not shape.takes_long_rope(request.tokens_fed):
        raise KVCError(f"A turn passes its conversation's reach, and LongRoPE's switch at {shape.rope_switch:,}.")


def replay_reach(request: Request, shape: ModelShape, chat: Callable[[], ChatFrame]) -> int:
    """The most tokens that its methods replay after the prompt."""
    replaying = (compression_of(m, request, shape) for m in request.cells if m and m.defines("replay_length"))
    if not (compressions := list(filter(None, replaying))):
        return 0
    applied = request.chat or chat().around(request.token_ids)
    return max(compression.replay_length(len(request.token_ids), applied, shape) for compression in compressions)


def fork_blocks(request: Request, shape: ModelShape, preempt: bool) -> list[int]:
    """For each cell, a bound on the blocks that it holds at its longest. A server may put a cell's rounds off."""
    length, room = len(request.token_ids), request.tokens_fed_after_prefill
    sizes = []
    for method in request.cells:
        if (compression := compression_of(method, request, shape)) is None:
            sizes.append(shape.whole_blocks(length, room, method.layout if method and preempt else "grouped"))
            continue
        method, form = compression.method, compression.form
        gained = (not preempt and compression.blocks_gained) or blocks_for(room)
        gained = min(max(gained, *map(blocks_for, method.draft_lengths()), 0), blocks_for(room))
        most = form.blocks(length) + blocks_for(room) if form else blocks_for(length + room)
        blocks = min(compression.head_blocks(shape) + gained, most)
        beside = shape.window_blocks(length, room) + compression.summary_blocks(shape, blocks)
        sizes.append(blocks * shape.seen.blocks(1, method.layout) + beside)
    return sizes


def least_blocks(request: Request, shape: ModelShape, preempt: bool) -> int:
    """The smallest pool that runs the request, one cell at a time, each in the blocks of a prefill of its own."""
    room = request.tokens_fed_after_prefill if request.fidelity else 0
    return max([shape.whole_blocks(len(request.token_ids), room), *fork_blocks(request, shape, preempt)])
