"""From a record to token ids and stop rules, under one of the two protocols."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from kvc import KVCError
from kvc_eval.io.files import digest
from kvc_eval.tasks.chat import Chat
from kvc_eval.tasks.longbench.decoding import decode_as, papers_decoding
from kvc_eval.tasks.longbench.records import Record
from kvc_eval.tasks.longbench.subsets import subset_named
from kvc_eval.tasks.longbench.templates import Templates

PROTOCOLS = ("official", "paper")
QUESTIONS = ("visible", "hidden")

_SLOT = re.compile(r"\{(context|input)\}")
_QUESTION_SHARE, _QUESTION_ROOM = 4, 2048  # a hidden question is left a quarter of the limit, up to this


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
    cut: bool  # whether it lost its middle


def template_for(subset: str, templates: Templates, rules: PromptRules) -> str:
    text = templates.for_subset(subset)
    if rules.drop_code_cue and subset_named(subset).metric == "code":
        return re.sub(r"(?<=\})[^{}\n]+(?=\n\Z)", "", text)  # the words between the last slot and the newline
    return text


def record_hash(record: Record, templates: Templates, rules: PromptRules) -> str:
    """Changes with anything of the record that changes its prediction or its score."""
    template = template_for(record.subset, templates, rules)
    return digest([template, record.context, record.input, record.reference.answers, record.reference.all_classes])


def split_template(template: str) -> tuple[str, str]:
    """Before the line that holds the question; without such a line, right after the document."""
    document_end = template.index("{context}") + len("{context}")
    if "{input}" in template[:document_end]:
        raise KVCError("question=hidden needs templates whose {input} follows their {context}. Reorder them.")
    line_start = template.rfind("\n", document_end, max(template.find("{input}"), 0))
    cut = max(document_end, len(template[: max(line_start, 0)].rstrip("\n")))
    return template[:cut], template[cut:]


class PromptBuilder:
    def __init__(
        self,
        tokenizer: Any,
        end_token_ids: Sequence[int],
        context: int,
        templates: Templates,
        rules: PromptRules,
        chat: Chat | None = None,
        new_tokens: int | None = None,
    ) -> None:
        """`new_tokens` replaces each subset's own limit."""
        self.tokenizer, self.end_token_ids, self.context = tokenizer, tuple(end_token_ids), context
        self.templates, self.rules, self._new_tokens = templates, rules, new_tokens
        self.chat, self._plain = chat or Chat(tokenizer, rules.wrapper), Chat(tokenizer, "none")
        self.decoding = papers_decoding(tokenizer) if rules.protocol == "paper" else None

    def decode(self, token_ids: Sequence[int]) -> str:
        return decode_as(self.decoding, self.tokenizer, token_ids)

    def new_tokens(self, subset: str) -> int:
        own = self._new_tokens or subset_named(subset).new_tokens
        count = min(own, self.rules.max_new_tokens or own)
        if count + 2 > self.context:
            remedy = "Lower new_tokens." if self._new_tokens else "Set max_new_tokens."
            raise KVCError(f"{subset}'s {count} new tokens fill the model's {self.context}. {remedy}")
        return count

    def prompt_limit(self, subset: str) -> int:
        return min(self.rules.max_prompt_tokens or self.context, self.context - self.new_tokens(subset))

    def wraps(self, subset: str) -> bool:
        spec = subset_named(subset)
        return spec.chat and not (self.rules.protocol == "paper" and spec.name == "passage_count")

    def build(self, record: Record) -> TokenisedPrompt:
        spec, new_tokens = subset_named(record.subset), self.new_tokens(record.subset)
        chat = self.chat if self.wraps(record.subset) else self._plain
        template = template_for(record.subset, self.templates, self.rules)
        limit, room = self.rules.max_prompt_tokens or self.context, self.context - new_tokens
        question_ids: list[int] = []
        if self.rules.question == "hidden":
            token_ids, question_ids, cut = self._split_prompt(record, template, chat, min(limit, room))
        else:
            token_ids, cut = self._fit(_fill(template, record), chat, limit, room, closed=True)

        stops, stop_at_first = self.end_token_ids, self.rules.protocol == "official"
        if self.rules.protocol == "official" and spec.name == "samsum":
            stops, stop_at_first = (*stops, *self._encode("\n", special=False)[-1:]), False
        return TokenisedPrompt(token_ids, question_ids, new_tokens, stops, stop_at_first, cut)

    def _split_prompt(self, record: Record, template: str, chat: Chat, total: int) -> tuple[list[int], list[int], bool]:
        document, question = (_fill(part, record) for part in split_template(template))
        limit = total - min(total // _QUESTION_SHARE, _QUESTION_ROOM)
        token_ids, cut = self._fit(document, chat, limit, limit, closed=False)
        question_ids = self._encode_continuation(question + chat.parts[1])
        left = total - len(token_ids)
        if len(question_ids) <= left:
            return token_ids, question_ids, cut
        return token_ids, question_ids[: left // 2] + question_ids[len(question_ids) - (left - left // 2) :], True

    def _fit(self, text: str, chat: Chat, limit: int, room: int, closed: bool) -> tuple[list[int], bool]:
        """Cuts the text's middle down to `limit`, and further until the wrapped prompt fits `room`."""
        whole = self._encode(text, special=True)
        while limit >= 2:
            if len(whole) > limit:
                text = self.decode(whole[: limit // 2]) + self.decode(whole[-(limit // 2) :])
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
        return self.tokenizer(text, add_special_tokens=special, verbose=False)["input_ids"]

    def _encode_continuation(self, text: str) -> list[int]:
        """Without the space that SentencePiece puts before a text's first word."""
        anchor, joined = self._encode("\n", special=False), self._encode("\n" + text, special=False)
        if text.startswith("\n"):
            anchor, joined = self._encode("a", special=False), self._encode("a" + text, special=False)
        return joined[len(anchor) :] if joined[: len(anchor)] == anchor else self._encode(text, special=False)


def _fill(template: str, record: Record) -> str:
    return _SLOT.sub(lambda slot: getattr(record, slot[1]), template)  # one pass: a record's braces stay
