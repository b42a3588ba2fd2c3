"""Sparse reading in a step. The kernels are handed a shorter block table for each token that skips, and no more.

How many blocks a token reads is known ahead, and only their numbers are filled in at each layer. The token's own block
comes last, so it alone is partial. `read` is called for one token at a time: nothing that it is shown, not even a
shape, depends on the batch or on the other tokens of the step.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kvc.cache.batch import Feed, Step
from kvc.cache.tables import SequenceCache
from kvc.errors import KVCError
from kvc.kernels.heads import PagedHeads, ShortTables
from kvc.kernels.interface import Kernels
from kvc.kernels.transfer import upload
from kvc.methods.reading import ReadView, checked, naming
from kvc.methods.summaries import ReadPlan, Summaries
from kvc.shape import BLOCK_SIZE


class _Token:
    """One that skips blocks in some layer. Small tensor operations are much of its time, so they span all layers."""

    def __init__(self, plan: ReadPlan, position: int, row: int, readers: slice, first_pick: int, step: Step) -> None:
        """`row` and `readers` are its places in the step, and its short tables will begin at `first_pick`."""
        self.position, self.row, self.first_pick, heads = position, row, first_pick, step.heads
        earlier = plan.summarized(position)  # [layers, heads]: the blocks before its own
        self.skips: list[bool] = [*map(bool, np.any(plan.skipped(position), axis=1))]
        self._most = plan.most_blocks.tolist()
        self._blocks, self._is_ragged = earlier.max(1).tolist(), (earlier.min(1) < earlier.max(1)).tolist()
        self._own = upload(earlier, heads.table.device).unbind()
        self._starts = heads.starts[:, readers].unbind()

    def pick(self, member: _Member, place: int, query: Tensor, scale: float, table: Tensor) -> None:
        """Fills in its short tables."""
        own, blocks = self._own[place], self._blocks[place]
        heads, layer = member.cache.heads, member.plan.layer(place)
        padding = torch.arange(blocks, device=own.device) >= own[:, None] if self._is_ragged[place] else None
        queries = query[self.row].view(heads, -1, query.shape[2])
        queries = queries.clone() if member.plan.method.runs_outside_code else queries
        view = ReadView(layer, self.position, queries, blocks, scale, member.places[place], padding, member.kernels)
        with naming(member.hook, layer):
            scores = member.plan.method.read(view)
        scores = checked(scores, member.hook, layer, (heads, blocks), "cache heads, blocks")
        tables = ShortTables(table, self._starts[place], own, self.first_pick, self._most[place])
        member.kernels.pick_blocks(scores.to(own.device, torch.float32), tables, member.has_nan[place])


class _Member:
    """A sequence of the batch whose method reads."""

    def __init__(self, summaries: Summaries, cache: SequenceCache, feed: Feed, kernels: Kernels) -> None:
        self.summaries, self.plan, self.cache, self.kernels = summaries, summaries.plan, cache, kernels
        self.hook, end = f"{type(self.plan.method).__name__}.read", feed.position + len(feed.token_ids)
        self._full_before, self._full_after = self.plan.summarized(feed.position), self.plan.summarized(end)
        self.fills = [bool(layer.any()) for layer in self._full_after > self._full_before]
        self.tokens: list[_Token] = []
        self.nan_layers = torch.zeros(len(self.fills), dtype=torch.bool, device=cache.pool.device)
        self.has_nan = self.nan_layers.unbind()
        self.error: Exception | None = None
        summaries.grow(end)
        self.places = summaries.places(cache.heads)

    def at_layer(self, place: int, query: Tensor, scale: float, table: Tensor) -> None:
        if self.fills[place]:
            self.summaries.write(self.cache, place, self._full_before[place], self._full_after[place])
        for token in self.tokens:
            if token.skips[place]:
                token.pick(self, place, query, scale, table)


class Skipping:
    """`step` is the one to run. Its `hook` must precede the attention of each layer that methods see."""

    def __init__(
        self,
        summaries: Sequence[Summaries | None],
        caches: Sequence[SequenceCache],
        feeds: Sequence[Feed],
        step: Step,
        kernels: Kernels,
    ) -> None:
        """The first three lie beside the batch's sequences."""
        heads, self.step = step.heads, step
        self._members: dict[int, _Member] = {}
        starts, lengths = np.zeros((2, *heads.starts.shape), dtype=np.int64)  # of the readers that skip
        row, reader, table_size = 0, 0, len(heads.table)
        for index, (own, cache, feed) in enumerate(zip(summaries, caches, feeds, strict=True)):
            if own:
                member = self._members[index] = _Member(own, cache, feed, kernels)
                for offset, position in enumerate(range(feed.position, feed.position + len(feed.token_ids))):
                    skipped, most = own.plan.skipped(position), own.plan.most_blocks[:, None]
                    if not (skips := skipped.any(1)).any():
                        continue
                    readers = slice(reader + offset * cache.heads, reader + (offset + 1) * cache.heads)
                    member.tokens.append(_Token(own.plan, position, row + offset, readers, table_size, step))
                    starts[skips, readers] = (table_size + most * np.arange(cache.heads))[skips]
                    lengths[skips, readers] = (position + 1 - own.plan.evicted - skipped * BLOCK_SIZE)[skips]
                    table_size += int(most[skips].max()) * cache.heads
            row, reader = row + len(feed.token_ids), reader + len(feed.token_ids) * cache.heads
        self._longest = np.where(lengths, lengths, heads.longest).max(1).tolist()
        if table_size > len(heads.table):
            self.step = replace(step, heads=_shortened(heads, starts, lengths, table_size))

    @property
    def hook(self) -> Callable[[int, Tensor, float, PagedHeads], PagedHeads] | None:
        """None if no token skips and no block fills, so that a graph can run the step."""
        return self._at_layer if any(m.tokens or any(m.fills) for m in self._members.values()) else None

    def _at_layer(self, place: int, query: Tensor, scale: float, heads: PagedHeads) -> PagedHeads:
        """Once the layer's keys are stored. A sequence whose method has failed reads any blocks, to no purpose."""
        for member in self._members.values():
            try:
                if not member.error:
                    member.at_layer(place, query, scale, heads.table)
            except KVCError as error:
                member.error = error
        return replace(heads, longest=self._longest[place])

    def errors(self) -> dict[int, Exception]:
        """By sequence, after the last layer. It waits for the device once, if any token has skipped."""
        scored = [member for member in self._members.values() if member.tokens]
        found = torch.stack([member.nan_layers for member in scored]).tolist() if scored else []
        for member, has_nan in zip(scored, found, strict=True):
            if any(has_nan):
                layer, remedy = member.plan.layer(has_nan.index(True)), "or try a wider precision"
                member.error = KVCError(f"{member.hook} gave NaN in layer {layer}. Mend it or its summaries, {remedy}.")
        return {index: member.error for index, member in self._members.items() if member.error}


def _shortened(heads: PagedHeads, starts: np.ndarray, lengths: np.ndarray, table_size: int) -> PagedHeads:
    """With room for the short tables after the batch's own. A length of 0 leaves a reader as it is."""
    own_starts, own_lengths = upload(np.stack([starts, lengths]), heads.table.device)
    return replace(
        heads,
        table=torch.nn.functional.pad(heads.table, (0, table_size - len(heads.table))),
        starts=torch.where(own_lengths > 0, own_starts, heads.starts),
        lengths=torch.where(own_lengths > 0, own_lengths.int(), heads.lengths),
    )
