"""Sparse reading in a step. The kernels are handed a shorter block table for each token that skips, and no more.

How many blocks a token reads is known ahead, and only their numbers are filled in at each layer. The token's own block
comes last, so it alone is partial. `read` is called for one token at a time: nothing that it is shown, not even a
shape, depends on the batch or on the other tokens of the step.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from kvc.cache.batch import Feed, Step
from kvc.cache.tables import SequenceCache
from kvc.errors import KVCError
from kvc.kernels.heads import PagedHeads
from kvc.kernels.transfer import upload
from kvc.methods.reading import ReadView, checked, naming
from kvc.methods.summaries import Summaries
from kvc.shape import BLOCK_SIZE


@dataclass(frozen=True)
class _Token:
    """One that skips blocks in some layer."""

    position: int
    row: int  # among the step's tokens
    readers: slice
    first_pick: int  # where its short tables begin in the step's table; every layer uses the same room
    skips: np.ndarray  # [layers]
    earlier: np.ndarray  # [layers, heads]: the blocks before its own


class _Member:
    """A sequence of the batch whose method reads."""

    def __init__(self, summaries: Summaries, cache: SequenceCache, feed: Feed) -> None:
        self.summaries, self.plan, self.cache = summaries, summaries.plan, cache
        self.hook, end = f"{type(self.plan.method).__name__}.read", feed.position + len(feed.token_ids)
        self.full_before, self.full_after = self.plan.summarized(feed.position), self.plan.summarized(end)
        self.fills = (self.full_after > self.full_before).any(1)
        self.tokens: list[_Token] = []
        self.best: list[tuple[int, Tensor]] = []  # a layer, and its heads' best scores, among which any NaN is
        self.error: Exception | None = None
        summaries.grow(end)
        self._summary_table = summaries.block_table(cache.heads)

    def at_layer(self, place: int, query: Tensor, scale: float, dense_starts: Tensor, table: Tensor) -> None:
        if self.fills[place]:
            self.summaries.write(self.cache, place, self.full_before[place], self.full_after[place])
        for token in self.tokens:
            if token.skips[place]:
                picks = self._picks(token, place, query[token.row], scale).add_(dense_starts[token.readers, None])
                table[token.first_pick : token.first_pick + picks.numel()] = table.index_select(0, picks.flatten())

    def _picks(self, token: _Token, place: int, query: Tensor, scale: float) -> Tensor:
        """[heads, blocks to read], as indices into each head. Past its own block, a short head's are not read."""
        plan, heads, earlier = self.plan, self.cache.heads, token.earlier[place]
        layer, blocks = plan.layer(place), int(earlier.max())
        shown, padding = self.summaries.read(self._summary_table[place], blocks), None
        own = upload(earlier[:, None], query.device)
        if earlier.min() < blocks:
            padding = torch.arange(blocks, device=query.device) >= own
            shown = {name: summary.masked_fill_(padding[..., None], 0) for name, summary in shown.items()}
        view = ReadView(layer, token.position, query.unflatten(0, (heads, -1)).clone(), shown, blocks, scale)
        with naming(self.hook, layer):
            scores = plan.method.read(view)
        scores = checked(scores, self.hook, layer, (heads, blocks), "cache heads, blocks")
        scores = scores.to(query.device, torch.float32)
        if padding is not None:
            scores = scores.clamp(min=torch.finfo(torch.float32).min).masked_fill_(padding, -torch.inf)
        best, picks = scores.topk(max(int(plan.most_blocks[place]) - 1, 1))
        self.best.append((layer, best[:, 0]))
        if padding is not None:
            picks = picks.minimum(own)
        return torch.cat([picks[:, : plan.most_blocks[place] - 1], own], 1)


class Skipping:
    """`step` is the one to run. Its `hook` must precede the attention of each layer that methods see."""

    def __init__(
        self, summaries: Sequence[Summaries | None], caches: Sequence[SequenceCache], feeds: Sequence[Feed], step: Step
    ) -> None:
        """The first three lie beside the batch's sequences."""
        heads, self.step = step.heads, step
        self._members: dict[int, _Member] = {}
        self._dense_starts = heads.starts
        starts, lengths = np.zeros((2, *heads.starts.shape), dtype=np.int64)  # of the readers that skip
        row, reader, table_size = 0, 0, len(heads.table)
        for index, (own, cache, feed) in enumerate(zip(summaries, caches, feeds, strict=True)):
            if own:
                member = self._members[index] = _Member(own, cache, feed)
                for offset, position in enumerate(range(feed.position, feed.position + len(feed.token_ids))):
                    skipped, most = own.plan.skipped(position), own.plan.most_blocks[:, None]
                    if not (skips := skipped.any(1)).any():
                        continue
                    readers = slice(reader + offset * cache.heads, reader + (offset + 1) * cache.heads)
                    earlier = own.plan.summarized(position)
                    member.tokens.append(_Token(position, row + offset, readers, table_size, skips, earlier))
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
        return self._at_layer if any(m.tokens or m.fills.any() for m in self._members.values()) else None

    def _at_layer(self, place: int, query: Tensor, scale: float, heads: PagedHeads) -> PagedHeads:
        """Once the layer's keys are stored. A sequence whose method has failed reads any blocks, to no purpose."""
        for member in self._members.values():
            try:
                if not member.error:
                    member.at_layer(place, query, scale, self._dense_starts[place], heads.table)
            except KVCError as error:
                member.error = error
        return replace(heads, longest=self._longest[place])

    def errors(self) -> dict[int, Exception]:
        """By sequence, after the last layer. It waits for the device once, if any token has skipped."""
        scored = [member for member in self._members.values() if member.best]
        flags = [torch.stack([best for _, best in member.best]).isnan().any(1) for member in scored]
        has_nan = iter(torch.cat(flags).tolist() if flags else ())
        for member in scored:
            if layers := [layer for layer, _ in member.best if next(has_nan)]:
                text = (
                    f"{member.hook} gave NaN in layer {layers[0]}. Mend it or its summaries, or try a wider precision."
                )
                member.error = KVCError(text)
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
