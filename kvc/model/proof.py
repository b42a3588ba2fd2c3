"""Proves, as a model loads, that it computes on our attention and our cache what it does on transformers' own.

transformers' eager attention runs over a short text first. We then prefill two beginnings of that text, and decode
them as a batch. At each layer our inputs must be transformers' inputs, and from those our attention must give its
output. The next layer is handed transformers' output, so that rounding does not add up.
"""

import contextlib
import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.masking_utils import eager_mask

from kvc.cache.batch import CacheBatch, Feed
from kvc.cache.pool import BlockPool
from kvc.cache.tables import SequenceCache
from kvc.checkpoint.configuration import quiet_transformers, refusal
from kvc.errors import KVCError, first_line
from kvc.kernels.heads import Projections
from kvc.model.runner import StepInputs
from kvc.model.stock import IMPLEMENTATION, Attend, StockRunner, attending

# The most that a token's attention output may differ, relative to its size.
TOLERANCE = {torch.float32: 1e-3, torch.float16: 1e-2, torch.bfloat16: 5e-2}
_PROMPTS, _STEPS, _WINDOW = (9, 30), 4, 11
_MILD, _SHARP = 2.0, 64.0  # the largest logit of every other token: a window or a sink shows in one, a cap in the other
_REFERENCE = "kvc_proof"

AttentionInterface.register(_REFERENCE, AttentionInterface()[IMPLEMENTATION])
AttentionMaskInterface.register(_REFERENCE, eager_mask)


@dataclasses.dataclass(frozen=True)
class _Layer:
    """What transformers computed, by token."""

    inputs: Projections
    output: Tensor
    test_queries: Tensor
    test_output: Tensor


@torch.inference_mode()
def prove(runner: StockRunner) -> None:
    """Refuses the model, with the cause, unless it passes."""
    length = _PROMPTS[-1] + _STEPS
    tokens = (
        np.random.default_rng(0).integers(runner.shape.vocab_size // 4, runner.shape.vocab_size // 2, length).tolist()
    )
    try:
        with quiet_transformers():
            with _narrowed_window(runner):
                _compare(runner, tokens, *_reference(runner, tokens))
            runner.logits(_prefill_alone(runner, tokens[:2]))  # learns the layers' rules as they really are
    except (KVCError, torch.OutOfMemoryError):
        raise
    except Exception as error:  # any model's code may run here
        found = f"{type(error).__name__}: {first_line(error)[:150]}"
        raise refusal(runner.config, f"does not run on our attention ({found})") from error


def _prefill_alone(runner: StockRunner, tokens: list[int]) -> Tensor:
    hidden = runner.forward(runner.token_table([Feed(tokens, 0, given=len(tokens))]), lambda _, whole, __: whole.query)
    assert hidden is not None
    return hidden


@contextlib.contextmanager
def _narrowed_window(runner: StockRunner) -> Iterator[None]:
    shape = runner.shape
    holders = [runner.model.config, *runner.model.modules()] if shape.sliding_window else []
    holders = [holder for holder in holders if getattr(holder, "sliding_window", None) == shape.sliding_window]
    for holder in holders:
        holder.sliding_window = _WINDOW
    runner.shape = dataclasses.replace(shape, sliding_window=shape.sliding_window and _WINDOW)
    try:
        yield
    finally:
        runner.shape = shape
        for holder in holders:
            holder.sliding_window = shape.sliding_window


def _reference(runner: StockRunner, tokens: list[int]) -> tuple[list[_Layer], Tensor]:
    layers = []

    def record(module: Any, query: Tensor, key: Tensor, value: Tensor, attention_mask: Any, **options: Any) -> Tensor:
        eager = inspect.unwrap(type(module).forward).__globals__["eager_attention_forward"]
        output = eager(module, query, key, value, attention_mask, **options)[0]
        grouped = key.float().repeat_interleave(query.shape[1] // key.shape[1], dim=1)
        largest = (query.float() @ grouped.mT).abs().amax() * (options.get("scaling") or query.shape[-1] ** -0.5)
        factors = torch.tensor([_MILD, _SHARP] * len(tokens), device=query.device)[: len(tokens), None] / largest
        test = (query * factors.clamp(max=1e4 / query.abs().amax().float())).to(query.dtype)
        wide = (x if x is None else x.float() for x in (test, key, value, attention_mask))
        by_token = [x[0].transpose(0, 1).to(runner.dtype).contiguous() for x in (query, key, value, test)]
        layers.append(_Layer(Projections(*by_token[:3]), output[0], by_token[3], eager(module, *wide, **options)[0][0]))
        return output

    runner.model.config._attn_implementation = _REFERENCE
    try:
        with attending(record):
            logits = runner.model(input_ids=torch.tensor([tokens], device=runner.device), use_cache=False).logits[0]
    finally:
        runner.model.config._attn_implementation = IMPLEMENTATION
    if len(layers) != runner.shape.layers:
        raise refusal(
            runner.config, f"calls replaceable attention {len(layers)} times in its {runner.shape.layers} layers"
        )
    return layers, logits


def _errors(ours: Tensor, theirs: Tensor) -> Tensor:
    """By token."""
    ours, theirs = ours.float().flatten(1), theirs.float().flatten(1)
    return ((ours - theirs).norm(dim=1) / theirs.norm(dim=1).clamp(min=1e-20)).nan_to_num(torch.inf)


def _compare(runner: StockRunner, tokens: list[int], layers: list[_Layer], logits: Tensor) -> None:
    shape, tolerance, forward = runner.shape, TOLERANCE[runner.dtype], runner.forward
    drifts: dict[str, list[Tensor]] = {}  # by what is compared, over the decoding steps

    def compared_forward(table: Tensor, attend: Attend, *rest: Any) -> Tensor | None:
        rows = table[1].to(runner.device)

        def compared(index: int, whole: Projections, module: Any) -> Tensor:
            layer = layers[index]
            for ours, theirs in zip(whole, layer.inputs, strict=True):
                drifts.setdefault(f"layer {index}'s attention gets other inputs", []).append(
                    _errors(ours, theirs[rows])
                )
            same = Projections(layer.test_queries[rows], layer.inputs.key[rows], layer.inputs.value[rows])
            attended = attend(index, same, module)
            assert attended is not None
            if (error := float(_errors(attended, layer.test_output[rows]).max())) > tolerance:
                found = f"layer {index}'s output differs by {error:.2g}, where {tolerance:g} is allowed"
                raise refusal(runner.config, f"has an attention that ours does not match: {found}")
            return layer.output[rows]

        return forward(table, compared, *rest)

    pool = BlockPool(len(_PROMPTS) * shape.blocks(len(tokens)), shape.head_dim, runner.dtype, runner.device)
    runner.forward = compared_forward  # type: ignore[method-assign, assignment]
    try:
        caches = []
        for length in _PROMPTS:
            held = [np.full((part.layers, part.kv_heads), length - part.dropped(length)) for part in shape.parts]
            caches.append([SequenceCache.of(pool, lengths, lengths + _STEPS) for lengths in held])
            runner.prefill(Feed(tokens[:length], 0, given=len(tokens)), caches[-1], ())
        drifts.clear()
        batches = [CacheBatch(members, part) for part, *members in zip(shape.parts, *caches, strict=True)]
        for step in range(_STEPS):
            feeds = [Feed([tokens[length + step]], length + step, given=len(tokens)) for length in _PROMPTS]
            parts = [(s.slots, s.heads) for s in (batch.append(feeds, batch.demand(feeds)) for batch in batches)]
            hidden = runner.step(
                StepInputs(*runner.embed(feeds), parts), pool, runner.step_room(len(feeds), False)
            ).hidden
            expected = torch.stack([logits[feed.position] for feed in feeds])
            drifts.setdefault("its logits differ", []).append(_errors(runner.logits(hidden), expected))
    finally:
        del runner.forward
    # A median over the tokens, as rounding can send one of them to another expert.
    for what, errors in drifts.items():
        by_kind = torch.stack(errors).view(_STEPS, -1, len(_PROMPTS)).transpose(0, 1).flatten(1)
        if (error := float(by_kind.median(1).values.max())) > 2 * tolerance:
            cause = "mixes tokens outside attention, or does not take their positions as given"
            raise refusal(runner.config, f"{cause}: in decoding, {what}, by {error:.2g}")
