"""From a record to token ids and stop rules."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from kvc import KVCError
from kvc_eval.tasks.chat import Chat
from kvc_eval.tasks.records import Record
from kvc_eval.tasks.special_tokens import SpecialTokens

PROTOCOLS = ("official", "paper")
QUESTIONS = ("visible", "hidden")

_SLOT = re.compile(r"\{(context|input|question)\}")
_QUESTION_SLOT = re.compile(r"\{(input|question)\}")
_QUESTION_SHARE, _QUESTION_ROOM = 4, 2048  # a hidden question is left a quarter of the limit, up to this
_QUESTION_STEP = 64  # questions of about one length cut a context alike, and can share its prefill


@dataclass(frozen=True)
class PromptRules:
    protocol: str = "official"
    wrapper: str = "template"
    max_prompt_tokens: int | None = None
    max_new_tokens: int | None = None
    drop_code_cue: bool = False
    question: str = "visible"


@dataclass(frozen=True)
class TokenisedPrompt:
    token_ids: list[int]
    question_ids: list[int]
    max_new_tokens: int
    stop_token_ids: tuple[int, ...]
    stop_at_first_token: bool
    cut: bool  # whether it lost some of its text
    ignore_first_stop: bool = False
    scored_ids: Sequence[int] = ()  # in place of an answer


def split_template(template: str) -> tuple[str, str]:
    """Before the line that holds the question; without such a line, right after the document."""
    document_end, asked = template.index("{context}") + len("{context}"), _QUESTION_SLOT.search(template)
    if asked and asked.start() < document_end:
        raise KVCError(f"question=hidden needs templates whose {asked[0]} follows their {{context}}. Reorder them.")
    line_start = template.rfind("\n", document_end, asked.start() if asked else 0)
    cut = max(document_end, len(template[: max(line_start, 0)].rstrip("\n")))
    return template[:cut], template[cut:]


def fill(template: str, record: Record, split: bool) -> tuple[str, str]:
    """The document and the question, or without `split` the whole text and nothing. A record's own braces stay."""
    parts = split_template(template) if split else (template, "")
    document, question = (_SLOT.sub(lambda s: record.context if s[1] == "context" else record.input, p) for p in parts)
    return document, question


class Prompter:
    """The prompt is one user message, which loses its middle if it is too long."""

    decoding: str | None = None  # names a way from tokens to text that is not the tokenizer's own
    decoding_reason = ""
    plain_closing = ""  # follows the question where no chat wrapper does

    def __init__(
        self,
        tokenizer: Any,
        end_token_ids: Sequence[int],
        context: int,
        rules: PromptRules,
        chat: Chat,
        new_tokens: int | None = None,
        own_limits: Mapping[str, int] | None = None,
        texts: Callable[[Record], tuple[str, str]] = lambda record: (record.context, record.input),
    ) -> None:
        """`new_tokens` replaces each subset's and record's own limit. `own_limits` has each subset's largest."""
        self.tokenizer, self.end_token_ids, self.context = tokenizer, tuple(end_token_ids), context
        self.rules, self._new_tokens, self._own_limits, self._texts = rules, new_tokens, own_limits or {}, texts
        self.chat, self._plain = chat, Chat(tokenizer, "none")
        self.special_tokens = SpecialTokens(tokenizer)
        self._fit_document = functools.lru_cache(1)(self._fit)  # the questions of one context come in a row

    def decode(self, token_ids: Sequence[int]) -> str:
        from kvc import decode_tokens

        return decode_tokens(self.tokenizer, token_ids)

    def own_new_tokens(self, subset: str) -> int:
        return self._own_limits[subset]

    def new_tokens(self, subset: str, records_own: int | None = None) -> int:
        own = self._new_tokens or records_own or self.own_new_tokens(subset)
        count = min(own, self.rules.max_new_tokens or own)
        if count + 2 > self.context:
            remedy = "Lower new_tokens." if self._new_tokens else "Set max_new_tokens."
            raise KVCError(f"{subset}'s {count} new tokens fill the model's {self.context}. {remedy}")
        return count

    def prompt_limit(self, subset: str) -> int:
        return min(self.rules.max_prompt_tokens or self.context, self.context - self.new_tokens(subset))

    def wraps(self, subset: str) -> bool:
        return True

    def texts(self, record: Record) -> tuple[str, str]:
        """The document and the question."""
        return self._texts(record)

    def answer_prefix(self, record: Record) -> str:
        """It is left out where it would stand inside the model's thoughts."""
        if record.answer_prefix and self.chat.thinking and self.wraps(record.subset) and self.chat.opens_thoughts:
            return ""
        return record.answer_prefix

    def build(self, record: Record) -> TokenisedPrompt:
        new_tokens = self.new_tokens(record.subset, record.max_new_tokens)
        chat = self.chat if self.wraps(record.subset) else self._plain
        limit, room = self.rules.max_prompt_tokens or self.context, self.context - new_tokens
        question_ids: list[int] = []
        if self.rules.question == "hidden":
            token_ids, question_ids, cut = self._split_prompt(record, chat, min(limit, room))
        else:
            prefix = self.encode_continuation(self.answer_prefix(record)) if self.answer_prefix(record) else []
            token_ids, cut = self._fit(
                "".join(self._quoted_texts(record)), chat, limit, room - len(prefix), closed=True
            )
            token_ids = token_ids + prefix
        return TokenisedPrompt(token_ids, question_ids, new_tokens, self.end_token_ids, True, cut)

    def _quoted_texts(self, record: Record) -> tuple[str, str]:
        return self.texts(self.special_tokens.quoted_record(record))

    def _split_prompt(self, record: Record, chat: Chat, total: int) -> tuple[list[int], list[int], bool]:
        document, question = self._quoted_texts(record)
        limit = total - min(total // _QUESTION_SHARE, _QUESTION_ROOM)
        token_ids, cut = self._fit_document(document, chat, limit, limit, False)
        question_ids = self.encode_continuation(question + chat.parts[1] + self.answer_prefix(record))
        left = total - len(token_ids)
        if len(question_ids) <= left:
            return token_ids, question_ids, cut
        return token_ids, question_ids[: left // 2] + question_ids[len(question_ids) - (left - left // 2) :], True

    def _fit(self, text: str, chat: Chat, limit: int, room: int, closed: bool) -> tuple[list[int], bool]:
        """Cuts the text's middle down to `limit`, and further until the wrapped prompt fits `room`."""
        whole = self._encode(text, special=True)
        while limit >= 2:
            if len(whole) > limit:
                text = self.special_tokens.quoted(
                    self.decode(whole[: limit // 2]) + self.decode(whole[-(limit // 2) :])
                )
            elif chat.wrapper == "none" and len(whole) <= room:
                return whole, False
            wrapped = chat.wrap(text) if closed else chat.parts[0] + text
            token_ids = self._encode(wrapped, special=chat.wrapper != "template")
            if len(token_ids) <= room:
                return token_ids, len(whole) > limit
            limit = min(limit, len(whole)) - (len(token_ids) - room)
        raise KVCError(
            f"No prompt fits {room} tokens with its chat wrapper. Raise max_prompt_tokens or lower max_new_tokens."
        )

    def _encode(self, text: str, special: bool) -> list[int]:
        return self.special_tokens.encode(text, special)

    def encode_continuation(self, text: str) -> list[int]:
        """Without the space that SentencePiece puts before a text's first word."""
        anchor, joined = self._encode("\n", special=False), self._encode("\n" + text, special=False)
        if text.startswith("\n"):
            anchor, joined = self._encode("a", special=False), self._encode("a" + text, special=False)
        return joined[len(anchor) :] if joined[: len(anchor)] == anchor else self._encode(text, special=False)


class ContextFirstPrompter(Prompter):
    """The token ids of kvpress's pipeline. The context is compressed, and loses its end if it is too long.

    The question, the chat's closing and the answer's prefix follow, tokenised on their own. A visible question
    moves into the context.
    """

    plain_closing = "\n"

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._head = functools.lru_cache(1)(self._tokenise_head)

    def prompt_limit(self, subset: str) -> int:
        return min(super().prompt_limit(subset), self.rules.max_prompt_tokens or self.tokenizer.model_max_length)

    def build(self, record: Record) -> TokenisedPrompt:
        new_tokens = self.new_tokens(record.subset, record.max_new_tokens)
        context, question = self._quoted_texts(record)
        if self.rules.question == "visible":
            context, question = context + question, ""
        token_ids, closing = self._head(context)
        question_ids = self._encode(question + closing + self.answer_prefix(record), special=False)
        room = self.context - new_tokens - len(question_ids)
        if len(token_ids) > room:
            room = self.context - new_tokens + len(question_ids) // -_QUESTION_STEP * _QUESTION_STEP
        if room < 1:
            raise ValueError(f"the question and {new_tokens} new tokens fill the model's {self.context} positions")
        limit = min(room, self.rules.max_prompt_tokens or self.tokenizer.model_max_length)
        cut = len(token_ids) > limit
        kept = token_ids[:limit] if cut else token_ids
        return TokenisedPrompt(kept, question_ids, new_tokens, self.end_token_ids, True, cut, ignore_first_stop=True)

    def _tokenise_head(self, context: str) -> tuple[list[int], str]:
        if self.chat.wrapper == "none":
            return self._encode((self.tokenizer.bos_token or "") + context, special=False), self.plain_closing
        head, closing = self.chat.around(context)
        bare = head.rstrip("#")  # kvpress cuts at a run of these, so a context's own go with the closing
        return self._encode(bare, special=False), head[len(bare) :] + closing


class TemplatePrompter(ContextFirstPrompter):
    """A user's template ends where she ended it, so that a base model can finish its last sentence."""

    plain_closing = ""
