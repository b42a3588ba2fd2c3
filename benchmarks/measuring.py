"""Runs measurements in processes of their own, and keeps each result as it arrives."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Result = dict[str, Any]
Pair = tuple[Result, Result]  # ours, and theirs

DTYPES = {"cpu": ("bfloat16", "float32"), "cuda": ("bfloat16", "float16")}
THREADS = len(os.sched_getaffinity(0))
ENVIRONMENT = {
    "OMP_NUM_THREADS": str(THREADS),
    "VLLM_CPU_OMP_THREADS_BIND": ",".join(map(str, sorted(os.sched_getaffinity(0)))),
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
}


@dataclass(frozen=True)
class Row:
    title: str
    target: float  # the least ratio of their time to ours, on a CPU
    measure: Callable[[int], Pair]  # one turn


class Ledger:
    """An append-only file of results, so that a stopped benchmark goes on where it was."""

    def __init__(self, path: Path, quiet: bool = False) -> None:
        self.path, self.quiet = path, quiet
        path.parent.mkdir(parents=True, exist_ok=True)
        lines = path.read_text().splitlines() if path.exists() else []
        self.results: dict[str, Result] = dict(json.loads(line) for line in lines)

    def get(self, key: str, measure: Callable[[], Result]) -> Result:
        if key not in self.results:
            self.results[key] = measure()
            with self.path.open("a") as file:
                file.write(json.dumps([key, self.results[key]]) + "\n")
            if not self.quiet:
                print(f"{key}: {json.dumps(self.results[key])[:150]}", file=sys.stderr, flush=True)
        return self.results[key]


def run_process(command: list[str], more_environment: dict[str, str] | None = None) -> tuple[str, Result]:
    """Its output, and its wall time and peak memory."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        start, environment = time.perf_counter(), os.environ | ENVIRONMENT | (more_environment or {})
        process = subprocess.Popen(command, stdout=out, stderr=errors, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        out.seek(0), errors.seek(0)
        if status:
            raise SystemExit(f"{' '.join(command)} failed:\n{out.read()[-2000:]}{errors.read()[-3000:]}")
        return out.read(), {"seconds": seconds, "peak_mib": usage.ru_maxrss / 1024}


def run_contender(python: str, name: str, job: Result, more_environment: dict[str, str] | None = None) -> Result:
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(job, file)
        file.flush()
        command = [python, str(Path(__file__).with_name("contenders.py")), name, file.name]
        printed, _ = run_process(command, more_environment)
    return json.loads(next(line for line in reversed(printed.splitlines()) if line.startswith('{"seconds"')))
