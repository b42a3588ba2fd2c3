"""A job of a local sweep leaves the card as it found it."""

import gc
import multiprocessing
import traceback
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

from kvc import KVCError


def run_in_own_process(job: Callable[[], None]) -> None:
    """For vLLM, which gives its memory back only when its process ends. `job` and its errors must be picklable."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        try:
            executor.submit(job).result()
        except BrokenProcessPool:
            raise KVCError("The job's process died, perhaps for lack of host memory. See its output above.") from None


def release_frames(error: BaseException) -> None:
    """Hydra keeps a failed job's error, whose traceback would keep weights that never became an engine to close."""
    pending, seen = [error], set()
    while pending:
        if id(cause := pending.pop()) not in seen:
            seen.add(id(cause))
            traceback.clear_frames(cause.__traceback__)
            pending += [earlier for earlier in (cause.__cause__, cause.__context__) if earlier is not None]
    gc.collect()
