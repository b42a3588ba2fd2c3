"""Finds and binds the best build of the C++ library that this CPU can run."""

import ctypes
import functools
import os
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from kvc.errors import KVCError

INSTRUCTION_SETS = ("portable", "avx2", "avx512", "avx512_bf16")  # in the order of kvc_cpu_level()
OUTDATED = "The C++ kernels were built from older sources. Install the package again."

# What follows (bf16, threads) in src/api.h: p is a pointer, i an int64, f a float.
_SIGNATURES = {
    "linear": "ppppiiii",
    "prefill": "ppppppiiiiiififp",
    "chunk_attention": "pppppppppiiiiiiffp",
    "paged_attention": "pppppppppiiiiffpippip",
    "block_dots": "ppppiiii",
    "pick_blocks": "pppppiiii",
    "copy_rows": "ppppppii",
    "rms_norm": "pppiif",
    "gated_silu": "ppii",
    "store": "pppppppppppiiiiif",
}
_TENSORS = (Tensor, torch.nn.Parameter)  # isinstance on tensors is slow, and this runs 300 times a step
_C_TYPES = {"p": ctypes.c_void_p, "i": ctypes.c_int64, "f": ctypes.c_float}


class Library:
    def __init__(self, path: Path, instruction_set: str) -> None:
        self.instruction_set = instruction_set
        handle = ctypes.CDLL(str(path))
        self.cpu_level: int = handle.kvc_cpu_level()
        self.panel_columns: int = handle.kvc_panel_columns()
        self.reads_tiered = hasattr(handle, "kvc_reads_tiered")
        self._functions = {
            name: getattr(handle, f"kvc_{name}") for name in _SIGNATURES if hasattr(handle, f"kvc_{name}")
        }
        for name, function in self._functions.items():
            function.argtypes = [ctypes.c_int, ctypes.c_int, *(_C_TYPES[code] for code in _SIGNATURES[name])]
            function.restype = None

    def call(self, name: str, dtype: torch.dtype, *arguments: Tensor | float | None) -> None:
        if name not in self._functions:
            raise KVCError(OUTDATED)
        values = [_address(argument) if type(argument) in _TENSORS else argument for argument in arguments]
        self._functions[name](dtype is torch.bfloat16, torch.get_num_threads(), *values)


def _address(tensor: Any) -> int:
    if not (tensor.is_cpu and tensor.is_contiguous()):
        raise ValueError("the C++ kernels take contiguous CPU tensors")
    return tensor.data_ptr()


def load_library(instruction_set: str | None = None) -> Library | None:
    """The named build, else the one in KVC_CPU_ISA, else the best. None if nothing was built."""
    forced = instruction_set or os.environ.get("KVC_CPU_ISA")
    available = runnable_instruction_sets()
    if forced and forced not in available:
        raise KVCError(f"KVC_CPU_ISA={forced} cannot run here. Unset it, or choose from: {', '.join(available)}.")
    return _open(forced or available[-1]) if available else None


def runnable_instruction_sets() -> list[str]:
    portable = _open("portable")
    return [name for name in INSTRUCTION_SETS[: portable.cpu_level + 1] if _open(name)] if portable else []


@functools.cache
def _open(instruction_set: str) -> Library | None:
    for suffix in EXTENSION_SUFFIXES:
        try:
            return Library(Path(__file__).with_name(f"_{instruction_set}{suffix}"), instruction_set)
        except OSError:  # not built, or built against a runtime that this machine lacks
            continue
    return None
