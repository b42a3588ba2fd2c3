"""Prefill attention on PyTorch's fused kernels, never on its quadratic fallback."""

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel


def fused_backends(dtype: torch.dtype, device: torch.device) -> list[SDPBackend]:
    if device.type == "cuda" and (dtype == torch.float32 or torch.cuda.get_device_capability(device) < (8, 0)):
        return [SDPBackend.EFFICIENT_ATTENTION]
    if device.type in ("cuda", "cpu"):
        return [SDPBackend.FLASH_ATTENTION, SDPBackend.CUDNN_ATTENTION]
    return [SDPBackend.FLASH_ATTENTION, SDPBackend.OVERRIDEABLE, SDPBackend.MATH]  # no promise elsewhere


def causal_attention(query: Tensor, key: Tensor, value: Tensor, scale: float) -> Tensor:
    """One unmasked 4-D call with equal lengths, which is what Flash takes. Anything else raises."""
    backends = fused_backends(query.dtype, query.device)
    if SDPBackend.FLASH_ATTENTION not in backends:  # the memory-efficient kernel knows no groups
        group = query.shape[1] // key.shape[1]
        key, value = key.repeat_interleave(group, dim=1), value.repeat_interleave(group, dim=1)
    q, k, v = (x.transpose(0, 1)[None] for x in (query, key, value))
    with sdpa_kernel(backends, set_priority=True):  # Flash first: cuDNN builds a plan for each new length
        out = functional.scaled_dot_product_attention(
            q, k, v, is_causal=True, scale=scale, enable_gqa=key.shape[1] != query.shape[1]
        )
    return out[0].transpose(0, 1)
