"""The public method interface: score the prompt's entries, then say how many each head keeps."""

from __future__ import annotations

import math
from abc import ABC
from collections.abc import Hashable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from kvc.codecs.base import Codec
from kvc.codecs.tiered import Tiered, TierTuning
from kvc.errors import KVCError, require_int
from kvc.kernels.heads import Form
from kvc.kernels.narrow import NarrowForm
from kvc.kernels.statistics import AttentionSum
from kvc.methods.calibration import Calibration
from kvc.methods.held import Held
from kvc.methods.layer import LayerView
from kvc.methods.prompt import ChatFrame, Prompt
from kvc.methods.ranking import Ranking
from kvc.methods.reading import ReadView, Summary
from kvc.methods.sameness import same_key
from kvc.shape import BLOCK_SIZE, ModelShape, blocks_for

BUDGET_FIELDS = ("cache_size", "compression_rate", "evicted_share")
_SCORING_HOOKS = ("score", "score_layer", "score_for_budget")


def later_field(default: Any) -> Any:
    """A field that enters the key of stored results only where it is not at its default, so that older ones count."""
    return field(default=default, metadata={"later": True})


def is_shipped(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("kvc", "kvc_baselines")


@dataclass(frozen=True)
class Triggers:
    """When a sequence is compressed again while it decodes, and the power of A that its scores gain, or 0."""

    power: int = 0
    every: int = 0
    after_tokens: int = 0
    on_prefill: bool = False
    on_pressure: bool = False
    aligned: bool = False
    """`every` counts from the prompt's start: it fires after each step that feeds a multiple of it as a position."""
    once_full: bool = False
    """`every` counts from the step that fills the budget, unless entries are narrow: those need every trigger."""

    @property
    def interval(self) -> int | None:
        """The most tokens between two compressions, whatever else is in the batch."""
        return min(filter(None, (self.every, self.after_tokens)), default=None)


@dataclass(frozen=True, kw_only=True)
class Method(ABC):  # noqa: B024 - a subclass may define either of two methods
    """A method with its budget. Subclasses are frozen dataclasses, and define `score`, `score_layer` or `read`."""

    cache_size: int | None = None
    """C: the entries that a cache head keeps, on average."""
    compression_rate: float | None = None
    """In place of `cache_size`: C follows from the prompt's length. Rate 1 keeps everything."""
    evicted_share: float | None = None
    """In place of either: kvpress's `compression_ratio`. Share 0 keeps everything."""
    min_cache_size: int = 128
    """The least C that a rate gives."""
    layout: str = "grouped"
    """The cache heads are the KV heads ("grouped") or the query heads ("repeated")."""
    key_bits: int | None = later_field(None)
    """4 or 8 stores the kept keys that narrow. The budget then buys all that fit the bytes of its 16-bit entries."""
    value_bits: int | None = later_field(None)
    codec: Codec | None = later_field(None)  # noqa: RUF009 - it gives a field
    """Stores the kept entries. The budget then buys all whose tensors fit the bytes of its 16-bit entries."""

    def __post_init__(self) -> None:
        name = type(self).__name__
        for hidden in {"protected", "statistics", "triggers", "fits", "budget"} & {f.name for f in fields(self)}:
            raise KVCError(f"{name}'s field {hidden} hides the hook of that name. Rename the field.")
        if not any(map(self.defines, (*_SCORING_HOOKS, "read"))):
            raise TypeError(f"{name} defines neither score nor score_layer, nor read.")
        if sum(getattr(self, budget) is not None for budget in BUDGET_FIELDS) != 1:
            raise KVCError(f"{name} needs exactly one of cache_size, compression_rate and evicted_share.")
        self._check_storage()
        if self.defines("read"):
            self._require_still_blocks()
        if self.compression_rate is not None and not 1 <= self.compression_rate < math.inf:
            raise KVCError(f"compression_rate must be at least 1, not {self.compression_rate}.")
        if self.evicted_share is not None:
            if not 0 <= self.evicted_share < 1:
                raise KVCError(f"evicted_share must be at least 0 and below 1, such as 0.5, not {self.evicted_share}.")
            return
        setting = "min_cache_size" if self.cache_size is None else "cache_size"
        size, least = getattr(self, setting), self.least_cache_size()
        require_int(setting, size, 1)
        if size < least:
            raise KVCError(
                f"{name} protects some positions, so its least budget is {least}, not {size}. "
                f"Raise {setting}, or protect fewer, as with a shorter window."
            )

    def _check_storage(self) -> None:
        if self.layout not in ("grouped", "repeated"):
            raise KVCError(f"layout must be grouped or repeated, not {self.layout!r}.")
        if not all(
            bits is None or (isinstance(bits, int) and bits in (4, 8)) for bits in (self.key_bits, self.value_bits)
        ):
            raise KVCError(f"key_bits and value_bits must be 4, 8 or unset, not {self.key_bits} and {self.value_bits}.")
        declared = type(self).__dataclass_fields__["codec"]
        is_ours = declared is Method.__dataclass_fields__["codec"] or isinstance(declared.default, Codec)
        if is_ours and self.codec is not None and not isinstance(self.codec, Codec):
            raise KVCError(f"codec must be a kvc.Codec, such as kvc_baselines.KIVI(), not {self.codec!r}.")
        if self.stored_by and (self.key_bits or self.value_bits):
            raise KVCError(
                f"{type(self).__name__} has both a codec, {type(self.codec).__name__}, and key_bits or value_bits, and "
                "an entry is stored in one way. Set either codec or both bits to null (None in Python)."
            )
        if self.is_tiered and (self.triggers() or self.defines("read")):
            habit, remedy = "picks blocks to read", "Use a method that evicts"
            if self.triggers():
                habit, remedy = "compresses while it decodes", self._without_triggers()
            raise KVCError(
                f"{type(self).__name__} {habit}, which the codec tiered does not allow. {remedy}, or use another codec."
            )

    def _without_triggers(self) -> str:
        """The remedy names each setting, since `kvc bench` switches some on by itself."""
        if on := [f.name for f in fields(self) if f.name.startswith("compress_on_") and getattr(self, f.name)]:
            return "Set " + " and ".join(f"{name}=false" for name in on)
        return "Compress only after the prefill"

    def statistics(self) -> tuple[AttentionSum, ...]:
        """What `score` will ask of `prompt.attention`. Cells that ask for the same share it."""
        return ()

    def score(self, prompt: Prompt) -> Tensor:
        """[layers, cache heads, prompt.length]; higher is kept sooner. It must not depend on the budget."""
        return prompt.layer_scores

    def score_layer(self, layer: LayerView) -> Any:
        """[cache heads, length], called during the prefill in place of `score`. Cells of all budgets share it.

        It may instead return a tuple or a dict of tensors, which `score` or `score_for_budget` then finds in
        `prompt.layer_scores`.
        """
        raise NotImplementedError

    def score_for_budget(self, prompt: Prompt, cache_size: int) -> Tensor:
        """Like `score`, for scores that depend on the budget. It is called for each cell."""
        is_final = self._nearest("score", "score_layer") == "score_layer" and isinstance(prompt.layer_scores, Tensor)
        return prompt.layer_scores if is_final else self.score(prompt)

    def protected(self) -> int:
        """How many of the latest positions rank above every score."""
        return 0

    def allocate(self, ranking: Ranking, cache_size: int) -> Tensor:
        """[layers, cache heads]: how many of its best entries each head keeps, the protected ones included."""
        return torch.full((ranking.layers, ranking.heads), cache_size, device=ranking.device)

    def least_cache_size(self) -> int:
        return max(self.protected(), 1)

    def fits(self, length: int, cache_size: int) -> bool:
        """Whether a prompt is kept whole, unscored."""
        return length <= cache_size

    def mean_entries(self, shape: ModelShape, cache_size: int) -> int:
        """A bound on a head's mean entries, partial blocks included. The pool is checked against it ahead."""
        return cache_size

    def triggers(self) -> Triggers | None:
        """None compresses once, after the prefill."""
        return None

    def draft_lengths(self) -> tuple[int, ...]:
        """Drafts to decode in turn on the compressed cache. `score` runs again after each."""
        return ()

    def replay_length(self, prompt_length: int, chat: ChatFrame) -> int:
        """The most tokens that one call of `prompt.replay` will feed. Positions and memory are checked against it."""
        return 0

    def latest_queries(self) -> int:
        """How many of them `prompt.queries` and `held.queries` must have."""
        return 0

    def calibration_pass(self) -> Calibration | None:
        """A text whose layers `calibrate` is shown, once for all prompts."""
        return None

    def calibrate(self, layer: LayerView) -> Any:
        """A tensor, or a tuple or a dict of them, which the other hooks find in `prompt.calibration`."""
        raise NotImplementedError

    def carry_over(self, prompt: Prompt) -> Any:
        """What `rescore` finds in `held.carried`: a tensor, or a tuple or a dict of them, with layers first."""
        return None

    def join_layers(self, scores: Tensor) -> Tensor:
        """`rescore` sees some layers at a time. This sees all their scores, and gives those that are ranked."""
        return scores

    def rescore(self, held: Held) -> Tensor:
        """[layers, cache heads, n]: new scores at a trigger, by which `allocate` cuts the cache back to its budget."""
        return held.scores.nan_to_num(torch.inf, torch.inf, -torch.inf)

    def rewrite(self, kept: Held, prompt: Prompt) -> tuple[Tensor, Tensor]:
        """The keys and values to store in place of the kept ones. Of `prompt`'s cache, read only `kept.layers`.

        It is called also where the budget evicts nothing.
        """
        return kept.keys, kept.values

    def tune_tiers(self, prompt: Prompt) -> TierTuning:
        """Under the codec `tiered`, for each cell and after its scores: the queries' size, and any wider layers."""
        return TierTuning()

    def read(self, view: ReadView) -> Tensor:
        """[cache heads, view.blocks]: a token reads its own block, and the best of these that its budget allows.

        It is called for each token fed after the prefill, at each layer that holds more than `read_budget`.
        """
        raise NotImplementedError

    def summaries(self) -> dict[str, Summary]:
        """What `read` can ask its view for, by name. Each is computed once for a block, when that is full."""
        return {}

    def read_budget(self, layer: int, cache_size: int) -> int | None:
        """The entries that a head of this layer reads at a step, rounded up to whole blocks, or None for all."""
        return cache_size

    def ranking_key(self) -> Hashable:
        """Cells with equal keys have the same scores and protection, and share one sort."""
        return self.settings_key()

    def budget(self, prompt_length: int) -> int | None:
        """C for this prompt, or None to keep everything."""
        if self.compression_rate == 1 or self.evicted_share == 0:
            return None
        if self.evicted_share is not None:
            return max(int(prompt_length * (1 - self.evicted_share)), self.least_cache_size())
        if self.compression_rate is None:
            return self.cache_size
        return max(self.min_cache_size, (int(prompt_length / self.compression_rate) - 1) // BLOCK_SIZE * BLOCK_SIZE)

    # What follows is for the engine and for callers, and is not meant to be overridden.

    def defines(self, hook: str) -> bool:
        own = getattr(type(self), hook)  # a field may have the name of a hook that came later
        return callable(own) and own is not getattr(Method, hook)

    @property
    def stored_by(self) -> Codec | None:
        """Its codec. A subclass may have a field of that name that means something else."""
        return self.codec if isinstance(self.codec, Codec) else None

    @property
    def is_tiered(self) -> bool:
        return isinstance(self.stored_by, Tiered)

    @property
    def only_reads(self) -> bool:
        """Whether it evicts nothing, so that its budget is the entries read."""
        return self.defines("read") and not any(map(self.defines, _SCORING_HOOKS))

    def _require_still_blocks(self) -> None:
        """A summary stands for 16 wide entries that never move."""
        name = type(self).__name__
        if self.narrow_form(head_dim=64):  # any size tells
            raise KVCError(
                f"{name} picks blocks to read, which packed entries do not allow. Unset key_bits and value_bits; "
                "a codec such as kivi or fp8 works."
            )
        if self.triggers() or self.defines("rescore"):
            raise KVCError(
                f"{name} picks blocks to read, and so cannot also evict while it decodes. Evict only after the prefill."
            )

    def settings_key(self, **replaced: Any) -> Hashable:
        """Equal for two methods of one class only if nothing but their budgets sets them apart."""
        budget = (*BUDGET_FIELDS, "min_cache_size", "key_bits", "value_bits")
        cached = {name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)}
        state = {name: value for name, value in vars(self).items() if name not in cached}
        state |= {field.name: getattr(self, field.name, None) for field in fields(self)} | replaced
        state["codec"] = None if self.stored_by else self.codec
        settings = same_key({name: value for name, value in state.items() if name not in budget})
        # These three may follow the budget, and the scores follow them.
        return type(self), settings, self.protected(), tuple(self.statistics()), self.latest_queries()

    def sharing_key(self) -> Hashable:
        """Methods with equal keys need the same of a prefill."""
        return self.ranking_key(), type(self) if self.defines("score_layer") else None

    @property
    def scoring_hook(self) -> str:
        """The hook whose result is ranked."""
        return "score_for_budget" if self.defines("score_for_budget") else self._nearest("score", "score_layer")

    def _nearest(self, *hooks: str) -> str:
        return next(hook for kind in type(self).__mro__ for hook in hooks if hook in vars(kind))

    @property
    def rewrites_whole_prompts(self) -> bool:
        """Whether a cell that evicts nothing must still pass through `rewrite`."""
        return self.defines("rewrite")

    @property
    def runs_outside_code(self) -> bool:
        """Such a method is shown copies of whatever is shared, since an inference tensor cannot tell of a write."""
        return not is_shipped(type(self))

    def narrow_form(self, head_dim: int, itemsize: int = 2) -> Form | None:
        """In a narrow entry, a half whose bits are unset takes 16."""
        if self.stored_by:
            return self.stored_by.narrow_form(head_dim, itemsize)
        if not (self.key_bits or self.value_bits):
            return None
        if head_dim < 16 or head_dim % 2:
            raise KVCError(f"Packed entries need an even head size of 16 or more, not {head_dim}. Unset the bits.")
        return NarrowForm(self.key_bits or 16, self.value_bits or 16, head_dim, itemsize)

    def entries(self, prompt_length: int, head_dim: int) -> int | None:
        """What the budget buys a head: C, or as many narrow entries as fit the blocks of C at 16 bits.

        What it buys under a codec whose bytes are counted depends on the model, and is `Compression.entries`.
        """
        budget, form = self.budget(prompt_length), self.narrow_form(head_dim)
        return budget if budget is None or form is None else max(form.capacity(blocks_for(budget)), budget)

    @property
    def exact_share(self) -> float | None:
        """`evicted_share`, where that is the share of the entries too, as it is for wide ones."""
        return None if self.key_bits or self.value_bits or self.stored_by else self.evicted_share
