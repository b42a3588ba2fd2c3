"""The compressed contexts that requests go on from, and those of them that are kept for later requests."""

import hashlib
from array import array
from collections.abc import Hashable
from dataclasses import dataclass

from kvc import LLM, Context, Method
from kvc_eval.serving.orders import Order, Prompt


def start_context(llm: LLM, method: Method | None, prompt: Prompt, length: int | None) -> Context:
    """Of the prompt's first tokens. The whole cache is let go at once, so the compression takes its blocks over."""
    with llm.start_prefill(prompt.token_ids[:length], [method], llm.shape.takes_long_rope(prompt.tokens_fed)) as whole:
        return whole.start_compress(method)


def start_whole_prompt(llm: LLM, order: Order, prompt: Prompt) -> Context:
    """It serves this order alone, so drafts may follow the order's limits. A kept context must suit any order."""
    method = order.cell.method
    with llm.start_prefill(prompt.token_ids, [method], llm.shape.takes_long_rope(prompt.tokens_fed)) as whole:
        return whole.start_compress(method, prompt.max_tokens, order.stop_token_ids)


@dataclass(eq=False)
class Kept:
    context: Context
    users: int = 0

    @property
    def is_cached(self) -> bool:
        """Whether one more request would go on from it without a prefill of its own."""
        return self.context.in_pool or not self.context.done


class KeptContexts:
    """The engine drops them when it needs their blocks. They are then forgotten, so that their recipes go too."""

    def __init__(self, llm: LLM, most: int) -> None:
        self._llm, self._most = llm, most
        self._kept: dict[Hashable, Kept] = {}  # least recently used first

    def __len__(self) -> int:
        return len(self._kept)

    def take(self, order: Order, prompt: Prompt) -> tuple[Kept, bool]:
        """The prompt's context, and whether it was cached. Whoever takes it lowers `users` when done with it."""
        tokens = array("q", prompt.token_ids[: prompt.context_tokens]).tobytes()
        digests = (hashlib.sha256(part).digest() for part in (tokens, order.salt.encode()))
        key = order.cell.name, self._llm.shape.takes_long_rope(prompt.tokens_fed), *digests
        kept = self._kept.pop(key, None)
        was_cached = kept is not None and kept.is_cached
        if kept is None or not was_cached:
            kept = Kept(start_context(self._llm, order.cell.method, prompt, prompt.context_tokens))
        kept.users += 1
        self._kept[key] = kept
        return kept, was_cached

    def tidy(self) -> None:
        """One that nobody waits for any longer is not finished."""
        idle = [key for key, kept in self._kept.items() if not kept.users]
        resting = [key for key in idle if self._kept[key].context.in_pool]
        for key in set(idle) - set(resting[max(len(resting) - self._most, 0) :]):
            self._kept.pop(key).context.close()
