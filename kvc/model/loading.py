"""Chooses the device and the precision, and loads the weights straight to that device."""

from typing import Any

import torch
from transformers import AutoModelForCausalLM

from kvc.errors import KVCError
from kvc.model.checkpoint import Checkpoint
from kvc.model.fp8 import is_fp8, load_fp8

DTYPES = {"float32": torch.float32, "float16": torch.float16, "bfloat16": torch.bfloat16}


def resolve_device(name: str | torch.device) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise KVCError(f"Unknown device {name!r}. Use auto, cpu, cuda or cuda:N.") from None
    if device.type != "cuda":
        return device
    if (device.index or 0) >= torch.cuda.device_count():
        raise KVCError(f"torch {torch.__version__} sees no device {name}. Use auto, or run `kvc doctor`.")
    return torch.device("cuda", torch.cuda.current_device() if device.index is None else device.index)


def resolve_dtype(name: str | torch.dtype, device: torch.device, on_gpu: str = "bfloat16") -> torch.dtype:
    name = str(name).removeprefix("torch.")
    if name == "auto":
        name = "float32" if device.type == "cpu" else on_gpu
    if name not in DTYPES:
        raise KVCError(f"Unknown precision {name!r}. Use auto, {', '.join(DTYPES)}.")
    return DTYPES[name]


def load_model(checkpoint: Checkpoint, dtype: torch.dtype, device: torch.device) -> Any:
    quantised = is_fp8(checkpoint.config)
    folder = checkpoint.download()
    with checkpoint.explained():
        if quantised:
            return load_fp8(folder, checkpoint.config, dtype, device)
        model, report = AutoModelForCausalLM.from_pretrained(
            folder,
            dtype=dtype,
            device_map=device,
            output_loading_info=True,
            trust_remote_code=checkpoint.trust_remote_code,
        )
    if missing := sorted(report["missing_keys"]):
        raise KVCError(f"{checkpoint.name} has no weights for {missing[0]}. Name a whole causal language model.")
    return model.eval().requires_grad_(False)
