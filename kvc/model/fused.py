"""The forward passes on our own blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kvc.cache.batch import Feed
from kvc.cache.pool import BlockPool
from kvc.kernels.heads import AttentionRule, Projections
from kvc.kernels.interface import Kernels
from kvc.model import runner
from kvc.model.families import Block, build_decoder
from kvc.model.runner import ModelRunner, PromptPass, Rotation, StepInputs, StepResult
from kvc.shape import ModelShape, runs


class FusedRunner(ModelRunner):
    def __init__(
        self, model: Any, shape: ModelShape, kernels: Kernels, device: torch.device, dtype: torch.dtype
    ) -> None:
        super().__init__(model.config, shape, kernels, device, dtype)
        self.decoder = build_decoder(model, shape, kernels, device, dtype)
        rules = (AttentionRule(shape.parts[part].sliding_window or 0) for part, _ in shape.places)
        self.softmaxes = [(block.scale, rule) for block, rule in zip(self.decoder.blocks, rules, strict=True)]

    def logits(self, hidden: Tensor) -> Tensor:
        return self.decoder.head(hidden)

    def embed(self, feeds: Sequence[Feed]) -> tuple[Tensor, Rotation]:
        return self.decoder.embed(self.token_table(feeds))

    def run_prompt(self, prompt: PromptPass) -> Tensor | None:
        hidden, rotation = self.embed(prompt.feeds)
        whole, chunks = self.projections(prompt.length), runs(prompt.length, 1, runner.CHUNK_TOKENS)
        for layer, (block, slots) in enumerate(zip(self.decoder.blocks, prompt.slots(), strict=True)):
            if prompt.pause:
                prompt.pause(layer)
            for chunk in chunks:
                qkv, transform = block.project(hidden[chunk], tuple(part[chunk] for part in rotation))
                self.kernels.store(qkv, transform, Projections(*(x[chunk] for x in whole)), prompt.pool, slots[chunk])
            last = layer == self.shape.layers - 1  # nothing reads that layer's other tokens
            attended = prompt.attend(layer, whole, _Source(self, block, hidden, prompt.feed.given), last)
            if attended is None:
                return None
            hidden = hidden[-1:] if last else hidden
            for chunk in chunks[:1] if last else chunks:
                block.finish(hidden[chunk], attended[chunk])
            del attended
        return hidden

    def step(self, inputs: StepInputs, pool: BlockPool, room: Projections) -> StepResult:
        """What a CUDA graph covers: without a picker, nothing here reads from the host or waits for it."""
        hidden, kernels = inputs.hidden, self.kernels
        layers = zip(self.decoder.blocks, self.step_layers(inputs, room), strict=True)
        for layer, (block, (out, slots, heads)) in enumerate(layers):
            kernels.store(*block.project(hidden, inputs.rotation), out, pool, slots)
            read = self.heads_to_read(inputs, layer, out.query, heads)
            block.finish(hidden, kernels.paged_attention(out.query, pool, read, block.scale))
        return StepResult(hidden, room.query, room.key)


@dataclass(frozen=True)
class _Source:
    runner: FusedRunner
    block: Block
    stream: Tensor
    given: int

    def residual(self) -> Tensor:
        return self.stream

    def hidden(self) -> Tensor:
        return self.block.attention_norm(self.stream)

    def project(self, hidden: Tensor) -> tuple[Tensor, Tensor]:
        shape, block = self.runner.shape, self.block
        heads = block.qkv(hidden).view(len(hidden), -1, shape.head_dim)
        query, key, _ = heads.split([shape.query_heads, shape.kv_heads, shape.kv_heads], dim=1)
        if not block.head_norms:
            return query, key
        norm, (query_weight, key_weight) = self.runner.kernels.rms_norm, block.head_norms
        return norm(query, query_weight, block.epsilon), norm(key, key_weight, block.epsilon)

    def output_weight(self) -> Tensor:
        return self.block.out.matrix().to(self.runner.dtype)

    def rotation(self, positions: Tensor, dtype: torch.dtype | None = None) -> Rotation:
        rotary = self.runner.decoder.rotary
        return rotary(positions, torch.full_like(positions, self.given), dtype or self.runner.dtype) if rotary else ()
