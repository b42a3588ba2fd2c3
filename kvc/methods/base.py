"""The public method interface: its budget and storage, their checks, and what the engine derives from its hooks."""

from __future__ import annotations

import math
from abc import ABC
from collections.abc import Hashable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from kvc.codecs.base import Codec
from kvc.codecs.tiered import Tiered
from kvc.errors import KVCError, require_int
from kvc.kernels.heads import Form
from kvc.kernels.narrow import NarrowForm
from kvc.methods.hooks import Hooks
from kvc.methods.sameness import same_key
from kvc.shape import BLOCK_SIZE, blocks_for

BUDGET_FIELDS = ("cache_size", "compression_rate", "evicted_share")
_SCORING_HOOKS = ("score", "score_layer", "score_for_budget")


def later_field(default: Any) -> Any:
    """Declares a dataclass field that enters the key of stored results only where it is not at its default.

    Use it for a setting that you add to a method or a codec that ships, so that stored results keep their keys.
    """
    return field(default=default, metadata={"later": True})


def is_shipped(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("kvc", "kvc_baselines")


@dataclass(frozen=True)
class Triggers:
    """When a sequence is cut back to its budget while it decodes. `Method.triggers` returns it."""

    power: int = 0
    """If it is not 0, each entry's score gains every new token's attention weight on it, raised to this power."""
    every: int = 0
    """A cut comes every so many decoding steps. 0 turns this trigger off."""
    after_tokens: int = 0
    """A cut comes once so many tokens are uncompressed, counted over the whole batch under `preempt=True`. 0 turns this
    trigger off.
    """
    on_prefill: bool = False
    """Whether a cut comes each time that another prompt has been prefilled."""
    on_pressure: bool = False
    """Whether a cut comes each time that a sequence would otherwise be preempted."""
    aligned: bool = False
    """Whether `every` counts from the prompt's start, so that a cut follows each position that is a multiple of it."""
    once_full: bool = False
    """Whether `every` counts from the step that fills the budget. Packed entries ignore this, as they need
    every cut.
    """

    @property
    def interval(self) -> int | None:
        """The most tokens between two cuts, whatever else is in the batch, or None if there is no such bound."""
        return min(filter(None, (self.every, self.after_tokens)), default=None)


@dataclass(frozen=True, kw_only=True)
class Method(Hooks, ABC):
    """A way to compress the cache, with its budget. docs/guides/own-method.md introduces it.

    A subclass is a frozen dataclass whose fields are its settings. It defines `Method.score`, `Method.score_layer` or
    `Method.read`, and every other hook has a default. An instance takes exactly one of `cache_size`, `compression_rate`
    and `evicted_share`.

    Your method gets its own copy of each shared tensor that it reads, so writing to one changes no other cell. Methods
    that ship with the package are shown the shared tensors themselves, and must not write to them.

    The command keys results by the class's name and fields, and stores a hash of your source beside that key. A field
    that holds a tensor or another object is hashed by its contents. So is a file that a setting names, as in
    `weights="w.pt"`, which is looked for in the working folder and then beside your class's file. Of a folder, the
    first 1,000 files are hashed. Let no setting name a file that your method writes. An exception in your code is
    shown with your file and line.

    To ship a method with the package, add its class to `kvc_baselines` and one file to `configs/method/`. Declare any
    setting that you add later with `kvc.later_field`.

    >>> @dataclass(frozen=True, kw_only=True)
    ... class Earliest(kvc.Method):
    ...     def score(self, prompt):
    ...         size = prompt.shape.layers, prompt.shape.kv_heads, prompt.length
    ...         return -torch.arange(prompt.length, device=prompt.device).float().expand(size)
    ...
    ...     def protected(self):
    ...         return 2
    >>> [out] = llm.stream([kvc.Request(list(range(100)), [Earliest(cache_size=6)], shows_kept=True)])
    >>> out.kept[0, 0].nonzero().flatten().tolist()  # the positions that the first head kept
    [0, 1, 2, 3, 98, 99]
    """

    cache_size: int | None = None
    """The budget C: the entries that a cache head keeps on average."""
    compression_rate: float | None = None
    """A budget as the ratio of the prompt's length to C. A rate of 1 keeps everything."""
    evicted_share: float | None = None
    """A budget as the share of entries to evict, which is kvpress's `compression_ratio`. A share of 0 keeps
    everything.
    """
    min_cache_size: int = 128
    """The least C that `compression_rate` gives."""
    layout: str = "grouped"
    """Whether the cache has a head for each KV head ("grouped") or for each query head ("repeated")."""
    key_bits: int | None = later_field(None)
    """4 or 8 quantises the kept keys to so many bits. The budget then buys all the entries that fit the bytes of C
    entries at 16 bits.
    """
    value_bits: int | None = later_field(None)
    """The same for the values. If only one of the two is set, the other half takes 16 bits."""
    codec: Codec | None = later_field(None)  # noqa: RUF009 - it gives a field
    """A `kvc.Codec` that stores the kept entries, in place of `key_bits` and `value_bits`. The budget then buys all the
    entries whose tensors fit the bytes of C entries at 16 bits.
    """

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

    def ranking_key(self) -> Hashable:
        """Returns a key that is equal for cells with the same scores and protection, which then share one sort. By
        default it holds every setting but the budget and the storage.
        """
        return self.settings_key()

    def budget(self, prompt_length: int) -> int | None:
        """Returns C for a prompt of this length, whichever kind of budget was given, or None to keep everything."""
        if self.compression_rate == 1 or self.evicted_share == 0:
            return None
        if self.evicted_share is not None:
            return max(int(prompt_length * (1 - self.evicted_share)), self.least_cache_size())
        if self.compression_rate is None:
            return self.cache_size
        return max(self.min_cache_size, (int(prompt_length / self.compression_rate) - 1) // BLOCK_SIZE * BLOCK_SIZE)

    # What follows is for the engine and for callers, and is not meant to be overridden.

    def defines(self, hook: str) -> bool:
        """Says whether the method's class overrides the hook of this name."""
        own = getattr(type(self), hook)  # a field may have the name of a hook that came later
        return callable(own) and own is not getattr(Method, hook)

    @property
    def stored_by(self) -> Codec | None:
        """Its codec, or None. A subclass may have a field named `codec` that means something else."""
        return self.codec if isinstance(self.codec, Codec) else None

    @property
    def is_tiered(self) -> bool:
        """Whether its codec is `kvc.Tiered`."""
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
        """For the engine: a key that is equal for two methods only if nothing but budget and storage sets
        them apart.
        """
        budget = (*BUDGET_FIELDS, "min_cache_size", "key_bits", "value_bits")
        cached = {name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)}
        state = {name: value for name, value in vars(self).items() if name not in cached}
        state |= {field.name: getattr(self, field.name, None) for field in fields(self)} | replaced
        state["codec"] = None if self.stored_by else self.codec
        settings = same_key({name: value for name, value in state.items() if name not in budget})
        # These three may follow the budget, and the scores follow them.
        return type(self), settings, self.protected(), tuple(self.statistics()), self.latest_queries()

    def sharing_key(self) -> Hashable:
        """For the engine: a key that is equal for methods that need the same of a prefill."""
        return self.ranking_key(), type(self) if self.defines("score_layer") else None

    @property
    def scoring_hook(self) -> str:
        """The name of the hook whose result is ranked."""
        return "score_for_budget" if self.defines("score_for_budget") else self._nearest("score", "score_layer")

    @property
    def rewrites_whole_prompts(self) -> bool:
        """Whether a cell that evicts nothing must still pass through `rewrite`."""
        return self.defines("rewrite")

    @property
    def runs_outside_code(self) -> bool:
        """Whether its class is a user's. It is then shown copies, since an inference tensor cannot tell of a write."""
        return not is_shipped(type(self))

    def narrow_form(self, head_dim: int, itemsize: int = 2) -> Form | None:
        """For the engine: the format in which its entries are packed, or None if they are not packed."""
        if self.stored_by:
            return self.stored_by.narrow_form(head_dim, itemsize)
        if not (self.key_bits or self.value_bits):
            return None
        if head_dim < 16 or head_dim % 2:
            raise KVCError(f"Packed entries need an even head size of 16 or more, not {head_dim}. Unset the bits.")
        return NarrowForm(self.key_bits or 16, self.value_bits or 16, head_dim, itemsize)

    def entries(self, prompt_length: int, head_dim: int) -> int | None:
        """Returns the entries that the budget buys a head: C, or as many packed ones as fit the blocks of C at 16 bits.

        It gives None to keep everything. Under a codec whose bytes are counted it gives C, as what that buys depends on
        the model, and the engine works it out.
        """
        budget, form = self.budget(prompt_length), self.narrow_form(head_dim)
        return budget if budget is None or form is None else max(form.capacity(blocks_for(budget)), budget)

    @property
    def exact_share(self) -> float | None:
        """`evicted_share` where that is also the share of the entries, as it is for unquantised ones, and otherwise
        None.
        """
        return None if self.key_bits or self.value_bits or self.stored_by else self.evicted_share
