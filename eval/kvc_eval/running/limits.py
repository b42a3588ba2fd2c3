"""The limits on prompts and answers that are in force, which need not be those that were asked for."""

from collections.abc import Mapping, Sequence
from typing import Any

from kvc import ModelShape, Request
from kvc_eval.config import RunConfig
from kvc_eval.io.messages import span
from kvc_eval.io.notices import RAISED_BUDGET, Notices
from kvc_eval.store.identity import CellInfo
from kvc_eval.tasks.prompts import Prompter
from kvc_eval.tasks.records import Record


def limits_in_force(builder: Prompter, subsets: Sequence[str]) -> dict[str, dict[str, Any]]:
    """By subset, for the manifest."""
    return {
        subset: {
            "wrapper": builder.chat.wrapper if builder.wraps(subset) else "none",
            "max_prompt_tokens": builder.prompt_limit(subset),
            "max_new_tokens": builder.new_tokens(subset),
        }
        for subset in subsets
    }


def announce_limits(
    config: RunConfig, builder: Prompter, shape: ModelShape, subsets: Sequence[str], notices: Notices
) -> None:
    asked, cap = builder.rules.max_prompt_tokens, config.max_new_tokens
    if lowered := [limit for limit in map(builder.prompt_limit, subsets) if limit < (asked or 0)]:
        bound = "context" if shape.context == shape.max_positions else "sliding window"
        notices.say(
            "prompt limit",
            f"max_prompt_tokens={asked} does not fit the model's {bound} of {shape.context:,} tokens beside the "
            f"answer. The limit in force is {span(lowered)}.",
        )
    answers = [builder.new_tokens(subset) for subset in subsets]
    if cap and config.new_tokens and cap < config.new_tokens:
        notices.say("answer limit", f"max_new_tokens={cap} caps new_tokens={config.new_tokens}, so {cap} is in force.")
    elif cap and not config.new_tokens and min(answers) < cap:
        shorter = [subset for subset, count in zip(subsets, answers, strict=True) if count < cap]
        keep = "keeps" if len(shorter) == 1 else "keep"
        notices.say(
            "answer limit",
            f"max_new_tokens={cap} is only a cap, so {', '.join(shorter)} {keep} the "
            f"benchmark's own limit of {span(map(builder.new_tokens, shorter))}. To raise it, set new_tokens={cap}.",
        )
    tokenizer, longest = builder.tokenizer, max(map(builder.prompt_limit, subsets))
    if tokenizer.model_max_length < longest:
        limit = f"The tokenizer's model_max_length={tokenizer.model_max_length}"
        notices.say("tokenizer limit", f"{limit} is not applied: prompts may have {longest} tokens.")
    if tokenizer.clean_up_tokenization_spaces and builder.decode(
        tokenizer("a ,", add_special_tokens=False)["input_ids"]
    ).endswith(" ,"):
        text = "The tokenizer's clean_up_tokenization_spaces is not applied, as it would change a BPE tokenizer's text."
        notices.say("spaces", text)
    unwrapped = [subset for subset in subsets if not builder.wraps(subset)]
    for topic, text in builder.chat.notices(unwrapped, len(unwrapped) < len(subsets)).items():
        notices.say(topic, text)


def announce_cuts(cut: Sequence[Record], records: int, builder: Prompter, notices: Notices) -> None:
    """The rows hold the same, so it is not stored."""
    if cut:
        limit = span(map(builder.prompt_limit, {record.subset for record in cut}))
        text = f"{len(cut)} of {records} records were cut to fit the prompt limit of {limit} tokens."
        if any(record.conversation for record in cut):
            text += " A conversation's context loses its middle, until all of its turns fit the model too."
        notices.say("cut", text, store=False)


def announce_raised_budgets(requests: Sequence[Request], cells: Mapping[int, CellInfo], notices: Notices) -> None:
    """A share never evicts what a method protects. `cells` is by the id of each method."""
    for request in requests:
        length = len(request.token_ids)
        for method in filter(None, request.cells):
            share, least = method.evicted_share, method.least_cache_size()
            if share and max(int(length * (1 - share)), 1) < min(least, length):
                name = cells[id(method)].typed or cells[id(method)].method
                floor = f"{name} keeps at least {least} entries a head"
                text = f"{floor}, so of short prompts it evicts less than {100 * share:g}%."
                notices.say(f"{RAISED_BUDGET} {share}: {floor}", text)
