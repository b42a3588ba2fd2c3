"""The checks that every method and codec of ours passes, as one call for a test suite of your own."""

import contextlib
import copy
import dataclasses
import random
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers

from kvc.codecs.base import Codec
from kvc.codecs.coder import Coder
from kvc.errors import KVCError
from kvc.llm import LLM
from kvc.methods.base import BUDGET_FIELDS, Method, is_shipped
from kvc.methods.idle import idle_codec_parts, idle_parts
from kvc.methods.kvcompress import KVCompress
from kvc.request import Failure, Output, Request
from kvc.shape import BLOCK_SIZE, ModelShape, blocks_for

_NEW_TOKENS = 6
_LEAST_LIKENESS = 0.25  # the cosine of numbers and their decoded selves; one bit a number gives 0.8


def check_method(
    method: Method,
    model: str | Path | LLM | None = None,
    lengths: Sequence[int] = (150, 333),
    variants: Sequence[Method] = (),
) -> None:
    """Runs the checks that our own methods pass. It raises an `AssertionError` that says what is wrong, or the method's
    own exception.

    It runs on a small random Llama unless `model` names another, with prompts of these `lengths`. The method runs at
    each kind of budget, also at ones that evict nothing, beside `variants`, and beside copies of itself with one number
    or tensor changed. It fails if a shape is wrong, if a hook gives NaN, if it exceeds its budget, or if its result
    depends on what else runs.

    It also fails for three slips that leave a part of a class without effect, of which any run gives notice:

    - A hook is misspelt, such as `protect` for `protected`.
    - The class defines `rescore`, and nothing in `triggers` ever calls for it.
    - An inherited setting is assigned without a type, as in `window = 4` for `window: int = 4`.

    >>> kvc.testing.check_method(kvc_baselines.KeyDiff(cache_size=32), llm)
    >>> class Greedy(kvc_baselines.KeyDiff):
    ...     def allocate(self, ranking, cache_size):
    ...         return ranking.by_layer([2 * cache_size] * ranking.layers)
    >>> kvc.testing.check_method(Greedy(cache_size=32), llm)
    Traceback (most recent call last):
    AssertionError: It keeps 64 entries a head, on a budget of 32.
    """
    remedy = "Pass an instance with a budget, as in Mine(cache_size=32). For a codec, call check_codec."
    _require(isinstance(method, Method), f"{method!r} is not a method. {remedy}")
    idle = idle_parts(method)
    _require(not idle, " ".join(idle.values()))
    if model is None:
        with tempfile.TemporaryDirectory() as folder:
            return check_method(method, save_small_model(Path(folder)), lengths, variants)
    llm = model if isinstance(model, LLM) else LLM(model, "float32", say=lambda *_: None)
    prompts = _prompts(llm, lengths)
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


def check_codec(codec: Codec, model: str | Path | LLM | None = None, lengths: Sequence[int] = (150, 333)) -> None:
    """Runs the checks that our own codecs pass. It raises an `AssertionError` that says what is wrong, or the engine's
    `kvc.KVCError`, which names the layer.

    It takes `model` and `lengths` as `kvc.testing.check_method` does. The codec must give back numbers that are like
    those it was given, from its tensors alone and the same each time. It then runs alone, and under a method with
    uneven heads, whose budget it must keep. It also fails for a misspelt `stay_wide`, and for an inherited setting that
    is assigned without a type, of which any run gives notice.

    >>> class Swapped(kvc_baselines.FP8):
    ...     def decode(self, stored, layer):
    ...         return super().decode(stored, layer)[::-1]
    >>> kvc.testing.check_codec(Swapped(), llm)
    Traceback (most recent call last):
    AssertionError: Swapped.decode gives keys in layer 0 that hold NaN, or are unlike those that were encoded...
    """
    _require(isinstance(codec, Codec), f"{codec!r} is not a codec. Pass an instance of a subclass of kvc.Codec.")
    idle = idle_codec_parts(codec)
    _require(not idle, " ".join(idle.values()))
    if model is None:
        with tempfile.TemporaryDirectory() as folder:
            return check_codec(codec, save_small_model(Path(folder)), lengths)
    llm = model if isinstance(model, LLM) else LLM(model, "float32", say=lambda *_: None)
    _check_round_trips(codec, llm.shape, max(lengths), llm.device)
    cells = [codec, KVCompress(cache_size=32, codec=codec), None]
    for outputs in _answers(llm, [_request(prompt, cells) for prompt in _prompts(llm, lengths)]):
        for beside in outputs:
            _check_cell(llm, beside)
    return None


def _check_round_trips(codec: Codec, shape: ModelShape, length: int, device: torch.device) -> None:
    coder, untouched = Coder(codec, shape), Coder(copy.deepcopy(codec), shape)
    generator = torch.Generator().manual_seed(0)
    for place, layer in enumerate(coder.layers):
        if not any(due := coder.due(place, length, length)):
            continue
        keys, values = (torch.randn(shape.kv_heads, n, shape.head_dim, generator=generator).to(device) for n in due)
        stored = coder.encode(keys.clone(), values.clone(), place)
        found = coder.decode(copy.deepcopy(stored), place, keys, values)
        for half, given, decoded in zip(("keys", "values"), (keys, values), found, strict=True):
            likeness = torch.cosine_similarity(given.flatten(), decoded.flatten(), dim=0)
            _require(
                given.numel() == 0 or bool(likeness > _LEAST_LIKENESS),
                f"{coder.name}.decode gives {half} in layer {layer} that hold NaN, or are unlike those that were "
                "encoded. Look for a scale of zero, and at the order of the axes and of the two results.",
            )
        coder.encode(-keys, -values, place)  # which would overwrite anything that it has set aside
        _require(
            _decodes_to(found, untouched, stored, place),
            f"{coder.name}.decode needs more in layer {layer} than the tensors that encode returned, or draws at "
            "random. Return all that it needs, so that it is counted.",
        )
        _require(
            _decodes_to(found, coder, coder.encode(keys, values, place), place),
            f"{coder.name}.encode gives another result in layer {layer} the second time. Keep no state, and draw "
            "from a generator with a fixed seed.",
        )


def _decodes_to(expected: Sequence[torch.Tensor], coder: Coder, stored: dict[str, torch.Tensor], place: int) -> bool:
    try:
        return all(map(torch.equal, expected, coder.decode(stored, place, *expected)))
    except KVCError:
        return False


def _prompts(llm: LLM, lengths: Sequence[int]) -> list[list[int]]:
    return [random.Random(length).choices(range(min(llm.shape.vocab_size, 256)), k=length) for length in lengths]


def _check_cell(llm: LLM, beside: Output) -> None:
    prompt, cell = beside.request.token_ids, beside.request.cells[beside.cell]
    [[alone]] = _answers(llm, [_request(prompt, [cell])])
    assert alone.kept is not None and beside.kept is not None
    _require(
        torch.equal(alone.kept, beside.kept) and alone.token_ids == beside.token_ids,
        "It changes the prefill that it shares: do not write to the tensors that it is shown."
        if cell is None
        else "Its result depends on what else runs, or on chance. Seed it from the prompt, keep no state, and "
        "use the budget only in allocate and score_for_budget. A ranking_key of your own must hold every setting.",
    )
    shape = llm.shape
    if not cell or cell.only_reads or not (entries := cell.entries(len(prompt), shape.head_dim)):
        return
    if alone.counted:
        allowed = (shape.seen.blocks(entries, cell.layout) + shape.window_blocks(len(prompt))) * shape.block_bytes(2)
        _require(
            alone.kv_bytes <= allowed or cell.defines("read"),
            f"It takes {alone.kv_bytes:,} bytes on a budget of {allowed:,}. A budget goes by the codec's sizes on "
            "random numbers, so they should not depend on the numbers.",
        )
    else:
        allowed = max(blocks_for(entries) * BLOCK_SIZE, cell.mean_entries(shape.seen, entries))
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


def _request(prompt: Sequence[int], cells: Sequence[Method | Codec | None]) -> Request:
    return Request(prompt, cells, _NEW_TOKENS, shows_kept=True)


def save_small_model(folder: Path) -> Path:
    """Saves a random Llama in `folder`, and returns the folder.

    It has 3 layers of 4 query heads and 2 KV heads, with 16 channels each. Its attention is sharp, and its tokens are
    bytes.
    """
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
