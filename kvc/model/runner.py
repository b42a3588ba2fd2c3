"""The two forward passes: the prefill of one prompt, and a step of a batch."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from kvc.cache.batch import Feed, Step
from kvc.cache.pool import BlockPool
from kvc.cache.tables import SequenceCache
from kvc.kernels.interface import Kernels
from kvc.methods.statistics import AttentionSum
from kvc.model.families import Block, Decoder, Rotation
from kvc.shape import ModelShape

CHUNK_TOKENS = 1024  # a prefill's products and norms see this many tokens at once


@dataclass(frozen=True)
class StepResult:
    hidden: Tensor  # [tokens, hidden]
    queries: Tensor | None  # [layers, recorded tokens, query heads, head_dim]
    keys: Tensor | None


class ModelRunner:
    def __init__(self, decoder: Decoder, shape: ModelShape, kernels: Kernels) -> None:
        self.decoder, self.shape, self.kernels = decoder, shape, kernels

    def logits(self, hidden: Tensor) -> Tensor:
        return self.decoder.head(hidden)

    def prefill(
        self, token_ids: Sequence[int], cache: SequenceCache, wanted: Sequence[AttentionSum], given: int
    ) -> tuple[Tensor, dict[AttentionSum, Tensor]]:
        """Fills `cache`. Returns the last token's logits, and each statistic as [layers, query heads, length].

        The first `given` tokens are the prompt; any others were generated before a preemption.
        """
        shape, pool, length = self.shape, cache.pool, len(token_ids)
        hidden, rotation = self._embed(token_ids, range(length), [given] * length)
        sums = hidden.new_empty(len(wanted), shape.layers, shape.query_heads, length, dtype=torch.float32)
        rows = torch.arange(length * shape.kv_heads, device=pool.device)
        for layer, block in enumerate(self.decoder.blocks):
            query, key, value = self._project_in_chunks(block, hidden, rotation)
            self.kernels.copy_rows(
                key.flatten(0, 1), value.flatten(0, 1), rows, pool, cache.prompt_slots(layer, length)
            )
            last = layer == shape.layers - 1  # nothing reads that layer's other tokens
            attended, sums[:, layer] = self.kernels.prefill(query, key, value, block.scale, wanted, last)
            del query, key, value
            hidden = hidden[-1:] if last else hidden
            for start in range(0, len(hidden), CHUNK_TOKENS):
                block.finish(hidden[start : start + CHUNK_TOKENS], attended[start : start + CHUNK_TOKENS])
            del attended
        return self.logits(hidden)[0], dict(zip(wanted, sums, strict=True))

    def step(self, feeds: Sequence[Feed], step: Step, pool: BlockPool, recorded: Sequence[int]) -> StepResult:
        """Runs the fed tokens, and keeps the queries and keys of those in `recorded`."""
        token_ids = [token for feed in feeds for token in feed.token_ids]
        positions = [feed.position + i for feed in feeds for i in range(len(feed.token_ids))]
        given = [feed.given for feed in feeds for _ in feed.token_ids]
        hidden, rotation = self._embed(token_ids, positions, given)
        kept = torch.tensor(recorded, dtype=torch.int64, device=pool.device)
        queries, keys = [], []
        for block, slots, heads in zip(self.decoder.blocks, step.slots, step.heads, strict=True):
            query, key, value = block.project(hidden, rotation)
            self.kernels.copy_rows(key.flatten(0, 1), value.flatten(0, 1), step.kv_rows, pool, slots)
            block.finish(hidden, self.kernels.paged_attention(query, pool, heads, block.scale))
            if recorded:
                queries.append(query[kept])
                keys.append(key[kept])
        return StepResult(hidden, *((torch.stack(queries), torch.stack(keys)) if recorded else (None, None)))

    def _embed(
        self, token_ids: Sequence[int], positions: Sequence[int], given: Sequence[int]
    ) -> tuple[Tensor, Rotation]:
        """As in transformers, given tokens count as fed together, and generated ones as fed one by one."""
        ids, places, lengths = torch.tensor([token_ids, positions, given], dtype=torch.int64, device="cpu")
        return self.decoder.embed(ids, places, torch.maximum(lengths, places + 1))

    def _project_in_chunks(self, block: Block, hidden: Tensor, rotation: Rotation) -> Sequence[Tensor]:
        if len(hidden) <= CHUNK_TOKENS:
            return block.project(hidden, rotation)
        heads = self.shape.query_heads, self.shape.kv_heads, self.shape.kv_heads
        wholes = [hidden.new_empty(len(hidden), count, self.shape.head_dim) for count in heads]
        for start in range(0, len(hidden), CHUNK_TOKENS):
            chunk = slice(start, start + CHUNK_TOKENS)
            parts = block.project(hidden[chunk], tuple(part[chunk] for part in rotation))
            for whole, part in zip(wholes, parts, strict=True):
                whole[chunk] = part
        return wholes
