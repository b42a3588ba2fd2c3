"""Prefill attention on PyTorch's fused kernels, never on its quadratic fallback."""

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel

_LARGEST_FLASH_HEAD = 256


def fused_backends(dtype: torch.dtype, device: torch.device, head_dim: int = 128) -> list[SDPBackend]:
    """Empty if no fused kernel takes such a call.

    A card is allowed one kernel alone. Given a choice, torch prefers cuDNN in a process's first call, whatever the
    priority, so the check at start-up would try another kernel than the run uses.
    """
    if device.type == "cpu":
        return [SDPBackend.FLASH_ATTENTION]
    if device.type != "cuda":
        return [SDPBackend.FLASH_ATTENTION, SDPBackend.OVERRIDEABLE, SDPBackend.MATH]  # no promise elsewhere
    before_ampere = torch.cuda.get_device_capability(device) < (8, 0)
    built_without_flash = torch.backends.cuda.is_built() and not torch.backends.cuda.is_flash_attention_available()
    if dtype != torch.float32 and head_dim <= _LARGEST_FLASH_HEAD and not (before_ampere or built_without_flash):
        return [SDPBackend.FLASH_ATTENTION]
    if (dtype == torch.bfloat16 and before_ampere) or head_dim * dtype.itemsize % 16:  # it loads 16 bytes at a time
        return []
    return [SDPBackend.EFFICIENT_ATTENTION]


def causal_attention(query: Tensor, key: Tensor, value: Tensor, scale: float) -> Tensor:
    """One unmasked 4-D call with equal lengths, which is what Flash takes. Anything else raises."""
    backends = fused_backends(query.dtype, query.device, query.shape[2])
    if SDPBackend.FLASH_ATTENTION not in backends:  # the memory-efficient kernel knows no groups
        group = query.shape[1] // key.shape[1]
        key, value = key.repeat_interleave(group, dim=1), value.repeat_interleave(group, dim=1)
    q, k, v = (x.transpose(0, 1)[None] for x in (query, key, value))
    with sdpa_kernel(backends, set_priority=True):
        out = functional.scaled_dot_product_attention(
            q, k, v, is_causal=True, scale=scale, enable_gqa=key.shape[1] != query.shape[1]
        )
    return out[0].transpose(0, 1)
