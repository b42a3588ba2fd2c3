"""The prompts that the benchmarks share."""

import os
from pathlib import Path

from kvc.model.checkpoint import Checkpoint
from kvc_eval.longbench.data import load_records
from kvc_eval.longbench.prompts import PromptBuilder, PromptRules
from kvc_eval.longbench.templates import TEMPLATE_FILE, parse_templates

SHARED = Path(os.environ.get("KVC_SHARED", "../shared"))
LONG_SUBSETS = ("narrativeqa", "qmsum", "musique")  # every record of these is over 4,096 tokens


def prompt_builder(model: str, data: Path, limit: int, new_tokens: int = 32) -> PromptBuilder:
    checkpoint = Checkpoint(model)
    templates = parse_templates(TEMPLATE_FILE, (data / TEMPLATE_FILE).read_bytes())
    rules = PromptRules("paper", max_prompt_tokens=limit, max_new_tokens=new_tokens)
    return PromptBuilder(checkpoint.tokenizer, checkpoint.end_token_ids, checkpoint.shape.context, templates, rules)


def prompts_of_length(model: str, data: Path, count: int, length: int) -> list[list[int]]:
    """Real prompts with their middles cut out, to exactly `length` tokens."""
    builder = prompt_builder(model, data, length + 16)
    records = [record for subset in LONG_SUBSETS for record in load_records(data, subset, count)]
    built = (builder.build(record).token_ids for record in records)
    long_enough = (ids for ids in built if len(ids) >= length)
    prompts = [
        ids[: length // 2] + ids[length // 2 - length :] for _, ids in zip(range(count), long_enough, strict=False)
    ]
    if len(prompts) < count:
        raise SystemExit(f"{data} has fewer than {count} records of {length} tokens. Name the full LongBench data.")
    return prompts
