"""Our server and vLLM's under one `vllm bench serve` load, and how ours answers beside a long prompt."""

import contextlib
import itertools
import json
import os
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.measuring import ENVIRONMENT, Result, run_process
from kvc import Checkpoint

VLLM_COMMAND = "-P", str(Path(__file__).with_name("vllm_command.py"))
_OFFLINE = {"HF_HUB_DISABLE_TELEMETRY": "1", "NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}
_START_SECONDS = 1200
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
LATENCIES = {
    "median_ttft_ms": "First token, median",
    "p99_ttft_ms": "99th",
    "median_itl_ms": "Between tokens, median",
    "p99_itl_ms": "99th",
}


@dataclass(frozen=True)
class Load:
    """All prompts arrive at once. The pool, and not the load, limits an uncompressed batch."""

    prompts: int = 24
    input_tokens: int = 1000
    output_tokens: int = 256
    pool_at_16_bits: int = 8192  # in tokens; the same bytes hold half as many in float32

    def pool_tokens(self, dtype: str) -> int:
        return self.pool_at_16_bits // (2 if dtype == "float32" else 1)


@dataclass(frozen=True)
class Servers:
    model: str
    device: str
    vllm_python: str
    vllm_eager: bool = False

    def ours(self, dtype: str, *overrides: str) -> contextlib.AbstractContextManager[str]:
        command = [sys.executable, "-m", "kvc_eval", "serve", f"model.path={self.model}", f"model.dtype={dtype}"]
        return _serving([*command, f"engine.device={self.device}", *overrides], "port=")

    def under_load(self, dtype: str, load: Load, rate: int | None) -> Result:
        """Rate 1 is our full cache, and None is vLLM. A rate has the triggers of `kvc bench`."""
        if rate is None:
            shape = Checkpoint(self.model).shape
            pool = shape.blocks(load.pool_at_16_bits) * shape.block_bytes(2)
            command = [self.vllm_python, *VLLM_COMMAND, "serve", self.model, "--host=127.0.0.1", f"--dtype={dtype}"]
            command += [f"--kv-cache-memory-bytes={pool}", "--no-enable-prefix-caching", "--generation-config=vllm"]
            command += [f"--max-model-len={load.input_tokens + load.output_tokens + 64}", "--max-num-seqs=256"]
            command += [f"--gpu-memory-utilization={0.1 if self.device == 'cpu' else 0.9}"]
            server: contextlib.AbstractContextManager[str] = _serving(
                [*command, *(["--enforce-eager"] if self.vllm_eager else [])], "--port="
            )
        else:
            method = "kvc-w8-l2(protected_window=32,compress_on_prefill=true,compress_on_pressure=true)"
            cells = ["methods=[full]"] if rate == 1 else [f"methods=[{method}]", f"compression_rates=[{rate}]"]
            server = self.ours(dtype, f"engine.cache_tokens={load.pool_tokens(dtype)}", *cells)
        with server as url:
            _wait(url, [1] * min(200, load.input_tokens))  # warms up
            return self.drive(url, load)

    def drive(self, url: str, load: Load) -> Result:
        with tempfile.NamedTemporaryFile("r", suffix=".json") as file:
            command = [self.vllm_python, *VLLM_COMMAND, "bench", "serve", f"--base-url={url}", "--dataset-name=random"]
            command += [f"--random-input-len={load.input_tokens}", f"--random-output-len={load.output_tokens}"]
            command += [f"--num-prompts={load.prompts}", "--ignore-eos", "--temperature=0", "--disable-tqdm"]
            command += ["--percentile-metrics=ttft,itl", "--metric-percentiles=99", "--save-result"]
            run_process([*command, f"--result-filename={file.name}"], _OFFLINE)
            found = json.load(file)
        if (found["completed"], found["total_output_tokens"]) != (load.prompts, load.prompts * load.output_tokens):
            raise SystemExit(f"Only {found['completed']} requests ended, with {found['total_output_tokens']} tokens.")
        return {"seconds": found["duration"]} | {name: found[name] for name in ("request_throughput", *LATENCIES)}

    def beside_a_long_prompt(self, dtype: str, documents: list[list[int]]) -> Result:
        """Seconds to the first token of two questions on one document, and the stall that another document causes."""
        (kept, other), length = documents, len(documents[0])
        cells = "methods=[kvc-w8-l2]", "cache_sizes=[128]", f"engine.cache_tokens={2 * length + 1024}"
        with self.ours(dtype, *cells) as url, ThreadPoolExecutor(1) as thread:
            _wait(url, kept[:200])  # warms up
            first, second = (_wait(url, kept + other[at : at + 16], context_tokens=length) for at in (0, 16))
            prefill, running, arrivals = _wait(url, other), _tokens(url, kept[:200], length), []
            with contextlib.closing(running):
                arrivals.append(next(running))
                newcomer = thread.submit(_wait, url, other)
                while not newcomer.done():
                    arrivals.append(next(running))
                newcomer.result()
        stall = max(later - earlier for earlier, later in itertools.pairwise(arrivals))
        return {"first": first, "second": second, "prefill": prefill, "stall": stall}


def print_latencies(turns: dict[str, list[Result]]) -> None:
    """`turns` has each server's results, by its title."""
    print(
        f"\n| Server | In | Requests a second | {', s | '.join(LATENCIES.values())}, s |\n|---|---|--:|--:|--:|--:|--:|"
    )
    for title, results in turns.items():
        rate = statistics.median(result["request_throughput"] for result in results)
        seconds = (f"{statistics.median(result[name] for result in results) / 1000:.3g}" for name in LATENCIES)
        print(f"| {title} | {results[0]['dtype']} | {rate:.3g} | {' | '.join(seconds)} |")


@contextlib.contextmanager
def _serving(command: list[str], port_flag: str) -> Iterator[str]:
    """The URL of a server that answers. vLLM has processes of its own, which end with its group."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    url, deadline = f"http://127.0.0.1:{port}", time.monotonic() + _START_SECONDS
    environment = {name: value for name, value in os.environ.items() if name not in ("KVC_API_KEY", "VLLM_API_KEY")}
    with tempfile.TemporaryFile("w+") as log:
        options: dict[str, Any] = {"stdout": log, "stderr": log, "env": environment | ENVIRONMENT | _OFFLINE}
        process = subprocess.Popen([*command, f"{port_flag}{port}"], process_group=0, **options)
        try:
            while not _is_healthy(url):
                if process.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise SystemExit(f"{' '.join(command)} did not start:\n{log.read()[-4000:]}")
                time.sleep(0.5)
            yield url
        finally:
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(20)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def _is_healthy(url: str) -> bool:
    with contextlib.suppress(OSError), _DIRECT.open(f"{url}/health", timeout=5):
        return True
    return False


def _tokens(url: str, prompt: list[int], count: int, **more: Any) -> Generator[float, None, None]:
    """When each token arrives."""
    body = {"prompt": prompt, "max_tokens": count, "temperature": 0, "ignore_eos": True, "stream": True} | more
    headers = {"Content-Type": "application/json"}
    with _DIRECT.open(urllib.request.Request(f"{url}/v1/completions", json.dumps(body).encode(), headers)) as reply:
        for line in reply:
            if line.startswith(b"data: {"):
                if "error" in (event := json.loads(line[6:])):
                    raise SystemExit(f"A request failed: {event['error']}")
                yield time.perf_counter()


def _wait(url: str, prompt: list[int], **more: Any) -> float:
    """The seconds to an answer's first token."""
    start = time.perf_counter()
    first, *_ = _tokens(url, prompt, 4, **more)
    return first - start
