"""The public codec interface: store entries in fewer bits, and read them back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from kvc.kernels.heads import Form


@dataclass(frozen=True, kw_only=True)
class Codec(ABC):
    """A quantiser: two functions in plain PyTorch. docs/guides/own-codec.md introduces it.

    A subclass is a frozen dataclass that keeps no state, and defines `Codec.encode` and `Codec.decode`. The engine
    writes what `decode` gives into the cache, so attention reads exactly what the format can hold. The prefill itself
    is exact, and no entry is encoded twice. The sliding layers of a model that has both kinds are left as they are. A
    wrong shape, NaN or a value that is not a tensor fails that cell alone, with the codec's name and the layer.

    Under a method, the budget buys all the entries that fit the bytes of C entries at 16 bits. To find that number, the
    engine first calls `encode` on random numbers, also on the CPU. If your sizes depend on the numbers, a cell may miss
    its budget, but the bytes that it reports are still the true ones. A kvpress press that reads its ratio still scores
    at that of the 16-bit budget.

    When a method evicts while decoding, each evicted entry takes an equal share of its head's encoded bytes with it,
    which is exact unless entries share their scales. A cut goes back to the same number of entries, so if more of them
    are unquantised than after the prompt, those bytes come on top.

    `kvc.pack_bits` packs codes of 1 to 8 bits along the last axis. `kvc.unpack_bits` undoes that, and needs its
    `count` only if the codes do not fill their last byte.

    >>> @dataclass(frozen=True, kw_only=True)
    ... class Signs(kvc.Codec):
    ...     def encode(self, keys, values, layer):
    ...         return {"signs": kvc.pack_bits(torch.stack([keys, values]) > 0, 1)}
    ...
    ...     def decode(self, stored, layer):
    ...         keys, values = kvc.unpack_bits(stored["signs"], 1).float() * 2 - 1
    ...         return keys, values
    >>> [out] = llm.generate([list(range(100))], Signs(), max_new_tokens=1)
    >>> out.kv_bytes, out.counted  # 100 entries in each of 6 heads, at 2 bytes a key and 2 a value
    (2400, True)
    """

    @abstractmethod
    def encode(self, keys: Tensor, values: Tensor, layer: int) -> dict[str, Tensor]:
        """Returns the tensors that stand for these keys and values, by any names. Their bytes are the cell's bytes.

        Both arguments are `[heads, entries, head_dim]`, in float32 whatever the run's precision. They are the heads of
        one layer that have equally many entries to encode, in order of position, and the keys are after RoPE. `layer`
        is the layer's number in the model. Keys and values differ in their number of entries only where `stay_wide`
        makes them, and either may then have none.

        Each tensor counts as its elements times their size, and `decode` gets a dense copy of it. A slice therefore
        costs only what it shows, while an expanded tensor, or one that is returned twice, costs its full size.
        """

    @abstractmethod
    def decode(self, stored: dict[str, Tensor], layer: int) -> tuple[Tensor, Tensor]:
        """Returns the keys and the values, each `[heads, entries, head_dim]` as `encode` was given them, from nothing
        but what it returned.
        """

    def stay_wide(self, keys: int, values: int, layer: int, layers: int) -> tuple[int, int]:
        """Is told how many of a head's keys and values are still unquantised, and returns how many of the latest of
        each stay so. The others are encoded.

        It is asked after the prompt has been compressed, and after each later token has attended, also within
        `Context.extend` and `Context.log_probs`. By default none stay, so each new token is encoded in a call of its
        own. Return `keys, values` to leave a layer unquantised. `layer` is the layer's number in the model, and
        `layers` is how many the model has.
        """
        return 0, 0

    def narrow_form(self, head_dim: int, itemsize: int) -> Form | None:
        """For the engine: a format that its kernels read, or None. Entries in such a format are really packed in the
        pool, so their bytes are held rather than counted.
        """
        return None
