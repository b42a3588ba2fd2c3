"""The two forward passes: the prefill of one prompt, and a step of a batch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kvc.cache.batch import Feed
from kvc.cache.pool import BlockPool
from kvc.cache.tables import SequenceCache
from kvc.kernels.heads import PagedHeads, Projections
from kvc.kernels.interface import Kernels
from kvc.kernels.statistics import AttentionSum
from kvc.model.families import Decoder, Rotation
from kvc.shape import ENTRIES_AT_ONCE, ModelShape, runs

CHUNK_TOKENS = 1024  # a prefill's products and norms see this many tokens at once


@dataclass(frozen=True)
class StepInputs:
    """All that the layers of a step read."""

    hidden: Tensor  # [tokens, hidden]: the embeddings, which the layers change in place
    rotation: Rotation
    slots: Tensor  # [layers, tokens, KV heads, copies]
    heads: PagedHeads


@dataclass(frozen=True)
class StepResult:
    """It holds until the next step."""

    hidden: Tensor  # [tokens, hidden]
    queries: Tensor  # [layers, tokens, query heads, head_dim] if they were recorded, and else the last layer's alone
    keys: Tensor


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
        shape, length = self.shape, len(token_ids)
        hidden, rotation = self.embed([Feed(token_ids, 0, given=given)])
        sums = hidden.new_empty(len(wanted), shape.layers, shape.query_heads, length, dtype=torch.float32)
        whole, chunks = self.projections(hidden), runs(length, 1, CHUNK_TOKENS)
        layer_runs = runs(shape.layers, length * shape.kv_heads, ENTRIES_AT_ONCE // 4)
        all_slots = (slots for run in layer_runs for slots in cache.prompt_slots(run, length)[..., None])
        for layer, (block, slots) in enumerate(zip(self.decoder.blocks, all_slots, strict=True)):
            for chunk in chunks:
                qkv, transform = block.project(hidden[chunk], tuple(part[chunk] for part in rotation))
                self.kernels.store(qkv, transform, Projections(*(x[chunk] for x in whole)), cache.pool, slots[chunk])
            last = layer == shape.layers - 1  # nothing reads that layer's other tokens
            attended, sums[:, layer] = self.kernels.prefill(*whole, block.scale, wanted, last)
            hidden = hidden[-1:] if last else hidden
            for chunk in chunks[:1] if last else chunks:
                block.finish(hidden[chunk], attended[chunk])
            del attended
        return self.logits(hidden)[0], dict(zip(wanted, sums, strict=True))

    def embed(self, feeds: Sequence[Feed]) -> tuple[Tensor, Rotation]:
        """As in transformers, given tokens count as fed together, and generated ones as fed one by one."""
        token_ids = [token for feed in feeds for token in feed.token_ids]
        positions = [feed.position + i for feed in feeds for i in range(len(feed.token_ids))]
        lengths = [max(feed.given, feed.position + i + 1) for feed in feeds for i in range(len(feed.token_ids))]
        return self.decoder.embed(torch.tensor([token_ids, positions, lengths], dtype=torch.int64, device="cpu"))

    def projections(self, hidden: Tensor, *layers: int) -> Projections:
        """Room for the queries and keys of so many layers, and for one layer's values."""
        shape, tokens = self.shape, len(hidden)
        return Projections(
            hidden.new_empty(*layers, tokens, shape.query_heads, shape.head_dim),
            hidden.new_empty(*layers, tokens, shape.kv_heads, shape.head_dim),
            hidden.new_empty(tokens, shape.kv_heads, shape.head_dim),
        )

    def step(self, inputs: StepInputs, pool: BlockPool, room: Projections) -> StepResult:
        """The layers of a step, and what a CUDA graph covers: nothing here reads from the host or waits for it."""
        hidden, heads, kernels = inputs.hidden, inputs.heads, self.kernels
        if kernels.takes_work_lists:
            heads = replace(heads, work=kernels.list_work(heads))
        outs = [Projections(query, key, room.value) for query, key in zip(room.query, room.key, strict=True)]
        layers = zip(self.decoder.blocks, inputs.slots, heads.by_layer(), strict=True)
        for layer, (block, slots, layer_heads) in enumerate(layers):
            out = outs[layer % len(outs)]
            kernels.store(*block.project(hidden, inputs.rotation), out, pool, slots)
            block.finish(hidden, kernels.paged_attention(out.query, pool, layer_heads, block.scale))
        return StepResult(hidden, room.query, room.key)
