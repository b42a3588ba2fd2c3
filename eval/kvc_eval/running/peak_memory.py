"""A job's own peak memory, though a sweep runs its jobs in one process."""

import contextlib
import ctypes
import re
from pathlib import Path

import psutil
import torch


def reset_peak(device: torch.device) -> None:
    """Garbage counts as held. Closing an engine collects it, so a job starts without any."""
    if device.type == "cuda":
        torch.cuda.init()
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats(device)
        return
    with contextlib.suppress(OSError, AttributeError):  # Linux with glibc only
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")


def peak_bytes(device: torch.device) -> int:
    """Since `reset_peak`. On a system that keeps no resettable peak, the memory held now."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    with contextlib.suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return int(found[1]) * 1024
    return psutil.Process().memory_info().rss
