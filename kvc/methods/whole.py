"""A codec alone, as a method."""

from dataclasses import dataclass

from kvc.codecs.base import Codec
from kvc.errors import KVCError
from kvc.methods.base import BUDGET_FIELDS, Method


@dataclass(frozen=True, kw_only=True)
class KeepAll(Method):
    """The method that keeps every entry under its `codec`. It has no budget, and needs nothing of a prefill.

    A codec that is passed in a method's place becomes this.
    """

    def __post_init__(self) -> None:
        if self.codec is None or any(getattr(self, budget) is not None for budget in BUDGET_FIELDS):
            raise KVCError("KeepAll takes a codec and no budget. For a budget, give the codec to a method that evicts.")
        self._check_storage()

    def budget(self, prompt_length: int) -> None:
        return None


def as_method(cell: object) -> Method | None:
    """Of whatever a caller has passed where a method belongs."""
    if isinstance(cell, Codec):
        return KeepAll(codec=cell)
    if cell is not None and not isinstance(cell, Method):
        raise KVCError(
            f"{cell!r} is not a method. Pass one such as kvc.KVCompress(cache_size=128), a codec such as "
            "kvc_baselines.KIVI(), or None."
        )
    return cell
