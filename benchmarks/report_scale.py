"""Time and peak memory of `kvc report` on a made-up run of Table 2's size, and on a multiple of it."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import run_process
from kvc_eval.report.tables.paper import published_rows
from kvc_eval.store.identity import CellInfo, RunInfo
from kvc_eval.store.writer import Writer
from kvc_eval.tasks.longbench.subsets import PAPER_SUBSETS, subset_named

SETTINGS = {
    **dict.fromkeys(
        ["model", "dtype", "engine", "protocol", "question", "data", "prompts", "code_similarity"], "made up"
    ),
    **dict.fromkeys(["max_prompt_tokens", "max_new_tokens"]),
}


def make_up_run(folder: Path, multiple: int) -> None:
    """Predictions and answers are about as long as real ones."""
    writer, generator = Writer(folder, RunInfo(SETTINGS, "made up"), {}), np.random.default_rng(0)
    for line in published_rows(2)[1]:
        cell = CellInfo(line.method, line.cache_size)
        for subset in map(subset_named, PAPER_SUBSETS):
            text = "word " * subset.new_tokens
            row = {"pred": text, "answers": [text], "dataset": subset.name, "kv_bytes": line.kv_bytes or 1 << 30}
            for index, score in enumerate(generator.random(subset.records * multiple)):
                writer.store(cell, row | {"_id": f"{index:048}", "score": score, "record_hash": "0" * 16})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("multiples", type=int, nargs="*", default=[1, 10], help="of 3,750 records (default: 1 10)")
    for multiple in parser.parse_args().multiples:
        with tempfile.TemporaryDirectory() as folder:
            make_up_run(Path(folder, "results"), multiple)
            _, cost = run_process(
                [sys.executable, "-m", "kvc_eval", "report", f"{folder}/results", "--out", f"{folder}/out"]
            )
        print(
            f"37 cells by {3750 * multiple:,} records: {cost['seconds']:.0f} s, {cost['peak_mib']:.0f} MiB", flush=True
        )


if __name__ == "__main__":
    main()
