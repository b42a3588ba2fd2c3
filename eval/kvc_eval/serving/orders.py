"""All that passes between the engine's thread and the others. None of it is a handle."""

from dataclasses import dataclass

from kvc import Sampling, TokenScore
from kvc_eval.serving.cells import Cell
from kvc_eval.serving.refusal import Refusal


@dataclass(frozen=True)
class Prompt:
    token_ids: list[int]
    max_tokens: int
    context_tokens: int | None = None  # so many are compressed and kept; None compresses all and keeps none
    added_tokens: int = 0  # at its start, by the tokenizer

    @property
    def tokens_fed(self) -> int:
        """At most. The last new token is never fed."""
        return len(self.token_ids) + max(self.max_tokens - 1, 0)


@dataclass(frozen=True)
class Order:
    """A request that has passed every check. Its choices are numbered by prompt, and then by sample."""

    cell: Cell
    prompts: list[Prompt]
    samples: range  # the engine's number for each of a prompt's answers
    sampling: Sampling
    stops: list[str]
    stop_token_ids: frozenset[int]  # with the model's end tokens, unless those are ignored
    top: int | None  # None asks for no log-probabilities
    echo: bool
    salt: str  # only requests with the same one share a kept context
    stream: bool
    streams_usage: bool

    @property
    def choices(self) -> int:
        return len(self.prompts) * len(self.samples)

    def choices_of(self, prompt: int) -> range:
        return range(prompt * len(self.samples), (prompt + 1) * len(self.samples))


@dataclass(frozen=True, slots=True)
class Piece:
    """One new token."""

    choice: int
    text: str  # what may be shown now, which can lag behind the token
    offset: int  # where the token's own text begins in the answer
    score: TokenScore | None
    finish_reason: str | None


@dataclass(frozen=True)
class Echo:
    """It comes before any piece of that prompt's answers."""

    prompt: int
    scores: list[TokenScore]  # of the prompt's last tokens


@dataclass(frozen=True)
class Done:
    cached_tokens: int


Event = Piece | Echo | Done | Refusal
