"""Measures us and the peers in turn, on the same model, precision, prompts and threads."""

import argparse
import functools
import statistics
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.measuring import THREADS, Ledger, Result, run_contender, run_process
from benchmarks.workloads import SHARED, prompts_of_length

CELLS = [(name, size) for name in ("SnapKV", "PyramidKV", "AdaSnapKV") for size in (128, 256, 512, 1024)]
DTYPES = ("bfloat16", "float32")
PEERS = ("kvpress", "vllm", "transformers")
Pair = tuple[float, float]  # our seconds, and theirs


class Benchmark:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.ledger = options, Ledger(options.ledger)
        self.dtype, self.peer_dtype = options.dtype, options.peer_dtype or options.dtype
        self.prompts = functools.cache(functools.partial(prompts_of_length, options.model, options.data))

    def contend(self, key: str, name: str, size: tuple[int, int] | None = None, **job: Any) -> Result:
        """`size` is the count and the length of the prompts."""
        dtype = self.peer_dtype if name in PEERS else self.dtype

        def measure() -> Result:
            python = {"vllm": self.options.vllm, "kvpress": self.options.kvpress}.get(name, sys.executable)
            settings = {"model": self.options.model, "dtype": dtype, "eager": self.options.vllm_eager} | job
            prompts = {"prompts": self.prompts(*size)} if size else {}
            return run_contender(python, "transformers" if name == "kvpress" else name, settings | prompts)

        return self.ledger.get(f"{dtype}/{key}/{name}", measure)

    def whole_run(self, key: str, *overrides: str) -> Result:
        def measure() -> Result:
            with tempfile.TemporaryDirectory() as folder:
                model = ["model=smollm2-135m", f"model.path='{self.options.model}'", f"model.dtype={self.dtype}"]
                rest = [f"data.path='{self.options.data}'", "max_new_tokens=32", f"results_dir='{folder}'"]
                return run_process(
                    [sys.executable, "-m", "kvc_eval", "run", "experiment=table2", *model, *rest, *overrides]
                )[1]

        return self.ledger.get(f"{self.dtype}/{key}", measure)

    def cells(self, turn: int) -> Pair:
        ours, theirs = (
            self.contend(f"cells/{turn}", name, (1, 4096), new_tokens=32, cells=CELLS) for name in ("ours", "kvpress")
        )
        return ours["seconds"], theirs["seconds"]

    def table(self, turn: int) -> Pair:
        records = "subsets=[narrativeqa]", "limit=4", "max_prompt_tokens=4096"
        whole = self.whole_run(f"table/{turn}/all", *records)
        return whole["seconds"], self.whole_run(f"table/{turn}/full", *records, "methods=[full]")["seconds"]

    def prefill(self, turn: int) -> Pair:
        ours, *peers = (
            self.contend(f"prefill/{turn}", name, (1, 4096), new_tokens=1)["seconds"]
            for name in ("ours", "vllm", "transformers")
        )
        return ours, min(peers)

    def throughput(self, turn: int, rate: int) -> Pair:
        ours = self.contend(f"throughput/{turn}/rate-{rate}", "ours", (32, 1000), new_tokens=256, pool=4096, rate=rate)
        return ours["seconds"], self.contend(f"throughput/{turn}", "vllm", (32, 1000), new_tokens=256, pool=4096)[
            "seconds"
        ]

    def against_plain(self, name: str, turn: int, **job: Any) -> Pair:
        ours, plain = (
            self.contend(f"{name}/{turn}/plain={plain}", name, plain=plain, **job) for plain in (False, True)
        )
        if ours.get("scores") != plain.get("scores"):
            raise SystemExit("Our scores differ from the packages'.")
        return ours["seconds"], plain["seconds"]

    def rows(self) -> dict[str, tuple[str, float, Callable[[int], Pair]]]:
        """By name: a title, the least ratio of their time to ours, and one turn of measuring."""
        predictions = str(self.options.predictions)
        return {
            "cells": ("12 cells; kvpress, a run per cell", 15, self.cells),
            "table": ("37 cells, 4 records, whole process; our Full Cache alone", 1 / 3, self.table),
            "prefill": ("Prefill; the faster of vLLM and transformers", 1.5, self.prefill),
            "throughput": ("Uncompressed throughput; vLLM", 1, lambda turn: self.throughput(turn, 1)),
            "rate-64": ("Throughput at rate 64; vLLM", 2, lambda turn: self.throughput(turn, 64)),
            "paged": (
                "Paged attention over 1 GiB; reading it",
                1 / 3,
                lambda turn: self.against_plain("paged_attention", turn),
            ),
            "scoring": (
                "Scoring; rouge and fuzzywuzzy",
                10,
                lambda turn: self.against_plain("scoring", turn, folder=predictions),
            ),
        }

    def print_ratios(self, names: list[str]) -> bool:
        rows = {name: row for name, row in self.rows().items() if name in names}
        turns = [
            {name: measure(turn) for name, (_, _, measure) in rows.items()} for turn in range(self.options.repeats)
        ]
        print(f"\nOurs in {self.dtype} and the peers in {self.peer_dtype}, on {THREADS} threads; turns: {len(turns)}.")
        print("Times and ratios are medians. A ratio is their time over ours in the same turn.\n")
        print("| Work; against | Ours, s | Theirs, s | Ratio | Range | Target | Holds |\n|---|--:|--:|--:|--:|--:|---|")
        all_hold = True
        for name, (title, target, _) in rows.items():
            ours, theirs = zip(*(turn[name] for turn in turns), strict=True)
            ratios = [b / a for a, b in zip(ours, theirs, strict=True)]
            ratio = statistics.median(ratios)
            all_hold &= ratio >= target
            verdict = f"{target:.2f} | {'yes' if ratio >= target else 'NO'}"
            times = f"{statistics.median(ours):.3g} | {statistics.median(theirs):.4g}"
            spread = f"{min(ratios):.2f}-{max(ratios):.2f}" if len(ratios) > 1 else "one turn"
            print(f"| {title} | {times} | {ratio:.2f} | {spread} | {verdict} |")
        return all_hold

    def print_growth(self) -> None:
        lines = []
        for tokens in (800, 2000, 4000, 8000):
            result = self.whole_run(f"growth/{tokens}", "subsets=[musique]", "limit=1", f"max_prompt_tokens={tokens}")
            lines.append((f"1 record of {tokens:,} tokens, 37 cells", result))
        subsets = "subsets=[narrativeqa,qasper,multifieldqa_en,hotpotqa,2wikimqa,gov_report,qmsum,trec,triviaqa,samsum]"
        for limit in (1, 10):
            small = "methods=[full,kvc-w8-l2]", "cache_sizes=[128]", "max_prompt_tokens=400", "engine.cache_tokens=4096"
            result = self.whole_run(f"growth/records-{limit}", subsets, f"limit={limit}", *small)
            lines.append((f"{10 * limit} records of 400 tokens, 2 cells, a fixed pool", result))
        print("\n| Whole process, one run each | Time, s | Peak memory, MiB |\n|---|--:|--:|")
        for title, result in lines:
            print(f"| {title} | {result['seconds']:.0f} | {result['peak_mib']:.0f} |")


def help_imports_torch() -> bool:
    check = "import sys, contextlib, kvc_eval.cli as c\nwith contextlib.suppress(SystemExit): c.main(['--help'])\n"
    return run_process([sys.executable, "-c", check + "print('torch' in sys.modules)"])[0].split()[-1] == "True"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--model", default=".cache/smollm2-135m", help="a model folder")
    parser.add_argument("--data", type=Path, default=SHARED / "longbench", help="LongBench records and templates")
    parser.add_argument("--predictions", type=Path, default=SHARED / "predictions/mistral-full", help="to score")
    parser.add_argument("--dtype", choices=DTYPES, default="bfloat16", help="for everyone")
    parser.add_argument(
        "--peer-dtype", choices=DTYPES, help="for the peers: float32 is faster on a CPU without bfloat16 instructions"
    )
    parser.add_argument("--vllm", default=".cache/vllm-env/bin/python", help="the Python that has vLLM")
    parser.add_argument("--vllm-eager", action="store_true", help="do not let vLLM compile the model")
    parser.add_argument("--kvpress", default=".cache/kvpress-env/bin/python", help="the Python that has kvpress")
    parser.add_argument("--ledger", type=Path, default=Path(".cache/bench.jsonl"), help="delete it to measure afresh")
    parser.add_argument("--repeats", type=int, default=3, help="turns of each row")
    parser.add_argument("--rows", nargs="+", help="only these: cells, table, prefill, throughput, growth, help, ...")
    benchmark = Benchmark(parser.parse_args())
    known = [*benchmark.rows(), "help", "growth"]
    names = benchmark.options.rows or known
    if not set(names) <= set(known):
        parser.error(f"choose rows from: {', '.join(known)}")
    all_hold = names == ["growth"] or benchmark.print_ratios(names)
    if "help" in names:
        imported = help_imports_torch()
        all_hold &= not imported
        print(f"| `kvc --help` | | | | | no torch import | {'NO' if imported else 'yes'} |")
    if "growth" in names:
        benchmark.print_growth()
    sys.exit(0 if all_hold else "A target does not hold.")


if __name__ == "__main__":
    main()
