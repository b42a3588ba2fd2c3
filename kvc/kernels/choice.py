"""Chooses the back end for a device, and says why."""

import os
from importlib.util import find_spec

import torch

from kvc.errors import KVCError
from kvc.kernels.cpu.backend import CpuKernels
from kvc.kernels.cpu.library import load_library
from kvc.kernels.interface import Kernels
from kvc.kernels.reference import ReferenceKernels

BACKENDS = ("auto", "torch", "cpu", "triton")


def choose_kernels(backend: str, device: torch.device, dtype: torch.dtype, head_dim: int) -> tuple[Kernels, str]:
    """Returns a back end's kernels, and the reason for the choice in words.

    "auto" takes the fastest that can run, and falls back to PyTorch. A named back end that cannot run is an error.
    """
    if backend not in BACKENDS:
        raise KVCError(f"Unknown back end {backend!r}. Choose one of {', '.join(BACKENDS)}.")
    if backend == "torch":
        return ReferenceKernels(), "asked for"
    name = backend if backend != "auto" else "triton" if device.type == "cuda" else "cpu"
    obstacle = _cpu_obstacle(device, dtype) if name == "cpu" else _triton_obstacle(device, dtype, head_dim)
    if obstacle and backend != "auto":
        raise KVCError(f"The {name} back end cannot run: {obstacle}. Use the back end auto or torch.")
    if obstacle:
        return ReferenceKernels(), obstacle
    if name == "cpu":
        kernels = CpuKernels()
        return kernels, f"the C++ kernels, built for {kernels.library.instruction_set}"
    from kvc.kernels.cuda.backend import TritonKernels

    return TritonKernels(), "the Triton kernels"


def _cpu_obstacle(device: torch.device, dtype: torch.dtype) -> str | None:
    if device.type != "cpu":
        return f"the C++ kernels do not run on {device.type}"
    if dtype == torch.float16:
        return "the C++ kernels take float32 and bfloat16, not float16"
    if load_library() is None:
        return "the C++ kernels were not built (reinstall with a C++17 compiler that has OpenMP)"
    return None


def _triton_obstacle(device: torch.device, dtype: torch.dtype, head_dim: int) -> str | None:
    if find_spec("triton") is None:
        return "Triton is not installed (CUDA builds of torch bring it)"
    if head_dim not in (64, 80, 96, 128, 256):
        return f"the Triton kernels take head sizes 64, 80, 96, 128 and 256, not {head_dim}"
    if os.environ.get("TRITON_INTERPRET") == "1":
        return "Triton's interpreter computes bfloat16 wrongly" if dtype == torch.bfloat16 else None
    if device.type != "cuda":
        return "the Triton kernels need a CUDA device"
    if dtype == torch.float32:
        return "the Triton kernels take float16 and bfloat16, not float32"
    if torch.cuda.get_device_capability(device) < (8, 0):
        return "the Triton kernels need compute capability 8.0 or later"
    return None
