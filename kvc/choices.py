"""What the engine would choose on a device, in words, without loading a model."""

import torch

from kvc.checkpoint.checkpoint import Checkpoint
from kvc.checkpoint.fp8 import is_fp8, runs_scaled_products
from kvc.kernels.choice import choose_kernels
from kvc.kernels.fused_attention import fused_backends


def start_up_choices(
    checkpoint: Checkpoint, dtype: torch.dtype, device: torch.device, backend: str = "auto"
) -> dict[str, str]:
    """Returns what the engine would choose on a device, in words and by subject, without loading the weights. The
    checks at start-up may still make a run do without scaled products or graphs.
    """
    config, shape = checkpoint.config, checkpoint.shape
    kernels, _ = choose_kernels(backend, device, dtype, shape.head_dim)
    choices = {"precision": str(dtype).removeprefix("torch."), "kernels": kernels.name}
    if device.type == "cuda":
        fused = fused_backends(dtype, device, shape.head_dim)
        choices["prefill attention"] = fused[0].name.removesuffix("_ATTENTION").lower() if fused else "tiled"
        choices["CUDA graphs"] = "yes" if shape.fused and kernels.takes_work_lists else "no"
    if is_fp8(config):
        choices["FP8 products"] = "scaled" if runs_scaled_products(config, device) else "widened"
    return choices
