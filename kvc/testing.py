"""The checks that every method of ours passes, as one call for a test suite of your own."""

import contextlib
import dataclasses
import random
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers

from kvc.llm import LLM
from kvc.methods.base import BUDGET_FIELDS, Method, is_shipped
from kvc.methods.idle import idle_parts
from kvc.request import Failure, Output, Request
from kvc.shape import BLOCK_SIZE, blocks_for

_NEW_TOKENS = 6


def check_method(
    method: Method,
    model: str | Path | LLM | None = None,
    lengths: Sequence[int] = (150, 333),
    variants: Sequence[Method] = (),
) -> None:
    """Raises an AssertionError that says what is wrong, or the method's own exception.

    It runs on a small random Llama unless `model` names another, with prompts of these `lengths`. The method must
    answer alone as it does beside its other budgets, beside `variants`, and beside itself with a setting changed.
    """
    idle = idle_parts(method)
    _require(not idle, " ".join(idle.values()))
    if model is None:
        with tempfile.TemporaryDirectory() as folder:
            return check_method(method, save_small_model(Path(folder)), lengths, variants)
    llm = model if isinstance(model, LLM) else LLM(model, "float32", say=lambda *_: None)
    prompts = [random.Random(length).choices(range(min(llm.shape.vocab_size, 256)), k=length) for length in lengths]
    usual = [method, _at_budget(method, evicted_share=0.25), None]
    others = [
        _at_budget(method, compression_rate=3, min_cache_size=method.least_cache_size()),
        _at_budget(method, evicted_share=0),
        _at_budget(method, cache_size=max(lengths[0] + _NEW_TOKENS, method.least_cache_size())),
        *variants,
        *(changed for changed in _with_a_setting_changed(method) if _runs(llm, prompts[0], changed)),
    ]
    # The first prompt meets them all.
    requests = [_request(prompts[0], usual + others), *(_request(prompt, usual) for prompt in prompts[1:])]
    for outputs in _answers(llm, requests):
        for beside in outputs:
            _check_cell(llm, beside)
    return None


def _check_cell(llm: LLM, beside: Output) -> None:
    prompt, cell = beside.request.token_ids, beside.request.methods[beside.cell]
    [[alone]] = _answers(llm, [_request(prompt, [cell])])
    assert alone.kept is not None and beside.kept is not None
    _require(
        torch.equal(alone.kept, beside.kept) and alone.token_ids == beside.token_ids,
        "It changes the prefill that it shares: do not write to the tensors that it is shown."
        if cell is None
        else "Its result depends on what else runs, or on chance. Seed it from the prompt, keep no state, and "
        "use the budget only in allocate and score_for_budget. A ranking_key of your own must hold every setting.",
    )
    if cell and not cell.only_reads and (entries := cell.entries(len(prompt), llm.shape.head_dim)):
        allowed = max(blocks_for(entries) * BLOCK_SIZE, cell.mean_entries(llm.shape.seen, entries))
        mean = float(alone.kept.sum(-1).float().mean())
        _require(mean <= allowed, f"It keeps {mean:g} entries a head, on a budget of {entries}.")


def _at_budget(method: Method, **budget: Any) -> Method:
    unset: dict[str, Any] = dict.fromkeys(BUDGET_FIELDS)
    return dataclasses.replace(method, **unset | budget)


def _with_a_setting_changed(method: Method) -> Iterator[Method]:
    """One for each number or tensor among the fields that its author added."""
    inherited = {field.name for base in filter(is_shipped, type(method).__mro__) for field in dataclasses.fields(base)}
    for field in dataclasses.fields(method):
        if field.name in inherited or not isinstance(value := getattr(method, field.name), int | float | torch.Tensor):
            continue
        with contextlib.suppress(Exception):  # it may refuse such a value
            yield dataclasses.replace(method, **{field.name: _changed(value)})


def _changed(value: float | torch.Tensor) -> Any:
    if isinstance(value, bool):
        return not value
    if isinstance(value, torch.Tensor) or abs(value) == 1:
        return -value
    return value + 1 if isinstance(value, int) else value / 2 or 0.5


def _runs(llm: LLM, prompt: Sequence[int], guessed: Method) -> bool:
    """A setting that we made up may make no sense, and that is no fault of the method's."""
    try:
        [[alone]] = _answers(llm, [_request(prompt, [guessed])])
        _check_cell(llm, alone)
    except Exception:  # a method can be anyone's code
        return False
    return True


def _request(prompt: Sequence[int], cells: Sequence[Method | None]) -> Request:
    return Request(prompt, cells, _NEW_TOKENS, shows_kept=True)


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
