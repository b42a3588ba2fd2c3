"""From a job's events to the JSON of OpenAI's two routes, whole or in chunks."""

import itertools
import json
import secrets
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from kvc import TokenScore
from kvc_eval.serving.orders import Done, Echo, Event, Order, Piece
from kvc_eval.serving.refusal import Refusal
from kvc_eval.serving.text import Detokeniser
from kvc_eval.serving.vocabulary import Vocabulary

Json = dict[str, Any]
_LEAST_LOG_PROB = -9999.0  # JSON has no infinity


class Token(NamedTuple):
    token_id: int
    offset: int
    score: TokenScore | None


class Part(NamedTuple):
    """Some or all of one choice."""

    choice: int
    text: str
    tokens: Sequence[Token]
    finish_reason: str | None


class Reply(ABC):
    id_prefix: str
    whole_object: str
    chunk_object: str

    def __init__(self, order: Order, model: str, vocabulary: Vocabulary) -> None:
        self.order, self._vocabulary = order, vocabulary
        self._head = {"id": f"{self.id_prefix}-{secrets.token_hex(12)}", "created": int(time.time()), "model": model}
        self._head |= {"system_fingerprint": f"kvc-{order.cell.name}", "cell": order.cell.name}
        self._echoed = [0] * order.choices  # characters
        self._new_tokens = 0

    def whole(self, events: Sequence[Event]) -> bytes:
        by_choice: list[list[Part]] = [[] for _ in range(self.order.choices)]
        for part in (part for event in events for part in self._parts(event)):
            by_choice[part.choice].append(part)
        choices = []
        for choice, parts in enumerate(by_choice):
            text, tokens = "".join(part.text for part in parts), [token for part in parts for token in part.tokens]
            choices.append(self._choice(Part(choice, text, tokens, parts[-1].finish_reason), streamed=False))
        done = events[-1]
        assert isinstance(done, Done)
        return _encoded(self._head | {"object": self.whole_object, "choices": choices, "usage": self._usage(done)})

    def chunks(self, events: Sequence[Event]) -> bytes:
        """One for each token, whether or not it has text, since clients time them."""
        lines, head = [], self._head | {"object": self.chunk_object}
        for event in events:
            lines += [_encoded(head | {"choices": [self._choice(part, streamed=True)]}) for part in self._parts(event)]
            if isinstance(event, Refusal):
                lines.append(_encoded(event.body))
            if isinstance(event, Done) and self.order.streams_usage:
                lines.append(_encoded(head | {"choices": [], "usage": self._usage(event)}))
            if isinstance(event, Done | Refusal):
                lines.append(b"[DONE]")
        return b"".join(b"data: %b\n\n" % line for line in lines)

    def _parts(self, event: Event) -> Iterator[Part]:
        if isinstance(event, Piece):
            self._new_tokens += 1
            offset, score = self._echoed[event.choice] + event.offset, event.score
            tokens = [Token(score.token_id, offset, score)] if score else []
            yield Part(event.choice, event.text, tokens, event.finish_reason)
        elif isinstance(event, Echo):
            yield from self._echoes(event)

    def _echoes(self, echo: Echo) -> Iterator[Part]:
        prompt, detokeniser = self.order.prompts[echo.prompt], Detokeniser(self._vocabulary.decode)
        token_ids, added = prompt.token_ids, prompt.added_tokens
        texts = ["" if place < added else detokeniser.add(token) for place, token in enumerate(token_ids)]
        text, offsets = "".join(texts) + detokeniser.rest(), itertools.accumulate(map(len, texts), initial=0)
        scores = itertools.chain(itertools.repeat(None, len(token_ids) - len(echo.scores)), echo.scores)
        tokens = list(map(Token, token_ids, offsets, scores))
        for choice in self.order.choices_of(echo.prompt):
            self._echoed[choice] = len(text)
            yield Part(choice, text, tokens, None if prompt.max_tokens else "length")

    def _choice(self, part: Part, streamed: bool) -> Json:
        log_probs = None if self.order.top is None else self._log_probs(part.tokens)
        ends = {"logprobs": log_probs, "finish_reason": part.finish_reason}
        return {"index": part.choice} | self._content(part, streamed) | ends

    def _usage(self, done: Done) -> Json:
        prompt_tokens = sum(len(prompt.token_ids) for prompt in self.order.prompts)
        return {
            "prompt_tokens": prompt_tokens,
            "completion_tokens": self._new_tokens,
            "total_tokens": prompt_tokens + self._new_tokens,
            "prompt_tokens_details": {"cached_tokens": done.cached_tokens},
        }

    @abstractmethod
    def _content(self, part: Part, streamed: bool) -> Json: ...

    @abstractmethod
    def _log_probs(self, tokens: Sequence[Token]) -> Json: ...


class CompletionReply(Reply):
    id_prefix, whole_object, chunk_object = "cmpl", "text_completion", "text_completion"

    def _content(self, part: Part, streamed: bool) -> Json:
        return {"text": part.text}

    def _log_probs(self, tokens: Sequence[Token]) -> Json:
        scores = [token.score for token in tokens]
        found: Json = {
            "tokens": [self._vocabulary.spell(token.token_id)[0] for token in tokens],
            "text_offset": [token.offset for token in tokens],
            "token_logprobs": [max(score.log_prob, _LEAST_LOG_PROB) if score else None for score in scores],
            "top_logprobs": [self._alternatives(score) if score else None for score in scores],
        }
        if self.order.echo and self.order.cell.method:  # the token before it is predicted by the context's prefill
            found["first_compressed"] = (self.order.prompts[0].context_tokens or 0) + 1
        return found

    def _alternatives(self, score: TokenScore) -> dict[str, float]:
        """With the token itself. Of two that are spelt alike, the likelier stands."""
        found: dict[str, float] = {}
        for token, log_prob in (*score.top, (score.token_id, score.log_prob)):
            found.setdefault(self._vocabulary.spell(token)[0], max(log_prob, _LEAST_LOG_PROB))
        return found


class ChatReply(Reply):
    id_prefix, whole_object, chunk_object = "chatcmpl", "chat.completion", "chat.completion.chunk"

    def __init__(self, order: Order, model: str, vocabulary: Vocabulary) -> None:
        super().__init__(order, model, vocabulary)
        self._begun: set[int] = set()

    def _content(self, part: Part, streamed: bool) -> Json:
        role = {} if part.choice in self._begun else {"role": "assistant"}
        self._begun.add(part.choice)
        return {"delta" if streamed else "message": role | {"content": part.text}}

    def _log_probs(self, tokens: Sequence[Token]) -> Json:
        content = [
            self._entry(score.token_id, score.log_prob) | {"top_logprobs": [self._entry(*pair) for pair in score.top]}
            for score in (token.score for token in tokens)
            if score
        ]
        return {"content": content}

    def _entry(self, token: int, log_prob: float) -> Json:
        name, raw = self._vocabulary.spell(token)
        return {"token": name, "logprob": max(log_prob, _LEAST_LOG_PROB), "bytes": list(raw)}


def _encoded(value: Json) -> bytes:
    """In ASCII, since some clients end a stream's lines at any of Unicode's breaks."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()
