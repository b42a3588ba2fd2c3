"""LongBench's prompts and stop rules, under one of its two protocols."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

from kvc_eval.io.files import digest
from kvc_eval.tasks.chat import Chat
from kvc_eval.tasks.longbench.decoding import MEANINGS, decode_as, papers_decoding
from kvc_eval.tasks.longbench.subsets import subset_named
from kvc_eval.tasks.longbench.templates import Templates
from kvc_eval.tasks.prompts import Prompter, PromptRules, TokenisedPrompt, fill
from kvc_eval.tasks.records import Record


def template_for(subset: str, templates: Templates, rules: PromptRules) -> str:
    text = templates.for_subset(subset)
    if rules.drop_code_cue and subset_named(subset).metric == "code":
        return re.sub(r"(?<=\})[^{}\n]+(?=\n\Z)", "", text)  # the words between the last slot and the newline
    return text


def record_hash(record: Record, templates: Templates, rules: PromptRules) -> str:
    """Changes with anything of the record that changes its prediction or its score."""
    template = template_for(record.subset, templates, rules)
    return digest([template, record.context, record.input, record.reference.answers, record.reference.all_classes])


class PromptBuilder(Prompter):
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
        super().__init__(tokenizer, end_token_ids, context, rules, chat or Chat(tokenizer, rules.wrapper), new_tokens)
        self.templates = templates
        self.decoding = papers_decoding(tokenizer) if rules.protocol == "paper" else None
        self.decoding_reason = f"under protocol=paper {MEANINGS[self.decoding]}" if self.decoding else ""

    def decode(self, token_ids: Sequence[int]) -> str:
        return decode_as(self.decoding, self.tokenizer, token_ids)

    def own_new_tokens(self, subset: str) -> int:
        return subset_named(subset).new_tokens

    def wraps(self, subset: str) -> bool:
        spec = subset_named(subset)
        return spec.chat and not (self.rules.protocol == "paper" and spec.name == "passage_count")

    def texts(self, record: Record) -> tuple[str, str]:
        return fill(template_for(record.subset, self.templates, self.rules), record, self.rules.question == "hidden")

    def build(self, record: Record) -> TokenisedPrompt:
        prompt = super().build(record)
        if self.rules.protocol == "official" and subset_named(record.subset).name == "samsum":
            stops = (*self.end_token_ids, *self._encode("\n", special=False)[-1:])
            return dataclasses.replace(prompt, stop_token_ids=stops, stop_at_first_token=False)
        return dataclasses.replace(prompt, stop_at_first_token=self.rules.protocol == "official")
