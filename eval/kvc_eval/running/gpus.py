"""One machine with several GPUs: a process for each, which sees only its own.

The process that starts them holds no GPU memory.
"""

import multiprocessing
import os
from collections.abc import Callable

import torch

from kvc import KVCError


def run_on_each_gpu(count: int, work: Callable[[int], None]) -> None:
    """`work` gets the process's number, and must be picklable."""
    before = os.environ.get("CUDA_VISIBLE_DEVICES")
    devices = (
        [d for d in before.split(",") if d] if before is not None else [*map(str, range(torch.cuda.device_count()))]
    )
    if count > len(devices):
        raise KVCError(f"gpus={count}, but {len(devices)} are visible. Lower it, or check CUDA_VISIBLE_DEVICES.")
    processes = [multiprocessing.get_context("spawn").Process(target=work, args=(i,)) for i in range(count)]
    try:
        for process, device in zip(processes, devices, strict=False):
            os.environ["CUDA_VISIBLE_DEVICES"] = device  # read when the child first touches CUDA
            process.start()
    finally:
        os.environ.pop("CUDA_VISIBLE_DEVICES", None)
        if before is not None:
            os.environ["CUDA_VISIBLE_DEVICES"] = before
    for process in processes:
        process.join()
    if failed := [device for process, device in zip(processes, devices, strict=False) if process.exitcode]:
        raise KVCError(f"The jobs on GPU {', '.join(failed)} failed; see above. `kvc status` shows what is missing.")
