"""The rows of `make bench` that go through a server."""

import functools
from dataclasses import astuple
from typing import TYPE_CHECKING

from benchmarks.measuring import DTYPES, Pair, Result, Row
from benchmarks.serving import Load, Servers, print_latencies

if TYPE_CHECKING:
    from benchmarks.speed import Benchmark

_SERVERS = {None: "vLLM", 1: "Ours, uncompressed", 64: "Ours, at rate 64"}  # by rate
_COMPARED = {"serve-full": (1, None), "serve-rate-64": (64, None), "serve-share": (64, 1)}


class ServingRows:
    def __init__(self, benchmark: "Benchmark") -> None:
        options, scale = benchmark.options, 1 if benchmark.device == "cpu" else 8  # a GPU would be idle
        self._benchmark, self._long = benchmark, options.serve_context
        self._servers = Servers(options.model, benchmark.device, options.vllm, options.vllm_eager)
        scaled = Load(prompts=Load.prompts * scale, pool_at_16_bits=Load.pool_at_16_bits * scale)
        self._load = Load(*options.serve_load) if options.serve_load else scaled

    def rows(self) -> dict[str, Row]:
        def compared(name: str, turn: int) -> Pair:
            ours, theirs = (self._under_load(turn, rate) for rate in _COMPARED[name])
            return ours, theirs

        def under_load(name: str, title: str, target: float) -> dict[str, Row]:
            return {name: Row(title, target, functools.partial(compared, name))}

        kept = f"A second question on a kept context of {self._long:,} tokens; the first"
        stall = f"The longest stall of an answer beside a prompt of {self._long:,} tokens; its prefill"
        return {
            **under_load("serve-full", "Serving uncompressed; vLLM's server", 1),
            **under_load("serve-rate-64", "Serving at rate 64; vLLM's server", 2.5),
            **under_load("serve-share", "Serving at rate 64; ours uncompressed", 0),
            "serve-kept": Row(kept, 20, lambda turn: self._long_prompt(turn, "second", "first")),
            "serve-stall": Row(stall, 10, lambda turn: self._long_prompt(turn, "stall", "prefill")),
        }

    def print_latencies(self, names: list[str]) -> None:
        measured, turns = {rate for name in names for rate in _COMPARED.get(name, ())}, self._benchmark.options.repeats
        if measured:
            titles = {rate: title for rate, title in _SERVERS.items() if rate in measured}
            print_latencies({titles[rate]: [self._under_load(turn, rate) for turn in range(turns)] for rate in titles})

    def _under_load(self, turn: int, rate: int | None) -> Result:
        dtype = self._faster_dtype("vllm" if rate is None else "ours")
        key = f"serve/{turn}/{astuple(self._load)}/{_SERVERS[rate]}"
        return self._benchmark.recorded(key, dtype, lambda: self._servers.under_load(dtype, self._load, rate))

    def _faster_dtype(self, name: str) -> str:
        """In equal bytes, where 16 bits hold twice the batch. The trial fills the larger pool once, without HTTP."""
        benchmark, load = self._benchmark, self._load
        if forced := (benchmark.options.peer_dtype if name == "vllm" else None) or benchmark.options.dtype:
            return forced
        size = max(load.pool_at_16_bits // (load.input_tokens + load.output_tokens), 1), load.input_tokens

        def seconds(dtype: str) -> float:
            job: Result = {"new_tokens": load.output_tokens, "pool": load.pool_tokens(dtype)}
            return benchmark.contend(f"trial/serve/{astuple(load)[1:]}", name, dtype, size, **job)["seconds"]

        return min(DTYPES[benchmark.device], key=seconds)

    def _long_prompt(self, turn: int, ours: str, theirs: str) -> Pair:
        benchmark, dtype = self._benchmark, self._benchmark.faster_dtype("ours", "prefill")

        def measure() -> Result:
            return self._servers.beside_a_long_prompt(dtype, benchmark.prompts(2, self._long))

        found = benchmark.recorded(f"serve/{turn}/long/{self._long}", dtype, measure)
        return found | {"seconds": found[ours]}, found | {"seconds": found[theirs]}
