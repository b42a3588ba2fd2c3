"""The attention of decoding steps on Mistral-7B's heads, with Quest or with every block read. It needs no weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

import kvc
from kvc.cache.batch import CacheBatch, Feed, Step
from kvc.cache.pool import BlockPool
from kvc.cache.tables import SequenceCache
from kvc.methods.compression import Compression
from kvc.methods.skipping import Skipping
from kvc.methods.summaries import ReadPlan, Summaries
from kvc_baselines import Quest

SHAPE = kvc.ModelShape(32, 32, 8, 128, 32768, 4096, 14336, 32768)
LENGTH, BUDGET = 8000, 512
STEPS = 16  # a block fills in one of them, and is summarised


class Attending:
    """One sequence with random keys. A step is the engine's, without the model's products."""

    def __init__(self, dtype: torch.dtype, device: torch.device, shape: kvc.ModelShape = SHAPE) -> None:
        self.shape, self.position, longest = shape, LENGTH, LENGTH + STEPS + 1
        self.kernels = kvc.choose_kernels("auto", device, dtype, shape.head_dim)[0]
        self.pool = BlockPool(shape.blocks(longest + longest // 8), shape.head_dim, dtype, device)
        random = torch.randn(1 << 16, shape.head_dim, device=device).to(dtype)
        for part in (*self.pool.keys.split(len(random)), *self.pool.values.split(len(random))):
            part.copy_(random[: len(part)])
        lengths = np.full((shape.layers, shape.kv_heads), LENGTH)
        self.cache = SequenceCache.of(self.pool, lengths, lengths + STEPS + 1)
        self.batch = CacheBatch([self.cache], shape)
        self.queries = torch.randn(shape.layers, 1, shape.query_heads, shape.head_dim, device=device).to(dtype)
        self.summaries: Summaries | None = None

    def use_quest(self) -> None:
        """With its defaults, so the first two layers are dense."""
        compression = Compression.of(Quest(cache_size=BUDGET), LENGTH, self.shape.context, self.shape)
        assert compression is not None
        plan = ReadPlan.of(compression, LENGTH - self.cache.host_lengths(), self.shape)
        assert plan is not None
        self.summaries = Summaries.of(plan, self.cache, LENGTH).going_on(True, STEPS + 1)

    def step(self, timed: Callable[[Callable[[], Any]], float]) -> float:
        feeds = [Feed([0], self.position)]
        step = self.batch.append(feeds, self.batch.demand(feeds))
        self.position += 1
        return timed(lambda: self._attend(feeds, step))

    def _attend(self, feeds: list[Feed], step: Step) -> None:
        skipping = Skipping([self.summaries], [self.cache], feeds, step, self.kernels) if self.summaries else None
        heads, scale = (skipping.step if skipping else step).heads, self.shape.head_dim**-0.5
        pick = skipping.hook if skipping else None
        if self.kernels.takes_work_lists:
            heads = replace(heads, work=self.kernels.list_work(heads))
        for place, (query, own) in enumerate(zip(self.queries, heads.by_layer(), strict=True)):
            self.kernels.paged_attention(query, self.pool, pick(place, query, scale, own) if pick else own, scale)
        for error in skipping.errors().values() if skipping else ():
            raise error


@torch.inference_mode()
def seconds_a_step(dtype: str, device: str, sparse: bool, timed: Callable[[Callable[[], Any]], float]) -> float:
    attending = Attending(getattr(torch, dtype), torch.device(device))
    if sparse:
        attending.use_quest()
    attending.step(timed)  # warms up
    return sum(attending.step(timed) for _ in range(STEPS)) / STEPS
