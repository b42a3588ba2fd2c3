"""Runs what is asked of many contexts in batches, with one prefill and one compression for each context."""

import contextlib
from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import numpy as np

from kvc import LLM, Context, Method, Pending


@dataclass(frozen=True)
class Ask:
    context: np.ndarray  # token ids
    more: int  # the most tokens that will be fed after it
    start: Callable[[Context], Pending[Any]]

    @property
    def tokens_fed(self) -> int:
        return len(self.context) + self.more


Started = dict[int, Pending[Any]]  # the asks of one context, by their indices


def answers(llm: LLM, method: Method | None, asks: Sequence[Ask]) -> Generator[tuple[int, Pending[Any]], None, None]:
    """Each ask's index with its work, as that ends. Contexts begin in waves, so that their tokens are fed together."""
    sharing: dict[tuple[bool, bytes], dict[int, Ask]] = {}
    for index, ask in enumerate(asks):
        key = llm.shape.takes_long_rope(ask.tokens_fed), sha256(ask.context.tobytes()).digest()
        sharing.setdefault(key, {})[index] = ask
    # The longest go first, so that a lack of memory shows at once.
    waiting = deque(sorted(sharing.values(), key=lambda group: -len(_first(group).context)))
    running: list[Started] = []
    llm.make_pool([method])
    try:
        while waiting or running:
            if len(running) <= llm.policy.max_sequences // 2:
                running += _wave(llm, method, waiting, len(running))
            llm.step()
            for started in running:
                for index in [index for index, pending in started.items() if pending.done]:
                    yield index, started.pop(index)
            running = [started for started in running if started]
    finally:
        for pending in (pending for started in running for pending in started.values()):
            pending.abort()


def _wave(llm: LLM, method: Method | None, waiting: deque[dict[int, Ask]], running: int) -> list[Started]:
    """It keeps no handle, so that the engine frees each context after its last ask."""
    made: list[tuple[Context, dict[int, Ask]]] = []
    with contextlib.ExitStack() as handles:
        while waiting and (held := running + len(made)) < llm.policy.max_sequences:
            if held and not _has_room(llm, method, _first(waiting[0])):
                break
            group = waiting.popleft()
            made.append((handles.enter_context(_compressed(llm, method, _first(group))), group))
        wave = []
        for context, group in made:
            if rest := _first(group).context[context.length :].tolist():
                context = handles.enter_context(context.start_extend(rest))
            wave.append({index: ask.start(context) for index, ask in group.items()})
        return wave


def compressed_length(context: np.ndarray) -> int:
    """The last token is fed after the compression, or the first prediction would be the uncompressed prefill's."""
    return max(len(context) - 1, 1)


def _compressed(llm: LLM, method: Method | None, ask: Ask) -> Context:
    token_ids = ask.context[: compressed_length(ask.context)] if method else ask.context
    with llm.start_prefill(token_ids, [method], llm.shape.takes_long_rope(ask.tokens_fed)) as whole:
        small = whole.start_compress(method)
    return small.wait()


def _has_room(llm: LLM, method: Method | None, ask: Ask) -> bool:
    """For a prefill beside its compressed copy. A quarter of the pool is left for the tokens that follow."""
    shape, length = llm.shape, len(ask.context)
    blocks = shape.whole_blocks(length) + (shape.blocks(length, method.layout) if method else 0)
    return llm.used_bytes + blocks * shape.block_bytes(llm.dtype.itemsize) <= llm.pool_bytes * 3 / 4


def _first(group: dict[int, Ask]) -> Ask:
    return next(iter(group.values()))
