"""The time that a device spends on some of its work."""

import contextlib
import time
from collections import deque
from collections.abc import Iterator

import torch


class Stopwatch:
    """A GPU's spans are read from events once they have passed, so timing never makes the host wait."""

    def __init__(self, device: torch.device) -> None:
        self._on_gpu, self._seconds = device.type == "cuda", 0.0
        self._spans: deque[list[torch.cuda.Event]] = deque()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        if self._on_gpu:
            start, end = span = [torch.cuda.Event(enable_timing=True) for _ in range(2)]
            start.record()
            yield
            end.record()
            self._spans.append(span)
        else:
            began = time.perf_counter()
            yield
            self._seconds += time.perf_counter() - began

    def collect(self, wait: bool) -> float:
        """The seconds since the last call."""
        if wait and self._spans:
            self._spans[-1][1].synchronize()
        while self._spans and self._spans[0][1].query():
            start, end = self._spans.popleft()
            self._seconds += start.elapsed_time(end) / 1000
        seconds, self._seconds = self._seconds, 0.0
        return seconds
