"""The forward passes, as the scheduler sees them: a prefill, a replay on top of one, and a step of a batch.

`fused.py` runs them on our own blocks, and `stock.py` on transformers' layers.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from kvc.cache.batch import Feed
from kvc.cache.pool import BlockPool
from kvc.cache.tables import SequenceCache
from kvc.kernels.heads import AttentionRule, PagedHeads, Projections
from kvc.kernels.interface import Kernels
from kvc.kernels.statistics import AttentionSum
from kvc.shape import ENTRIES_AT_ONCE, ModelShape, runs

CHUNK_TOKENS = 1024  # a fused prefill's products and norms see this many tokens at once
Rotation = tuple[Tensor, ...]  # (cos, sin), or nothing
Observer = Callable[[int, Projections, Any], Any]  # from a layer, its projections, and a kvc.methods.layer.Source
Pause = Callable[[int], None]  # is called at each layer of a prefill, and may run steps of other sequences
Picker = Callable[[int, Tensor, float, PagedHeads], PagedHeads]  # from a seen layer's place, queries and scale


@dataclass(frozen=True)
class StepInputs:
    """All that the layers of a step read."""

    hidden: Tensor  # [tokens, ...]: what `embed` gave, which the layers may change in place
    rotation: Rotation
    parts: Sequence[tuple[Tensor, PagedHeads]]  # beside shape.parts: slots [layers, tokens, KV heads, copies], heads
    pick: Picker | None = None  # says what the layer reads, if the step skips blocks


@dataclass(frozen=True)
class StepResult:
    """It holds until the next step."""

    hidden: Tensor  # [tokens, hidden]
    queries: Tensor  # [seen layers, tokens, query heads, head_dim] if they were recorded, and else the last's alone
    keys: Tensor


class ModelRunner(ABC):
    softmaxes: list[tuple[float, AttentionRule]]  # each layer's scale and rule

    def __init__(
        self, config: Any, shape: ModelShape, kernels: Kernels, device: torch.device, dtype: torch.dtype
    ) -> None:
        self.config, self.shape, self.kernels, self.device, self.dtype = config, shape, kernels, device, dtype

    @abstractmethod
    def logits(self, hidden: Tensor) -> Tensor: ...

    @abstractmethod
    def embed(self, feeds: Sequence[Feed]) -> tuple[Tensor, Rotation]: ...

    @abstractmethod
    def step(self, inputs: StepInputs, pool: BlockPool, room: Projections) -> StepResult: ...

    @abstractmethod
    def run_prompt(self, prompt: PromptPass) -> Tensor | None:
        """The last token's hidden state, [1, hidden], unless the pass ends early."""

    def recover(self) -> None:  # noqa: B027 - our own blocks keep no state
        """Undoes whatever a pass that was cut short at any point has left on the model."""

    def prefill(
        self,
        feed: Feed,
        caches: Sequence[SequenceCache],
        wanted: Sequence[AttentionSum],
        observe: Observer | None = None,
        pause: Pause | None = None,
    ) -> tuple[Tensor, dict[AttentionSum, Tensor]]:
        """Fills `caches`. Returns the last token's state, and each statistic as [seen layers, query heads, length]."""
        prompt = PromptPass(self, feed, caches, wanted, observe, pause)
        hidden = self.run_prompt(prompt)
        assert hidden is not None
        return hidden[0].clone(), dict(zip(wanted, prompt.sums, strict=True))

    def replay(self, feed: Feed, caches: Sequence[SequenceCache], observe: Observer) -> None:
        """Feeds tokens after a prefilled prompt, or alone if their position is 0, and stores none of them."""
        self.run_prompt(PromptPass(self, feed, caches, (), observe, stores=False))

    @property
    def seen_softmaxes(self) -> list[tuple[float, AttentionRule]]:
        return [softmax for softmax, (part, _) in zip(self.softmaxes, self.shape.places, strict=True) if part == 0]

    def token_table(self, feeds: Sequence[Feed]) -> Tensor:
        """A host tensor [3, tokens]: ids, positions, and the length that each token's sequence has for its RoPE.

        As in transformers, given tokens count as fed together, and generated ones as fed one by one.
        """
        token_ids = [token for feed in feeds for token in feed.token_ids]
        places = [(feed.position + i, feed.given) for feed in feeds for i in range(len(feed.token_ids))]
        lengths = [given if self.shape.rope_switch else max(given, position + 1) for position, given in places]
        return torch.tensor([token_ids, [position for position, _ in places], lengths], dtype=torch.int64, device="cpu")

    def projections(self, tokens: int, *layers: int) -> Projections:
        """Room for the queries and keys of so many layers, and for one layer's values."""
        shape = self.shape
        sizes = (*layers, tokens, shape.query_heads), (*layers, tokens, shape.kv_heads), (tokens, shape.kv_heads)
        return Projections(
            *(torch.empty(*size, shape.head_dim, dtype=self.dtype, device=self.device) for size in sizes)
        )

    def step_room(self, tokens: int, records_queries: bool) -> Projections:
        """Layers that methods do not see share a last, spare place."""
        return self.projections(tokens, self.shape.seen.layers + len(self.shape.parts) - 1 if records_queries else 1)

    def heads_to_read(self, inputs: StepInputs, layer: int, query: Tensor, heads: PagedHeads) -> PagedHeads:
        """Once the layer's keys are stored."""
        if inputs.pick is None:
            return heads
        part, place = self.shape.places[layer]
        return heads if part else inputs.pick(place, query, self.softmaxes[layer][0], heads)

    def step_layers(self, inputs: StepInputs, room: Projections) -> Iterator[tuple[Projections, Tensor, PagedHeads]]:
        """For each layer: room for its projections, its slots and its heads."""
        outs, by_part = (
            [Projections(query, key, room.value) for query, key in zip(room.query, room.key, strict=True)],
            [],
        )
        for slots, heads in inputs.parts:
            listed = replace(heads, work=self.kernels.list_work(heads)) if self.kernels.takes_work_lists else heads
            by_part.append(list(zip(slots, listed.by_layer(), strict=True)))
        for part, place in self.shape.places:
            yield outs[-1 if part else place % len(outs)], *by_part[part][place]


class PromptPass:
    """What happens at each layer's attention in a prefill, or in a replay, whose feed begins after position 0."""

    def __init__(
        self,
        runner: ModelRunner,
        feed: Feed,
        caches: Sequence[SequenceCache],
        wanted: Sequence[AttentionSum],
        observe: Observer | None,
        pause: Pause | None = None,
        stores: bool = True,
    ) -> None:
        self.stores = stores
        self.feeds: Sequence[Feed] = [feed]  # the same tokens, in runs of rising positions
        self.runner, self.feed, self.caches, self.wanted, self.observe = runner, feed, caches, wanted, observe
        self.pool, self.length, self.pause, shape = caches[0].pool, len(feed.token_ids), pause, runner.shape
        size = len(wanted), shape.seen.layers, shape.query_heads, self.length
        self.sums = torch.empty(size, dtype=torch.float32, device=runner.device)

    def slots(self) -> Iterator[Tensor]:
        """For each layer, [tokens, KV heads, 1]."""
        by_part = [self._slots_of(*pair) for pair in zip(self.runner.shape.parts, self.caches, strict=True)]
        return (next(by_part[part]) for part, _ in self.runner.shape.places)

    def attend(self, layer: int, whole: Projections, source: Any, last_only: bool) -> Tensor | None:
        """None once a replay has shown its last layer."""
        shape, (part, place) = self.runner.shape, self.runner.shape.places[layer]
        if before := self.feed.position:
            whole = self.after_prompt(layer, whole)
        if self.observe and part == 0:
            self.observe(layer, whole, source)
        if before and (part, place) == (0, shape.seen.layers - 1):
            return None
        scale, rule = self.runner.softmaxes[layer]
        attended, sums = self.runner.kernels.prefill(*whole, scale, () if part else self.wanted, last_only, rule)
        if part == 0 and self.wanted:
            self.sums[:, place] = sums
        return attended

    def after_prompt(self, layer: int, fed: Projections) -> Projections:
        """With the prompt's keys and values before the fed tokens'."""
        (part, place), before = self.runner.shape.places[layer], self.feed.position
        count = before - self.runner.shape.parts[part].dropped(before)
        [held] = self.caches[part].prompt_slots(slice(place, place + 1), count)
        keys, values = torch.cat([self.pool.keys[held], fed.key]), torch.cat([self.pool.values[held], fed.value])
        return Projections(fed.query, keys, values)

    def _slots_of(self, part: ModelShape, cache: SequenceCache) -> Iterator[Tensor]:
        unstored = part.dropped(self.length) if self.stores else self.length
        for run in runs(part.layers, self.length * part.kv_heads, ENTRIES_AT_ONCE // 4):
            slots = cache.prompt_slots(run, self.length - unstored)[..., None]
            yield from torch.nn.functional.pad(slots, (0, 0, 0, 0, unstored, 0), value=-1) if unstored else slots
