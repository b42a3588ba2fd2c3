"""Codes of 1 to 8 bits, packed densely into bytes."""

import torch
from torch import Tensor
from torch.nn import functional

from kvc.errors import KVCError


def pack_bits(codes: Tensor, bits: int) -> Tensor:
    """Whole numbers [..., n] from 0 to 2^bits - 1, as uint8 [..., ceil(n * bits / 8)]. The lowest bit goes first."""
    _require_width(bits)
    as_bytes = codes.to(torch.uint8)
    if ((as_bytes.float() != codes) | (as_bytes > (1 << bits) - 1)).any():
        raise KVCError(
            f"pack_bits takes whole numbers from 0 to {(1 << bits) - 1} at {bits} bits. Round and clamp the codes, "
            "and see that no scale is zero."
        )
    return _regrouped(as_bytes, bits, 8, -(-codes.shape[-1] * bits // 8))


def unpack_bits(packed: Tensor, bits: int, count: int | None = None) -> Tensor:
    """uint8 [..., count]. Without a `count` it gives all that the bytes hold, which is n if n * bits fills them."""
    _require_width(bits)
    most = packed.shape[-1] * 8 // bits
    if packed.dtype != torch.uint8 or not 0 <= (count or 0) <= most:
        raise KVCError(
            f"unpack_bits takes the uint8 that pack_bits gave, and a count of at most {most}, not {packed.dtype} and "
            f"{count}."
        )
    return _regrouped(packed, 8, bits, most if count is None else count)


def _require_width(bits: int) -> None:
    if isinstance(bits, bool) or not isinstance(bits, int) or not 1 <= bits <= 8:
        raise KVCError(f"bits must be a whole number from 1 to 8, not {bits!r}.")


def _regrouped(numbers: Tensor, old_bits: int, new_bits: int, count: int) -> Tensor:
    """The same stream of bits, cut or padded with zeros, as `count` numbers of another width."""
    places = torch.arange(8, dtype=torch.uint8, device=numbers.device)
    stream = ((numbers[..., None] >> places[:old_bits]) & 1).flatten(-2)
    stream = functional.pad(stream, (0, max(count * new_bits - stream.shape[-1], 0)))[..., : count * new_bits]
    return (stream.unflatten(-1, (count, new_bits)) << places[:new_bits]).sum(-1, dtype=torch.uint8)
