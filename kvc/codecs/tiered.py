"""The codec `tiered`: rotated entries, of which the best get more bits. kernels/tiered.py has the format."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from kvc.codecs.base import Codec
from kvc.errors import KVCError
from kvc.kernels import tiered
from kvc.kernels.hadamard import rotation_matrix
from kvc.kernels.tiered import STEPS, TieredForm, Widths
from kvc.kernels.transfer import upload


@dataclass(frozen=True)
class TierTuning:
    """What a method's `tune_tiers` may tell the codec `tiered` about a prompt."""

    query_rms: Tensor | None = None
    """The root mean square of the queries to come, after RoPE, as `[layers, cache heads, head_dim]`. With `None`, it is
    taken from the prompt's last 512 queries.
    """
    widths: Mapping[int, tuple[int, int, int, int]] = field(default_factory=dict)
    """Other bits for some layers, by their place in the scores: those of fine keys, fine values, coarse keys and coarse
    values. All heads pay for a layer that gets more.
    """


@dataclass(frozen=True, kw_only=True)
class Tiered(Codec):
    """The codec `tiered` gives the best of the kept entries more bits than the rest, and holds both packed in the pool.

    Its bytes are therefore real, `kvc bench` measures them, and a step keeps its CUDA graph.

    - **Rounding.** A key loses its head's mean, and each channel is divided by the square root of the keys' deviation
      over the queries' root mean square. A value loses its mean. A Hadamard matrix with fixed signs rotates both, and
      each number goes to an even grid without a zero. One 16-bit scale makes the decoded vector's product with the
      original equal the original's squared norm. The kernels rotate the query and the output, never the entries. Any
      even head size of 16 or more works, as its odd factor is mixed by a Hartley matrix.
    - **Tiers.** The method's scores choose the fine entries, over all layers and heads, even where nothing is evicted.
      Alone, the codec takes the first 4 positions and the latest.
    - **Bytes.** The method shares out the entries. Each head's share is then rounded to whole blocks, which it fills
      with its best entries, so a cell never passes its budget. A float32 run keeps as many as a 16-bit run. Entries
      that are fed after the compression stay unquantised.
    - **Queries.** Their size comes from the prompt's last 512, so a context whose prefill was not told of this codec is
      prefilled again. A method can give its own figures in `tune_tiers`. In `rewrite` it finds the keys as attention
      will read them in `kept.rounded_keys`.
    - **Limits.** A method that compresses while it decodes is refused, and so are Quest and a second compression. The
      codec gives no layer more bits by itself, so compare it with the full cache on a model whose keys have large
      biases, such as Qwen2.5.

    Rounding after a fixed rotation, with a grid made for a normal distribution and one scale an entry, is from
    TurboQuant (Zandieh et al. 2025, arXiv 2504.19874), and so is the aim of leaving inner products unbiased. We use an
    even grid in place of its codebook, and the scale in place of its 1-bit sketch.
    """

    key_bits: int = 3
    """The bits of a coarse entry's key. All four settings for bits take 2 to 8."""
    value_bits: int = 2
    """The bits of a coarse entry's value."""
    fine_key_bits: int = 6
    """The bits of a fine entry's key."""
    fine_value_bits: int = 4
    """The bits of a fine entry's value."""
    fine_share: float = 0.2
    """The share of the kept entries that are fine."""

    def __post_init__(self) -> None:
        require_widths("Tiered", self.widths)
        if not isinstance(self.fine_share, int | float) or not 0 <= self.fine_share <= 1:
            raise KVCError(f"Tiered's fine_share must be from 0 to 1, such as 0.2, not {self.fine_share!r}.")

    @property
    def widths(self) -> Widths:
        """The bits of fine keys, fine values, coarse keys and coarse values."""
        return Widths(self.fine_key_bits, self.fine_value_bits, self.key_bits, self.value_bits)

    def narrow_form(self, head_dim: int, itemsize: int) -> TieredForm:
        if head_dim < 16 or head_dim % 2:
            raise KVCError(
                f"The codec tiered needs an even head size of 16 or more, not {head_dim}. Leave it out, or set the "
                "method's codec to null (None in Python)."
            )
        return TieredForm(self.widths, self.fine_share, head_dim, itemsize)

    def rounded_keys(self, keys: Tensor, query_rms: Tensor, bits: int) -> Tensor:
        """Returns a layer's keys `[heads, n, head_dim]` as attention would read them at `bits` bits, in float32."""
        return tiered.rounded_keys(keys, tiered.scaling_of(keys, keys, query_rms), _rotation(keys), bits)

    def encode(self, keys: Tensor, values: Tensor, layer: int) -> dict[str, Tensor]:
        """For use without the engine, and so without scores or queries: the latest entries are the fine ones."""
        scaling, rotation = tiered.scaling_of(keys, values, torch.ones_like(keys[:, 0])), _rotation(keys)
        cut = keys.shape[1] - int(keys.shape[1] * self.fine_share)
        fine = tiered.encode(
            keys[:, cut:], values[:, cut:], scaling, rotation, self.fine_key_bits, self.fine_value_bits
        )
        coarse = tiered.encode(keys[:, :cut], values[:, :cut], scaling, rotation, self.key_bits, self.value_bits)
        return {"scaling": scaling, "fine": fine, "coarse": coarse}

    def decode(self, stored: dict[str, Tensor], layer: int) -> tuple[Tensor, Tensor]:
        scaling, parts = stored["scaling"], zip(("fine", "coarse"), self.widths.tiers, strict=True)
        fine, coarse = (tiered.decode(stored[name], scaling, _rotation(scaling), *tier) for name, tier in parts)
        return torch.cat([coarse[0], fine[0]], 1), torch.cat([coarse[1], fine[1]], 1)


def require_widths(owner: str, widths: tuple[int, ...]) -> None:
    if len(widths) != 4 or not all(isinstance(bits, int) and bits in STEPS for bits in widths):
        raise KVCError(f"{owner} needs four widths, each a whole number of bits from 2 to 8, not {tuple(widths)}.")


def _rotation(like: Tensor) -> Tensor:
    return upload(rotation_matrix(like.shape[-1]), like.device, torch.float32)
