"""Copies from the host that do not wait for the device."""

from typing import Any

import torch
from torch import Tensor


def upload(values: Any, device: torch.device, dtype: torch.dtype = torch.int64) -> Tensor:
    """From a list, an array or a host tensor. torch keeps a pinned buffer until the device has read it."""
    host = torch.as_tensor(values, dtype=dtype, device="cpu").contiguous()
    return (host.pin_memory() if device.type == "cuda" else host).to(device, non_blocking=True)
