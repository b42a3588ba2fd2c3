"""What goes into the engine and what comes out."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kvc.errors import KVCError, require_int
from kvc.inputs import token_ids_of

if TYPE_CHECKING:
    from torch import Tensor

    from kvc.codecs.base import Codec
    from kvc.methods.base import Method
    from kvc.methods.prompt import ChatFrame


@dataclass(frozen=True)
class Sampling:
    """How an answer's tokens are drawn. The temperature acts first, then top-k, then top-p, as in transformers."""

    temperature: float = 0.0
    """The number by which the logits are divided. 0 is greedy."""
    top_p: float = 1.0
    """Only the likeliest tokens whose probabilities add up to this are drawn from."""
    top_k: int = 0
    """Only so many of the likeliest tokens are drawn from. 0 is no limit."""
    seed: int = 0
    """The seed from which the draws follow, together with the request's `name`, the sample and the step."""

    def __post_init__(self) -> None:
        if not 0 <= self.temperature < math.inf:
            raise KVCError(f"sampling.temperature must be 0 or more, not {self.temperature}.")
        if not 0 < self.top_p <= 1:
            raise KVCError(f"sampling.top_p must be above 0 and at most 1, not {self.top_p}.")
        require_int("sampling.top_k", self.top_k, 0)
        require_int("sampling.seed", self.seed, 0)


@dataclass(frozen=True)
class Turn:
    """Makes a request a turn of a conversation. Its `question_ids` are then all that follows the prompt so far.

    Turns that share a prefill come in their order. Each goes on from the tokens that the one before it has fed.
    """

    shared: int
    """How many of its `question_ids` the next turn is expected to begin with. A wrong guess only costs time."""
    reach: int
    """The most tokens that any turn feeds after the prompt. Turns that agree in this share each compression."""
    then: Callable[[Output], Request | None] | None = None
    """A function that is given each output, after the stream has yielded it. It may return that cell's next turn on the
    same prompt.
    """


@dataclass(frozen=True, eq=False)
class Request:
    """One prompt for `LLM.stream`, which is prefilled once and answered by each of its cells."""

    token_ids: Sequence[int]
    """The prompt, as token ids."""
    methods: Sequence[Method | Codec | None] = (None,)
    """The cells. Each is a method, a codec, or None for the full cache."""
    max_new_tokens: int = 64
    """The most tokens of an answer."""
    stop_token_ids: Collection[int] = ()
    """The tokens that end an answer. Pass `llm.checkpoint.end_token_ids` to stop at the model's end token."""
    stop_at_first_token: bool = True
    """Whether an answer may begin with a stop token. If not, it begins with the likeliest other token."""
    question_ids: Sequence[int] = ()
    """Tokens that follow the prompt, and are fed only after it has been compressed."""
    fidelity: bool = False
    """Whether to feed the full cache's answer to each cell too, and compare the two caches' distributions."""
    fidelity_only: Collection[int] = ()
    """The indices into `methods` of the cells that need fidelity and no answer of their own."""
    tag: Any = None
    """Anything of yours, by which to know the request in `output.request`."""
    sampling: Sampling = Sampling()
    """How tokens are drawn, as a `kvc.Sampling`. The default is greedy."""
    samples: int = 1
    """The number of answers that each cell gives. Fidelity follows the full cache's first, and is reported with each
    cell's first.
    """
    name: str | None = None
    """A name from which random draws follow, with the seed, the sample and the step. The default is the prompt
    itself.
    """
    skipped: Collection[tuple[int, int]] = ()
    """The (index into `methods`, sample) pairs that are not wanted."""
    ignore_first_stop: bool = False
    """Whether a stop token in first place stands while the answer goes on, as in kvpress."""
    shares_prefill: Hashable = None
    """Requests with the same key here, the same prompt and the same stop rules are prefilled and compressed once."""
    chat: ChatFrame | None = None
    """The `kvc.ChatFrame` for methods that replay. The default is the model's own, if the prompt begins as
    that does.
    """
    shows_kept: bool = False
    """Whether each output says in `kept` what its cell kept."""
    stop_when: Callable[[Sequence[int]], bool] | None = None
    """A function that is given an answer's tokens so far, after each new one. True ends the answer."""
    scored_ids: Sequence[int] = ()
    """Tokens that follow `question_ids` in place of an answer, for their `log_probs`. Fidelity follows them too.

    `max_new_tokens` rises to their number, and still bounds a method's drafts.
    """
    turn: Turn | None = None
    """A `kvc.Turn`, which makes the request a turn of a conversation."""

    def __post_init__(self) -> None:
        for name in ("token_ids", "question_ids", "scored_ids"):
            if isinstance(ids := getattr(self, name), str):
                raise KVCError(f"A request's {name} are text. Pass llm.tokenizer(text).input_ids, or use llm.generate.")
            if hasattr(ids, "detach") or getattr(ids, "ndim", 1) != 1:
                object.__setattr__(self, name, token_ids_of(ids, None, ""))
        if len(self.scored_ids):
            require_int("max_new_tokens", self.max_new_tokens, 1)
            object.__setattr__(self, "max_new_tokens", max(self.max_new_tokens, len(self.scored_ids)))

    @cached_property
    def cells(self) -> list[Method | None]:
        """`methods`, with each codec as the `kvc.KeepAll` that keeps every entry under it."""
        from kvc.methods.whole import as_method

        return list(map(as_method, self.methods))

    @property
    def draw_name(self) -> str:
        """The name from which its random draws follow: `name`, or else a hash of the prompt and the question."""
        if self.name is not None:
            return self.name
        return hashlib.sha256(np.array([*self.token_ids, *self.question_ids], dtype="<i8").tobytes()).hexdigest()

    @property
    def tokens_fed_after_prefill(self) -> int:
        """The most tokens that are fed after the prompt, in any turn. The last new token is never fed."""
        return self.turn.reach if self.turn else len(self.question_ids) + self.max_new_tokens - 1

    @property
    def tokens_fed(self) -> int:
        """At most, with its prompt."""
        return len(self.token_ids) + self.tokens_fed_after_prefill


@dataclass(frozen=True, slots=True)
class TokenScore:
    """How likely the model found a token, in nats, before any temperature."""

    token_id: int
    """The token."""
    log_prob: float
    """Its log-probability."""
    top: tuple[tuple[int, float], ...] = ()
    """The likeliest tokens in its place, best first, each as its id and its log-probability."""


@dataclass
class Output:
    """One answer of one cell, with its bytes and its fidelity."""

    request: Request
    """The request that it answers."""
    cell: int
    """The cell's index into `request.methods`."""
    token_ids: list[int]
    """The new tokens, with the stop token if one ended them."""
    kv_bytes: int
    """The bytes of the blocks that the cell's layout holds right after the prompt was compressed."""
    text: str = ""
    """The new tokens as text, without special tokens. It is empty if the model has no tokenizer."""
    step_kl: list[float] | None = None
    """Under `fidelity`, the KL divergence from the full cache's next-token distribution to the cell's at each step, in
    nats.
    """
    top1_agreement: float | None = None
    """Under `fidelity`, the share of those steps at which both caches find the same token the likeliest."""
    sample: int = 0
    """Which of the request's samples it is, from 0."""
    peak_kv_bytes: int = 0
    """The most bytes that the cell held while it decoded."""
    at_16_bits: tuple[int, int] = (0, 0)
    """`kv_bytes` and `peak_kv_bytes` with unquantised entries at 16 bits, for a comparison with quantised ones."""
    kept: Tensor | None = None
    """`[layers, cache heads, length]` of bool, on the host: which of the prompt's entries were kept. It is None unless
    the request has `shows_kept`.
    """
    context: Any = None
    """From `Context.generate`, the context that goes on after all of `token_ids`, and otherwise None. It may be
    dropped, and rebuilt, until you first use it, so collecting outputs never fills the pool.
    """
    read_bytes: float = 0.0
    """The mean bytes of the blocks that one of the answer's decoding steps reads, with the summaries that pick them.

    An answer of one token takes no step, and has what a step over its cache reads.
    """
    read_bytes_16bit: float = 0.0
    """`read_bytes` with unquantised entries at 16 bits."""
    counted: bool = False
    """Whether all these bytes are counted rather than held: a codec's tensors, and unquantised entries at 16 bits."""
    token_times: Sequence[float] = field(default=(), compare=False, repr=False)
    """When each of `token_ids` reached the host, by `time.perf_counter`."""
    log_probs: list[float] | None = None
    """The log-probability of each of the request's `scored_ids`, in nats. `read_bytes` is then that of the last one's
    step.
    """

    def __getstate__(self) -> dict[str, Any]:
        """A context lives in its engine, so a copy or a saved output has none."""
        return vars(self) | {"context": None}

    @property
    def cut_off(self) -> bool:
        """Whether `max_new_tokens` ended the answer."""
        if not self.token_ids or self.token_ids[-1] in self.request.stop_token_ids:
            return False
        return not (self.request.stop_when and self.request.stop_when(self.token_ids))

    @property
    def kl(self) -> float | None:
        """The mean of `step_kl`, or None without it."""
        if self.step_kl is None:
            return None
        return sum(self.step_kl) / max(len(self.step_kl), 1)


@dataclass
class Failure:
    """A cell that could not be answered. The other cells and requests go on."""

    request: Request
    """The request that it belongs to."""
    cell: int
    """The cell's index into `request.methods`."""
    error: Exception
    """The exception that ended it."""
    sample: int = 0
    """Which of the request's samples it is, from 0."""
