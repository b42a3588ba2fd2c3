"""kvc-lookahead against KVC-w8-L2 and KVC-w32-L2: KL from the full cache, LongBench scores, and time.

Its settings were chosen on the even records of each English subset (counted from 0). This measures the odd ones.
"""

import argparse
import functools
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import kvc
from benchmarks.measuring import Ledger, Result
from benchmarks.workloads import SHARED, model_origin, prompt_builder
from kvc_eval.io.progress import progress_bar
from kvc_eval.report.bootstrap import Bootstrap, Estimate
from kvc_eval.report.tables import estimate_value
from kvc_eval.tasks.longbench.data import load_records
from kvc_eval.tasks.longbench.metrics import score_prediction
from kvc_eval.tasks.longbench.subsets import PAPER_SUBSETS
from kvc_eval.tasks.records import Record

METHODS: dict[str, Any] = {
    "kvc-w8-l2": kvc.KVCompress,
    "kvc-w32-l2": functools.partial(kvc.KVCompress, window=32),
    "kvc-lookahead": kvc.KVCLookahead,
}
SIZES = (128, 256)
CELLS = {"full": None} | {f"{name}@{size}": make(cache_size=size) for size in SIZES for name, make in METHODS.items()}


def measure_record(llm: kvc.LLM, record: Record, request: kvc.Request) -> Result:
    results = {}
    for output in llm.stream([request]):
        if isinstance(output, kvc.Failure):
            raise output.error
        reference = record.reference
        score = score_prediction(record.subset, output.text, reference.answers, reference.all_classes, "levenshtein")
        results[list(CELLS)[output.cell]] = {
            "step_kl": output.step_kl,
            "score": 100 * score,
            "kv_bytes": output.kv_bytes,
        }
    return results


def measure_time(llm: kvc.LLM, token_ids: Any) -> Result:
    """A prefill and 32 tokens, for one method at a time."""
    seconds = {}
    for name in ("kvc-w8-l2@128", "kvc-lookahead@128"):
        start = time.perf_counter()
        llm.generate([token_ids], CELLS[name], 32, ignore_eos=True)
        seconds[name] = time.perf_counter() - start
    return seconds


def ratio(ours: pd.Series, theirs: pd.Series) -> Estimate:
    """Of the means, with a paired percentile interval."""
    draws = np.random.default_rng(0).integers(len(ours), size=(10_000, len(ours)))
    low, high = np.quantile(ours.to_numpy()[draws].mean(1) / theirs.to_numpy()[draws].mean(1), [0.025, 0.975])
    return Estimate(ours.mean() / theirs.mean(), low, high, len(ours))


def print_figures(rows: dict[tuple[str, str], Result]) -> None:
    def kl(cell: str, first_step: int = 0) -> pd.Series:
        steps = {key: row[cell]["step_kl"][first_step:] for key, row in rows.items()}
        return pd.Series({key: np.mean(values) for key, values in steps.items() if values})

    def scores(cell: str) -> dict[str, pd.Series]:
        series = pd.Series({key: row[cell]["score"] for key, row in rows.items()})
        return {str(subset): part for subset, part in series.groupby(level=0)}

    bootstrap = Bootstrap()
    print(
        f"\n{len(kl('full'))} records; {len(kl('full', 16))} go on after step 16. Brackets are paired 95% intervals.\n"
    )
    print("| Cell | KL | Of kvc-w8-l2's | After step 16, of kvc-w32-l2's | Score | Minus kvc-w8-l2's | KV MiB |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for cell in CELLS:
        size = cell.partition("@")[2]
        first, second = f"kvc-w8-l2@{size}", f"kvc-w32-l2@{size}"
        average = bootstrap.estimate(scores(cell)).average
        columns = [
            f"{kl(cell).mean():.3f}",
            estimate_value(ratio(kl(cell), kl(first)), False).text if size and cell != first else "",
            estimate_value(ratio(kl(cell, 16), kl(second, 16)), False).text if size and cell != second else "",
            f"{average.mean:.2f}" if average else "",
            estimate_value(bootstrap.difference(scores(cell), scores(first)).average, True).text
            if size and cell != first
            else "",
            f"{np.mean([row[cell]['kv_bytes'] for row in rows.values()]) / 2**20:.2f}",
        ]
        print(f"| {cell} | {' | '.join(columns)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--model", default=".cache/smollm2-135m", help="a hub id or a folder")
    parser.add_argument("--data", type=Path, default=SHARED / "longbench", help="LongBench records and templates")
    parser.add_argument(
        "--ledger", type=Path, default=Path(".cache/lookahead.jsonl"), help="delete it to measure afresh"
    )
    parser.add_argument("--timed", type=int, default=5, help="records on which to measure the extra time")
    options = parser.parse_args()
    ledger, llm = Ledger(options.ledger, quiet=True), kvc.LLM(options.model)
    builder, prefix = (
        prompt_builder(options.model, options.data, 1600),
        f"{llm.checkpoint.identity}/{CELLS['kvc-lookahead@128']}",
    )

    records = [record for subset in PAPER_SUBSETS for record in load_records(options.data, subset, None)[1::2]]
    rows, prompts = {}, []
    for record in progress_bar("Measuring", "records", iterable=records):
        prompt = builder.build(record)
        request = kvc.Request(
            prompt.token_ids, list(CELLS.values()), prompt.max_new_tokens, prompt.stop_token_ids, False, fidelity=True
        )
        rows[record.subset, record.id] = ledger.get(
            f"{prefix}/{record.subset}/{record.id}", functools.partial(measure_record, llm, record, request)
        )
        prompts.append(prompt.token_ids)
    print(f"\n{model_origin(options.model)}.")
    print_figures(rows)
    times = [
        ledger.get(f"{prefix}/time/{i}", functools.partial(measure_time, llm, ids))
        for i, ids in enumerate(prompts[: options.timed])
    ]
    if times:
        plain, drafting = pd.DataFrame(times).median()
        print(f"\nOne record, median of {len(times)}: kvc-w8-l2 {plain:.2f} s, kvc-lookahead {drafting:.2f} s.")


if __name__ == "__main__":
    main()
