"""`data.metric=likelihood`: a record's reference answer is scored by its log-probability, and nothing is generated.

So `sampling`, `chat.thinking` and `data.stop` have no effect. While the tokens are scored, a codec encodes them as they
fall due, and Quest chooses blocks for each. A method that drafts writes its own draft, and never sees them.
"""

import copy
import dataclasses
import itertools
import unicodedata
from collections.abc import Sequence
from typing import Any

from kvc import KVCError
from kvc_eval.tasks.prompts import Prompter, TokenisedPrompt
from kvc_eval.tasks.records import Record

LIKELIHOOD = "likelihood"
IDLE_KEYS = ("sampling", "chat.thinking", "data.stop")  # they act only on generated text
_LAST_TOKENS = 4  # enough for a whole character


def with_reference(builder: Prompter, record: Record, reference: str) -> TokenisedPrompt:
    """The prompt is that of a run that generates. Only a reference that would not fit beside it cuts it further."""
    prompt = builder.build(record)
    fed = [*prompt.token_ids[-_LAST_TOKENS:], *prompt.question_ids]
    scored_ids = reference_ids(builder, fed, reference)
    if not scored_ids:
        raise ValueError("the record has no answer to score")
    if len(prompt.token_ids) + len(prompt.question_ids) + len(scored_ids) > builder.context:
        tighter = copy.copy(builder)
        tighter.context -= len(scored_ids) - prompt.max_new_tokens
        try:
            prompt = tighter.build(record)
        except (KVCError, ValueError):
            raise ValueError(f"the answer's {len(scored_ids):,} tokens leave the prompt no room") from None
    return scoring(prompt, scored_ids)


def scoring(prompt: TokenisedPrompt, scored_ids: Sequence[int]) -> TokenisedPrompt:
    """The prefill's own logits know nothing of any method, so at least one token is fed after the compression."""
    if not prompt.question_ids:
        prompt = dataclasses.replace(prompt, token_ids=prompt.token_ids[:-1], question_ids=prompt.token_ids[-1:])
    return dataclasses.replace(prompt, scored_ids=scored_ids)


def position_spans(tokens: int) -> list[range]:
    """The first scored token, the second, the next two, the next four, and so on. They count from 0."""
    edges = [0, *(2**power for power in range((tokens - 1).bit_length())), tokens]
    return list(itertools.starmap(range, itertools.pairwise(edges)))


def stored_fields(log_probs: Sequence[float]) -> dict[str, Any]:
    by_position = [sum(log_probs[span.start : span.stop]) for span in position_spans(len(log_probs))]
    return {"log_prob": sum(log_probs), "scored_tokens": len(log_probs), "log_prob_by_position": by_position}


def reference_ids(builder: Prompter, fed: Sequence[int], reference: str) -> list[int]:
    """As a model would write it after these tokens: a space parts it from a word or a colon."""
    special_tokens, text = builder.special_tokens, builder.special_tokens.quoted(reference)
    before = list(map(int, fed[-_LAST_TOKENS:]))
    if not before or before[-1] in special_tokens.ids.values():
        return special_tokens.encode(text, special=False)
    joint = builder.decode(before)[-1:] + reference[:1]
    needs_space = reference and not any(c.isspace() or unicodedata.east_asian_width(c) in "WF" for c in joint)
    return builder.encode_continuation(f" {text}" if needs_space else text)
