"""Measures us and the peers in turn, on the same model, prompts and threads, each in its faster precision."""

import argparse
import functools
import statistics
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.launches import print_launches
from benchmarks.measuring import DTYPES, THREADS, Ledger, Pair, Result, Row, run_contender, run_process
from benchmarks.release import release_environment
from benchmarks.serving_rows import ServingRows
from benchmarks.workloads import SHARED, model_origin, prompts_of_length
from kvc.model.devices import resolve_device

CELLS = [(name, size) for name in ("SnapKV", "PyramidKV", "AdaSnapKV") for size in (128, 256, 512, 1024)]
TODAYS = ("KVzip", "ExpectedAttention", "CriticalKV", "KeyDiff", "TOVA")
TODAYS_CELLS = [(name, share) for name in TODAYS for share in (0.25, 0.5, 0.75, 0.875)]
TABLE = "subsets=[narrativeqa]", "limit=4", "max_prompt_tokens=4096"
RELEASE = "0e65076"
PEERS = ("kvpress", "vllm", "transformers")
# A short form of each kind of work decides a contender's precision for it: prompts, their length, and the rest.
TRIALS: dict[str, tuple[tuple[int, int], Result]] = {
    "cells": ((1, 2048), {"new_tokens": 16, "cells": CELLS[::8]}),
    "prefill": ((1, 2048), {"new_tokens": 1}),
    "throughput": ((3, 1000), {"new_tokens": 256, "pool": 4096}),
}


class Benchmark:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.ledger = options, Ledger(options.ledger)
        self.device = resolve_device(options.device).type
        self.prompts = functools.cache(functools.partial(prompts_of_length, options.model, options.data))

    def recorded(self, key: str, dtype: str, measure: Callable[[], Result]) -> Result:
        return self.ledger.get(f"{self.options.model}/{self.device}/{dtype}/{key}", measure) | {"dtype": dtype}

    def contend(self, key: str, name: str, dtype: str, size: tuple[int, int] | None = None, **job: Any) -> Result:
        """`size` is the count and the length of the prompts."""

        def measure() -> Result:
            python = {"vllm": self.options.vllm, "kvpress": self.options.kvpress}.get(name, sys.executable)
            settings = {"model": self.options.model, "device": self.device, "dtype": dtype} | job
            settings |= {"eager": self.options.vllm_eager} | ({"prompts": self.prompts(*size)} if size else {})
            environment = release_environment(RELEASE) if name == "release" else None
            return run_contender(
                python, {"kvpress": "transformers", "release": "ours"}.get(name, name), settings, environment
            )

        return self.recorded(f"{key}/{name}", dtype, measure) | {"name": name}

    def faster_dtype(self, name: str, kind: str) -> str:
        forced = (self.options.peer_dtype if name in PEERS else None) or self.options.dtype
        (size, job), name = TRIALS[kind], "ours" if name == "release" else name
        return forced or min(
            DTYPES[self.device], key=lambda dtype: self.contend(f"trial/{kind}", name, dtype, size, **job)["seconds"]
        )

    def at_its_best(self, kind: str, turn: object, name: str, size: tuple[int, int], **job: Any) -> Result:
        return self.contend(f"{kind}/{turn}", name, self.faster_dtype(name, kind), size, **job)

    def whole_run(self, key: str, *overrides: str, released: bool = False) -> Result:
        dtype = self.faster_dtype("ours", "cells")

        def measure() -> Result:
            with tempfile.TemporaryDirectory() as folder:
                model = ["model=smollm2-135m", f"model.path='{self.options.model}'", f"model.dtype={dtype}"]
                rest = [f"engine.device={self.device}", "max_new_tokens=32", f"results_dir='{folder}'"]
                if self.options.data.is_dir():
                    rest.append(f"data.path='{self.options.data}'")
                command = [sys.executable, "-m", "kvc_eval", "run", "experiment=table2", *model, *rest, *overrides]
                return run_process(command, release_environment(RELEASE) if released else None)[1]

        return self.recorded(key, dtype, measure)

    def cells(self, turn: int) -> Pair:
        ours, theirs = (
            self.at_its_best("cells", turn, name, (1, 4096), new_tokens=32, cells=CELLS) for name in ("ours", "kvpress")
        )
        return ours, theirs

    def todays(self, turn: int) -> Pair:
        job: Result = {"new_tokens": 32, "cells": TODAYS_CELLS}
        ours, theirs = (
            self.at_its_best("cells", f"{turn}/todays", name, (1, 4096), **job) for name in ("ours", "kvpress")
        )
        return ours, theirs

    def second_path(self, turn: int) -> Pair:
        """Both in float32 on a CPU, where PyTorch's own products are at their best."""
        dtype, job = self.options.dtype or DTYPES[self.device][self.device == "cpu"], {"new_tokens": 32, "cells": CELLS}
        fused, stock = (
            self.contend(f"path/{turn}/{on}", "ours", dtype, (1, 4096), fused=on, **job) for on in (True, False)
        )
        return fused, stock

    def narrow(self, turn: int, length: int) -> Pair:
        narrow, wide = (
            self.contend(
                f"narrow/{turn}/{length}/{on}", "paged_attention", "bfloat16", plain=False, narrow=on, length=length
            )
            for on in (True, False)
        )
        return narrow, wide

    def conversation(self, turn: int, cells: list[tuple[str, int]]) -> Pair:
        job: Result = {"new_tokens": 32, "cells": cells}
        five, one = (
            self.at_its_best("cells", f"{turn}/turns={turns}/{len(cells)}", "ours", (1, 4096), turns=turns, **job)
            for turns in (5, 1)
        )
        return five, one

    def replay(self, turn: int, against: str | None, steps: int = 0) -> Pair:
        dtype, job = self.faster_dtype("ours", "cells"), {"cache_size": 128, "steps": steps}
        ours, theirs = (
            self.contend(f"replay/{turn}/{steps}/{method}", "kept_context", dtype, (1, 4096), method=method, **job)
            for method in ("kvc-replay", against)
        )
        return ours, theirs

    def table(self, turn: int) -> Pair:
        whole = self.whole_run(f"table/{turn}/all", *TABLE)
        return whole, self.whole_run(f"table/{turn}/full", *TABLE, "methods=[full]")

    def against_release(self, turn: int, key: str, kind: str, size: tuple[int, int], **job: Any) -> Pair:
        """Who goes first alternates, in case the machine drifts."""
        names = ("ours", "release") if turn % 2 else ("release", "ours")
        found = {name: self.at_its_best(kind, f"{turn}/release/{key}", name, size, **job) for name in names}
        return found["ours"], found["release"]

    def release_rows(self) -> dict[str, Row]:
        """Each row of ours once more, with the release in the peer's place."""

        def row(title: str, kind: str, size: tuple[int, int], **job: Any) -> Row:
            return Row(f"{title}; {RELEASE}", 0.9, lambda turn: self.against_release(turn, title, kind, size, **job))

        def table(turn: int) -> Pair:
            ours, theirs = (self.whole_run(f"table/{turn}/release={on}", *TABLE, released=on) for on in (False, True))
            return ours, theirs

        serving: Result = {"new_tokens": 256, "pool": 4096}
        probed: Result = {"new_tokens": 32, "fidelity": True, "cache_sizes": [48, 64, 96, 128]}
        return {
            "fidelity": row("37 cells with fidelity, 4 prompts of 256 tokens", "cells", (4, 256), **probed),
            "release-cells": row("12 cells", "cells", (1, 4096), new_tokens=32, cells=CELLS),
            "release-todays": row(
                "5 of today's methods at 4 shares", "cells", (1, 4096), new_tokens=32, cells=TODAYS_CELLS
            ),
            "release-second-path": row(
                "12 cells on transformers' layers", "cells", (1, 4096), new_tokens=32, cells=CELLS, fused=False
            ),
            "release-table": Row(f"37 cells, 4 records, whole process; {RELEASE}", 0.9, table),
            "release-prefill": row("Prefill", "prefill", (1, 4096), new_tokens=1),
            "release-throughput": row("Uncompressed throughput", "throughput", (32, 1000), rate=1, **serving),
            "release-rate-64": row("Throughput at rate 64", "throughput", (32, 1000), rate=64, **serving),
        }

    def prefill(self, turn: int) -> Pair:
        ours, *peers = (
            self.at_its_best("prefill", turn, name, (1, 4096), new_tokens=1)
            for name in ("ours", "vllm", "transformers")
        )
        return ours, min(peers, key=lambda result: result["seconds"])

    def peak(self, turn: int) -> Pair:
        """Their time is that of the prefill's arithmetic at the speed of the fastest large matrix product."""
        ours = self.at_its_best("prefill", turn, "ours", (1, 4096), new_tokens=1)
        products = (self.contend(f"peak/{turn}", "matrix_product", dtype) for dtype in DTYPES[self.device])
        best = max(products, key=lambda result: result["flops"])
        return ours, best | {"seconds": ours["prefill_operations"] / best["flops"]}

    def throughput(self, turn: int, rate: int) -> Pair:
        scale = 1 if self.device == "cpu" else 8  # a GPU would be idle in a CPU's pool
        size, job = (32 * scale, 1000), {"new_tokens": 256, "pool": 4096 * scale}
        ours = self.at_its_best("throughput", f"{turn}/rate-{rate}", "ours", size, rate=rate, **job)
        return ours, self.at_its_best("throughput", turn, "vllm", size, **job)

    def against_plain(self, name: str, dtype: str, turn: int, **job: Any) -> Pair:
        ours, plain = (
            self.contend(f"{name}/{turn}/plain={plain}", name, dtype, plain=plain, **job) for plain in (False, True)
        )
        if ours.get("scores") != plain.get("scores"):
            raise SystemExit("Our scores differ from the packages'.")
        return ours, plain

    def rows(self) -> dict[str, Row]:
        def paged(turn: int) -> Pair:
            return self.against_plain("paged_attention", self.faster_dtype("ours", "throughput"), turn)

        def quest(turn: int) -> Pair:
            return self.against_plain("sparse_reading", self.options.dtype or "bfloat16", turn)

        scoring = functools.partial(self.against_plain, "scoring", "", folder=str(self.options.predictions))
        return (
            {
                "cells": Row("12 cells; kvpress, a run per cell", 20, self.cells),
                "todays": Row("5 of today's methods at 4 shares; kvpress, a run per cell", 10, self.todays),
                "second-path": Row("12 cells on our blocks; on transformers' layers", 0, self.second_path),
                "table": Row("37 cells, 4 records, whole process; our Full Cache alone", 1 / 3, self.table),
                "turns": Row(
                    "Five turns under SnapKV at 256; one turn",
                    1 / 1.5,
                    lambda n: self.conversation(n, [("SnapKV", 256)]),
                ),
                "turns-full": Row(
                    "Five turns on the full cache; one turn", 1 / 1.5, lambda n: self.conversation(n, [])
                ),
                "prefill": Row("Prefill; the faster of vLLM and transformers", 1, self.prefill),
                "peak": Row("Prefill; its arithmetic at the peak of a matrix product", 0, self.peak),
                "throughput": Row("Uncompressed throughput; vLLM", 1, lambda turn: self.throughput(turn, 1)),
                "rate-64": Row("Throughput at rate 64; vLLM", 3, lambda turn: self.throughput(turn, 64)),
                "paged": Row("Paged attention over 1 GiB; reading it in order", 0.6, paged),
                "quest": Row("Quest's attention at 512 of 8,000 tokens, Mistral-7B's heads; dense", 3, quest),
                "narrow": Row(
                    "Packed entries, 4,096 a head; as many of 16 bits", 1, lambda turn: self.narrow(turn, 4096)
                ),
                "narrow-short": Row(
                    "Packed entries, 304 a head; as many of 16 bits", 1, lambda turn: self.narrow(turn, 304)
                ),
                "replay": Row("Compressing with KVC-replay; with KVzip", 1, lambda turn: self.replay(turn, "kvzip")),
                "replay-step": Row(
                    "A step after KVC-replay; with the full cache", 1, lambda turn: self.replay(turn, None, 64)
                ),
            }
            | ServingRows(self).rows()
            | self.release_rows()
            | (
                {"scoring": Row("Scoring; rouge and fuzzywuzzy", 10, scoring)}
                if self.options.predictions.is_dir()
                else {}
            )
        )

    def print_ratios(self, names: list[str]) -> list[str]:
        """Returns the rows that miss their target."""
        rows = {name: row for name, row in self.rows().items() if name in names}
        turns = [{name: row.measure(turn) for name, row in rows.items()} for turn in range(self.options.repeats)]
        print(f"\n{model_origin(self.options.model)}, on {self.device} with {THREADS} threads; turns: {len(turns)}.")
        print("Times and ratios are medians. A ratio is their time over ours in the same turn.\n")
        print("| Work; against | Ours, s | In | Theirs, s | In | Ratio | Range |\n|---|--:|---|--:|---|--:|--:|")
        missed = []
        for name, row in rows.items():
            sides = list(zip(*(turn[name] for turn in turns), strict=True))
            ratios = [theirs["seconds"] / ours["seconds"] for ours, theirs in zip(*sides, strict=True)]
            ratio = statistics.median(ratios)
            times = (f"{statistics.median(r['seconds'] for r in side):.3g} | {side[0]['dtype']}" for side in sides)
            spread = f"{min(ratios):.2f}-{max(ratios):.2f}" if len(ratios) > 1 else "one turn"
            print(f"| {row.title} | {' | '.join(times)} | {ratio:.2f} | {spread} |")
            if ratio < row.target and self.device == "cpu":
                missed.append(f"{name} ({ratio:.2f}, of {row.target:.2g})")
        return missed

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
    parser.add_argument("--model", default=".cache/smollm2-135m", help="a hub id or a folder")
    parser.add_argument("--device", default="auto", choices=["auto", *DTYPES], help="auto takes a GPU if there is one")
    parser.add_argument(
        "--data",
        type=Path,
        default=SHARED / "longbench",
        help="LongBench records and templates; without them, prompts are random tokens",
    )
    parser.add_argument("--predictions", type=Path, default=SHARED / "predictions/mistral-full", help="to score")
    precisions = sorted({*DTYPES["cpu"], *DTYPES["cuda"]})
    parser.add_argument("--dtype", choices=precisions, help="for everyone, in place of each one's faster precision")
    parser.add_argument("--peer-dtype", choices=precisions, help="the same for the peers alone")
    parser.add_argument("--vllm", default=".cache/vllm-env/bin/python", help="the Python that has vLLM")
    parser.add_argument("--vllm-eager", action="store_true", help="do not let vLLM compile the model")
    parser.add_argument("--kvpress", default=".cache/kvpress-env/bin/python", help="the Python that has kvpress")
    parser.add_argument("--ledger", type=Path, default=Path(".cache/bench.jsonl"), help="delete it to measure afresh")
    parser.add_argument("--repeats", type=int, default=3, help="turns of each row")
    sizes = "PROMPTS", "INPUT", "OUTPUT", "POOL"
    parser.add_argument("--serve-load", nargs=4, type=int, metavar=sizes, help="the pool is in tokens of 16 bits")
    parser.add_argument("--serve-context", type=int, default=4096, help="the tokens of a kept or stalling prompt")
    parser.add_argument(
        "--rows",
        nargs="+",
        help="only these: cells, table, prefill, serve, release (all beside the last release), ...",
    )
    benchmark = Benchmark(parser.parse_args())
    known = [*benchmark.rows(), "launches", "help", "growth"]
    beside_release = [name for name in known if name.startswith("release-")]
    names = benchmark.options.rows or [name for name in known if name not in beside_release]
    groups = {"release": beside_release, "serve": [name for name in known if name.startswith("serve-")]}
    names = [name for given in names for name in groups.get(given, [given])]
    if not set(names) <= set(known):
        parser.error(f"choose rows from: {', '.join(known)}")
    missed = benchmark.print_ratios(names) if benchmark.rows().keys() & names else []
    ServingRows(benchmark).print_latencies(names)
    if "launches" in names and not print_launches():
        missed.append("launches")
    if "help" in names:
        imported = help_imports_torch()
        if imported:
            missed.append("help")
        print(f"\n`kvc --help` {'imports' if imported else 'does not import'} torch.")
    if "growth" in names:
        benchmark.print_growth()
    sys.exit(f"These miss their targets: {', '.join(missed)}." if missed else 0)


if __name__ == "__main__":
    main()
