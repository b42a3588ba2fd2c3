"""From a record to token ids and stop rules, under one of the two protocols."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from kvc import KVCError
from kvc_eval.longbench.records import Record, digest
from kvc_eval.longbench.subsets import subset_named
from kvc_eval.longbench.templates import Templates

PROTOCOLS = ("official", "paper")
WRAPPERS = ("template", "none", "llama3")
QUESTIONS = ("visible", "hidden")

_LLAMA3 = (
    "<|begin_of_text|><|start_header_id|>user<|end_header_id|>\n\n",
    "<|eot_id|>\n<|start_header_id|>assistant<|end_header_id|>",
)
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
        self, tokenizer: Any, end_token_ids: Sequence[int], context: int, templates: Templates, rules: PromptRules
    ) -> None:
        self.tokenizer, self.end_token_ids, self.context = tokenizer, tuple(end_token_ids), context
        self.templates, self.rules = templates, rules

    def new_tokens(self, subset: str) -> int:
        own = subset_named(subset).new_tokens
        count = min(own, self.rules.max_new_tokens or own)
        if count + 2 > self.context:
            raise KVCError(f"{subset}'s {count} new tokens fill the model's {self.context}. Set max_new_tokens.")
        return count

    def build(self, record: Record) -> TokenisedPrompt:
        spec, new_tokens = subset_named(record.subset), self.new_tokens(record.subset)
        unwrapped = not spec.chat or (self.rules.protocol == "paper" and spec.name == "passage_count")
        wrapper = "none" if unwrapped else self.rules.wrapper
        if wrapper == "template" and not self.tokenizer.chat_template:
            wrapper = "none"
        template = template_for(record.subset, self.templates, self.rules)
        limit, room = self.rules.max_prompt_tokens or self.context, self.context - new_tokens
        if self.rules.question == "hidden":
            token_ids, question_ids = self._split_prompt(record, template, wrapper, min(limit, room))
        else:
            token_ids, question_ids = self._fit(_fill(template, record), wrapper, limit, room, closed=True), []

        stops, stop_at_first = self.end_token_ids, self.rules.protocol == "official"
        if self.rules.protocol == "official" and spec.name == "samsum":
            stops, stop_at_first = (*stops, *self._encode("\n", special=False)[-1:]), False
        return TokenisedPrompt(token_ids, question_ids, new_tokens, stops, stop_at_first)

    def _split_prompt(self, record: Record, template: str, wrapper: str, total: int) -> tuple[list[int], list[int]]:
        document, question = (_fill(part, record) for part in split_template(template))
        limit = total - min(total // _QUESTION_SHARE, _QUESTION_ROOM)
        token_ids = self._fit(document, wrapper, limit, limit, closed=False)
        question_ids = self._encode_continuation(question + self._wrapper_parts(wrapper)[1])
        left = total - len(token_ids)
        if len(question_ids) > left:
            question_ids = question_ids[: left // 2] + question_ids[len(question_ids) - (left - left // 2) :]
        return token_ids, question_ids

    def _fit(self, text: str, wrapper: str, limit: int, room: int, closed: bool) -> list[int]:
        """Cuts the text's middle down to `limit`, and further until the wrapped prompt fits `room`."""
        whole = self._encode(text, special=True)
        while limit >= 2:
            if len(whole) > limit:
                ends = whole[: limit // 2], whole[-(limit // 2) :]
                text = "".join(self.tokenizer.decode(end, skip_special_tokens=True) for end in ends)
            elif wrapper == "none" and len(whole) <= room:
                return whole
            wrapped = self._wrap(text, wrapper) if closed else self._wrapper_parts(wrapper)[0] + text
            token_ids = self._encode(wrapped, special=wrapper != "template")
            if len(token_ids) <= room:
                return token_ids
            limit = min(limit, len(whole)) - (len(token_ids) - room)
        raise KVCError(
            f"No prompt fits {room} tokens with its chat wrapper. Raise max_prompt_tokens or lower max_new_tokens."
        )

    def _wrap(self, text: str, wrapper: str) -> str:
        if wrapper != "template":
            return text.join(_LLAMA3) if wrapper == "llama3" else text
        # Some templates print today's date unless given one, and a prompt must not change with the day.
        return self.tokenizer.apply_chat_template(
            [{"role": "user", "content": text}], tokenize=False, add_generation_prompt=True, date_string="26 Jul 2024"
        )

    def _wrapper_parts(self, wrapper: str) -> tuple[str, str]:
        opening, _, closing = self._wrap("\ue000", wrapper).partition("\ue000")
        return opening, closing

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
