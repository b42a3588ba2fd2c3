"""The checks that every method of ours passes, as one call for a test suite of your own."""

import dataclasses
import random
import tempfile
from collections.abc import Sequence
from pathlib import Path

import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers

from kvc.llm import LLM
from kvc.methods.base import Method
from kvc.request import Failure, Output, Request
from kvc.shape import BLOCK_SIZE, blocks_for

_NEW_TOKENS = 6


def check_method(method: Method, model: str | Path | LLM | None = None, lengths: Sequence[int] = (150, 333)) -> None:
    """Raises an AssertionError that says what is wrong, or the method's own exception.

    It runs on a small random Llama unless `model` names another, with prompts of these `lengths`.
    """
    if model is None:
        with tempfile.TemporaryDirectory() as folder:
            return check_method(method, save_small_model(Path(folder)), lengths)
    llm = model if isinstance(model, LLM) else LLM(model, "float32", say=lambda *_: None)
    prompts = [random.Random(length).choices(range(min(llm.shape.vocab_size, 256)), k=length) for length in lengths]
    budget = {"cache_size": None, "compression_rate": None, "evicted_share": 0.25}
    cells = [method, dataclasses.replace(method, **budget), None]  # type: ignore[arg-type]
    together = _answers(llm, [Request(prompt, cells, _NEW_TOKENS, shows_kept=True) for prompt in prompts])
    for prompt, outputs in zip(prompts, together, strict=True):
        for cell, beside in zip(cells, outputs, strict=True):
            [[alone]] = _answers(llm, [Request(prompt, [cell], _NEW_TOKENS, shows_kept=True)])
            assert alone.kept is not None and beside.kept is not None
            _require(
                torch.equal(alone.kept, beside.kept) and alone.token_ids == beside.token_ids,
                "It changes the prefill that it shares: do not write to the tensors that it is shown."
                if cell is None
                else "Its result depends on what else runs, or on chance. Seed it from the prompt, keep no state, and "
                "use the budget only in allocate and score_for_budget.",
            )
            if cell and (entries := cell.entries(len(prompt), llm.shape.head_dim)):
                allowed = max(blocks_for(entries) * BLOCK_SIZE, cell.mean_entries(llm.shape.seen, entries))
                mean = float(alone.kept.sum(-1).float().mean())
                _require(mean <= allowed, f"It keeps {mean:g} entries a head, on a budget of {entries}.")
    return None


def save_small_model(folder: Path) -> Path:
    """A random Llama with grouped queries and sharp attention, and a tokenizer of bytes."""
    sizes = {"hidden_size": 64, "intermediate_size": 96, "num_hidden_layers": 3, "head_dim": 16, "vocab_size": 256}
    config = transformers.LlamaConfig(**sizes, num_attention_heads=4, num_key_value_heads=2, initializer_range=0.2)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        transformers.LlamaForCausalLM(config).save_pretrained(folder)
    core = Tokenizer(models.BPE({byte: i for i, byte in enumerate(sorted(pre_tokenizers.ByteLevel.alphabet()))}, []))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    transformers.PreTrainedTokenizerFast(tokenizer_object=core).save_pretrained(folder)
    return folder


def _answers(llm: LLM, requests: list[Request]) -> list[list[Output]]:
    outputs = []
    for result in llm.stream(requests):
        if isinstance(result, Failure):
            raise result.error
        outputs.append(result)
    return [sorted((o for o in outputs if o.request is request), key=lambda o: o.cell) for request in requests]


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)
