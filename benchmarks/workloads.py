"""The prompts that the benchmarks share."""

import os
import random
from pathlib import Path

from kvc.checkpoint.checkpoint import Checkpoint
from kvc_eval.tasks.longbench.data import load_records
from kvc_eval.tasks.longbench.prompts import PromptBuilder
from kvc_eval.tasks.longbench.templates import TEMPLATE_FILE, parse_templates
from kvc_eval.tasks.prompts import PromptRules

SHARED = Path(os.environ.get("KVC_SHARED", "../shared"))
LONG_SUBSETS = ("narrativeqa", "qmsum", "musique")  # every record of these is over 4,096 tokens


def model_origin(model: str) -> str:
    """`make test-model` records whether it got the real weights."""
    note = Path(model) / "ORIGIN"
    return note.read_text().strip() if note.is_file() else model


def prompt_builder(
    model: str, data: Path, limit: int, new_tokens: int = 32, question: str = "visible"
) -> PromptBuilder:
    checkpoint = Checkpoint(model)
    templates = parse_templates(TEMPLATE_FILE, (data / TEMPLATE_FILE).read_bytes())
    rules = PromptRules("paper", max_prompt_tokens=limit, max_new_tokens=new_tokens, question=question)
    return PromptBuilder(checkpoint.tokenizer, checkpoint.end_token_ids, checkpoint.shape.context, templates, rules)


def prompts_of_length(model: str, data: Path, count: int, length: int) -> list[list[int]]:
    """Real prompts with their middles cut out, to exactly `length` tokens. Random ones without the data."""
    if not data.is_dir():
        print(f"{data} is not there, so the prompts are random tokens.")
        vocabulary = range(Checkpoint(model).shape.vocab_size)
        return [random.Random(seed).choices(vocabulary, k=length) for seed in range(count)]
    builder = prompt_builder(model, data, length + 16)
    records = [record for subset in LONG_SUBSETS for record in load_records(data, subset, count)]
    built = (builder.build(record).token_ids for record in records)
    long_enough = (ids for ids in built if len(ids) >= length)
    prompts = [
        ids[: length // 2] + ids[length // 2 - length :] for _, ids in zip(range(count), long_enough, strict=False)
    ]
    if not prompts:
        raise SystemExit(f"{data} has no record of {length} tokens. Name the full LongBench data.")
    return [prompts[index % len(prompts)] for index in range(count)]  # nobody caches a prefix
