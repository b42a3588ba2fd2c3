"""What a method and its budget come to, for a prompt of a given length."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from kvc.errors import KVCError, require_int
from kvc.kernels.narrow import NarrowForm
from kvc.methods.base import Method, Triggers
from kvc.methods.kvcompress import KVCompress
from kvc.methods.prompt import ChatFrame
from kvc.methods.reading import Summary
from kvc.shape import BLOCK_SIZE, ModelShape, blocks_for


@dataclass(frozen=True, eq=False)
class Compression:
    method: Method
    budget: int  # in entries, narrow or wide
    keeps_all: bool  # it only narrows or rewrites, and so needs no ranking
    form: NarrowForm | None
    only_selects: bool = False  # it neither rewrites nor compresses again, as in a draft's cache
    read_blocks: tuple[int, ...] = ()  # by seen layer: the most that a head reads, or 0 for all; empty if none skips

    @classmethod
    def of(
        cls, method: Method | None, length: int, longest: int, shape: ModelShape, itemsize: int = 2
    ) -> Compression | None:
        """For a prompt that may grow to `longest` tokens. None leaves its cache as it is."""
        if method is None:
            return None
        budget, form = method.entries(length, shape.head_dim), method.narrow_form(shape.head_dim, itemsize)
        candidates = longest if method.triggers() else length
        read_blocks = _read_blocks(method, budget, longest, shape)
        evicts = not method.only_reads
        if budget and evicts and not (budget >= candidates if form else method.fits(candidates, budget)):
            return cls(method, budget, False, form, read_blocks=read_blocks)
        if form or method.rewrites_whole_prompts or read_blocks:
            return cls(method, candidates, True, form, read_blocks=read_blocks)
        return None

    @property
    def reads(self) -> bool:
        """Whether its steps may skip blocks."""
        return bool(self.read_blocks) and not self.only_selects

    @cached_property
    def summaries(self) -> dict[str, Summary]:
        found = self.method.summaries()
        if not isinstance(found, dict) or not all(map(callable, found.values())):
            raise KVCError(f"{type(self.method).__name__}.summaries must give a dict of functions, by their names.")
        return found

    def summary_blocks(self, shape: ModelShape, head_blocks: int) -> int:
        """A bound, for heads of so many blocks on average."""
        if not self.reads:
            return 0
        pairs, heads = (len(self.summaries) + 1) // 2, shape.cache_heads(self.method.layout)
        if self.keeps_all:
            return pairs * heads * sum(map(bool, self.read_blocks)) * blocks_for(head_blocks)
        return pairs * heads * shape.seen.layers * (blocks_for(head_blocks) + 1)

    @property
    def triggers(self) -> Triggers | None:
        return None if self.only_selects else self.method.triggers()

    @property
    def evicts_blocks(self) -> bool:
        """Whether score, `allocate` and compact come to KV-Compress's eviction of blocks, which is done in place."""
        method, triggers = self.method, self.triggers
        is_paper_rule = type(method).allocate is KVCompress.allocate and not method.defines("rescore")
        return bool(triggers and triggers.power and is_paper_rule and not self.form)

    @property
    def can_recut(self) -> bool:
        """Whether the method can score the entries that it holds, and so compress a second time."""
        return not self.only_selects and bool(self.triggers or self.method.defines("rescore"))

    @property
    def rewrites(self) -> bool:
        if self.only_selects:
            return False
        return self.method.rewrites_whole_prompts if self.keeps_all else self.method.defines("rewrite")

    @property
    def needs_scores(self) -> bool:
        return self.rewrites or self.carries or not self.keeps_all

    @property
    def carries(self) -> bool:
        return self.can_recut and self.method.defines("carry_over")

    def first_round(self, length: int) -> int:
        """The position from which its trigger counts, after a prompt of this length."""
        waits = self.triggers and self.triggers.once_full and not self.form
        return max(length, self.budget) if waits else length

    def draft_lengths(self, most: int) -> tuple[int, ...]:
        if self.keeps_all or most < 1:
            return ()
        return tuple(min(length, most) for length in self.method.draft_lengths())

    def head_blocks(self, shape: ModelShape) -> int:
        """A bound on a head's mean blocks, right after a compression. It holds for a pool of any precision."""
        mean = self.method.mean_entries(shape.seen, self.budget)
        return blocks_for(mean) if self.form is None else self.form.at_16_bits.blocks(mean) + (mean > self.budget)

    @property
    def blocks_gained(self) -> int | None:
        """The most that a head gains between two compressions, if that has a bound."""
        interval = self.triggers.interval if self.triggers else None
        return blocks_for(interval) if interval else None

    def replay_length(self, length: int, chat: ChatFrame, shape: ModelShape) -> int:
        """The most tokens that it replays after the prompt. A model with learned positions must have them all."""
        fed = self.method.replay_length(length, chat) if self.needs_scores else 0
        if shape.learned_positions and length + fed > shape.max_positions:
            raise KVCError(
                f"{type(self.method).__name__} replays {fed:,} tokens after a prompt of {length:,}, and this model has "
                f"only {shape.max_positions:,} learned positions. Lower max_prompt_tokens, or leave that method out."
            )
        return fed


def _read_blocks(method: Method, budget: int | None, longest: int, shape: ModelShape) -> tuple[int, ...]:
    if not method.defines("read"):
        return ()
    blocks = []
    for layer in (layer for layer, (part, _) in enumerate(shape.places) if part == 0):
        if (entries := method.read_budget(layer, budget or shape.context)) is not None:
            require_int(f"{type(method).__name__}.read_budget of layer {layer}", entries, 1)
        blocks.append(blocks_for(entries or 0))
    return tuple(blocks) if any(0 < count * BLOCK_SIZE < longest for count in blocks) else ()
