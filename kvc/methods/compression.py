"""What a method and its budget come to, for a prompt of a given length."""

from __future__ import annotations

import bisect
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from kvc.codecs.budgets import Prices
from kvc.codecs.coder import Coder
from kvc.errors import KVCError, require_int
from kvc.kernels.heads import Form
from kvc.methods.base import Method, Triggers
from kvc.methods.checks import checked_counts
from kvc.methods.kvcompress import KVCompress
from kvc.methods.prompt import ChatFrame
from kvc.methods.ranking import Ranking
from kvc.methods.reading import Summary
from kvc.methods.whole import KeepAll
from kvc.shape import BLOCK_SIZE, ModelShape, blocks_for


@dataclass(frozen=True, eq=False)
class Compression:
    method: Method
    budget: int  # in entries, narrow or wide
    keeps_all: bool  # it only narrows or rewrites, and so needs no ranking
    form: Form | None
    only_selects: bool = False  # it neither rewrites nor compresses again, as in a draft's cache
    read_blocks: tuple[int, ...] = ()  # by seen layer: the most that a head reads, or 0 for all; empty if none skips
    coder: Coder | None = None  # of a codec that offers no form, and whose bytes are therefore counted
    wide_budget: int | None = None  # C, whose bytes at 16 bits such a codec's entries must fit

    @classmethod
    def of(
        cls, method: Method | None, length: int, longest: int, shape: ModelShape, itemsize: int = 2
    ) -> Compression | None:
        """For a prompt that may grow to `longest` tokens. None leaves its cache as it is."""
        if method is None:
            return None
        form, coder = method.narrow_form(shape.head_dim, itemsize), _coder_of(method, shape)
        candidates, narrows = longest if method.triggers() else length, bool(form or coder)
        budget = cls.entries(method, length, candidates, shape)
        if method.is_tiered:  # its tiers need a ranking even where nothing is evicted
            unscored = isinstance(method, KeepAll) or length <= method.least_cache_size()
            return cls(method, min(budget or length, length), unscored, form, wide_budget=method.budget(length))
        read_blocks = _read_blocks(method, budget, longest, shape)
        evicts = not method.only_reads
        if budget and evicts and not (budget >= candidates if narrows else method.fits(candidates, budget)):
            return cls(method, budget, False, form, False, read_blocks, coder, method.budget(length))
        if narrows or method.rewrites_whole_prompts or read_blocks:
            return cls(method, candidates, True, form, False, read_blocks, coder)
        return None

    @staticmethod
    def entries(method: Method, length: int, most: int, shape: ModelShape) -> int | None:
        """What the budget buys each head. Under a codec it does not look past `most`."""
        budget, coder = method.entries(length, shape.head_dim), _coder_of(method, shape)
        if budget is None or coder is None or method.only_reads:
            return budget
        heads = shape.cache_heads(method.layout)
        try:
            bought = Prices(coder).most_entries(heads, _wide_bytes(budget, method, shape), most)
        except KVCError:  # `allocate` meets it again, and then only this cell fails
            return budget
        return max(bought, method.least_cache_size())

    def again(self, method: Method, length: int, shape: ModelShape) -> Compression:
        """The second compression of a context of that length, by the same method at another budget."""
        budget = self.entries(method, length, shape.context, shape) or shape.context
        return Compression(method, budget, False, self.form, coder=self.coder, wide_budget=method.budget(length))

    def allocate(self, ranking: Ranking, shape: ModelShape) -> Tensor:
        """[layers, cache heads]. Uneven heads may cost a codec more than even ones, and then get fewer entries."""
        method, ranking.form = self.method, self.form.at_16_bits if self.form else None

        def counts(budget: int) -> Tensor:
            return checked_counts(method, method.allocate(ranking, budget), ranking, shape)

        if method.is_tiered and self.budget >= ranking.length:
            return ranking.by_layer([ranking.length] * ranking.layers)
        if self.coder is None or self.wide_budget is None:
            return counts(self.budget)
        prices, allowed = Prices(self.coder, ranking.device), _wide_bytes(self.wide_budget, method, shape)
        Prices(self.coder).most_entries(ranking.heads, allowed, ranking.length)  # raises what `entries` put off

        def price(budget: int) -> int:
            return prices.of(counts(budget).numpy(force=True).clip(max(ranking.protected, 1), ranking.length))

        if price(self.budget) <= allowed:
            return counts(self.budget)
        budgets = range(method.least_cache_size(), self.budget + 1)
        fitting = bisect.bisect_right(budgets, allowed, key=price)
        if not fitting and price(budgets[0]) > _wide_bytes(blocks_for(self.wide_budget) * BLOCK_SIZE, method, shape):
            raise KVCError(
                f"Under {self.coder.name}, the fewest entries that {type(method).__name__} keeps take more bytes than "
                f"{self.wide_budget} entries of 16 bits. Raise the budget."
            )
        return counts(budgets[max(fitting - 1, 0)])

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
        return bool(triggers and triggers.power and is_paper_rule and not (self.form or self.coder))

    @property
    def can_recut(self) -> bool:
        """Whether the method can score the entries that it holds, and so compress a second time."""
        return not (self.only_selects or self.method.is_tiered) and bool(
            self.triggers or self.method.defines("rescore")
        )

    @property
    def rewrites(self) -> bool:
        if self.only_selects:
            return False
        return self.method.rewrites_whole_prompts if self.keeps_all else self.method.defines("rewrite")

    @property
    def needs_scores(self) -> bool:
        return self.rewrites or self.carries or self.method.is_tiered or not self.keeps_all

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
        if self.method.is_tiered and self.wide_budget:
            return blocks_for(self.wide_budget)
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


def _coder_of(method: Method, shape: ModelShape) -> Coder | None:
    return Coder.of(codec, shape) if (codec := method.stored_by) and not method.narrow_form(shape.head_dim) else None


def _wide_bytes(entries: int, method: Method, shape: ModelShape) -> int:
    """Of so many entries of 16 bits in every head."""
    return entries * shape.seen.blocks(1, method.layout) * shape.block_bytes(2) // BLOCK_SIZE
