"""Our methods against the paper's and the strongest baselines: KL from the full cache, LongBench scores, and bytes.

Our settings were chosen on the even records of each English subset (counted from 0). This measures the odd ones.
"""

import argparse
import functools
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import kvc
import kvc_baselines as baselines
from benchmarks.measuring import Ledger, Result
from benchmarks.workloads import SHARED, model_origin, prompt_builder
from kvc_eval.io.files import digest
from kvc_eval.io.progress import progress_bar
from kvc_eval.report.measure import KL
from kvc_eval.report.statistics.bootstrap import Bootstrap, Estimate
from kvc_eval.report.tables.scores import estimate_value
from kvc_eval.tasks.longbench.data import load_records
from kvc_eval.tasks.longbench.metrics import score_prediction
from kvc_eval.tasks.longbench.prompts import PromptBuilder
from kvc_eval.tasks.longbench.subsets import PAPER_SUBSETS
from kvc_eval.tasks.records import Record

OURS: dict[str, Any] = {"kvc-w8-l2": kvc.KVCompress, "kvc-lookahead": kvc.KVCLookahead, "kvc-compact": kvc.KVCCompact}
# On the even records, these had the least KL of the baselines that ship.
BASELINES: dict[str, Any] = {
    "kvzip": baselines.KVzip,
    "layer-defensive-kv": functools.partial(baselines.DefensiveKV, across_layers=True),
    "expected-attention": baselines.ExpectedAttention,
}
NARROW = {"key_bits": 8, "value_bits": 4}


def cells_for(shape: kvc.ModelShape, sizes: list[int]) -> dict[str, Any]:
    """At the first size every baseline, wide and narrow. At the others, the strongest with narrow entries."""
    others = {name: make for name, make in BASELINES.items() if name != "kvzip" or not shape.learned_positions}
    cells: dict[str, Any] = {"full": None}
    for size in sizes:
        wide = OURS | (others if size == sizes[0] else {})
        cells |= {f"{name}@{size}": make(cache_size=size) for name, make in wide.items()}
        for name in list(others)[: None if size == sizes[0] else 1]:
            cells[f"{name}, narrow@{size}"] = others[name](cache_size=size, **NARROW)
    return cells


def measure_record(llm: kvc.LLM, builder: PromptBuilder, record: Record, cells: dict[str, Any], scored: int) -> Result:
    """Only the cells of the size `scored` answer by themselves."""
    prompt, results = builder.build(record), {}
    frame = kvc.ChatFrame.of(llm.tokenizer) if builder.wraps(record.subset) else kvc.ChatFrame(llm.tokenizer)
    unscored = {index for index, cell in enumerate(cells.values()) if cell and cell.cache_size != scored}
    asked = prompt.max_new_tokens, prompt.stop_token_ids, False, prompt.question_ids, True, unscored
    for output in llm.stream([kvc.Request(prompt.token_ids, list(cells.values()), *asked, chat=frame)]):
        if isinstance(output, kvc.Failure):
            raise output.error
        reference = record.reference
        score = score_prediction(record.subset, output.text, reference.answers, reference.all_classes, "levenshtein")
        found = {"kl": output.kl, "bytes": output.at_16_bits[0]}
        results[list(cells)[output.cell]] = found | ({} if output.cell in unscored else {"score": 100 * score})
    return results


def measure_time(llm: kvc.LLM, token_ids: Any) -> Result:
    """A prefill and 32 tokens, for one method at a time."""
    seconds = {}
    for name, make in OURS.items():
        start = time.perf_counter()
        llm.generate([token_ids], make(cache_size=128), 32, ignore_eos=True)
        seconds[name] = time.perf_counter() - start
    return seconds


def ratio(ours: pd.Series, theirs: pd.Series) -> Estimate:
    """Of the means, with a paired percentile interval."""
    draws = np.random.default_rng(0).integers(len(ours), size=(10_000, len(ours)))
    low, high = np.quantile(ours.to_numpy()[draws].mean(1) / theirs.to_numpy()[draws].mean(1), [0.025, 0.975])
    return Estimate(ours.mean() / theirs.mean(), low, high, len(ours))


def print_figures(rows: dict[tuple[str, str], Result], cells: list[str]) -> None:
    def column(cell: str, measure: str) -> pd.Series:
        return pd.Series({key: row[cell].get(measure) for key, row in rows.items()}, dtype=float).dropna()

    def scores(cell: str) -> dict[str, pd.Series]:
        found = column(cell, "score")
        return {str(subset): part for subset, part in found.groupby(level=0)} if len(found) else {}

    bootstrap = Bootstrap()
    print(f"{len(rows)} records. Brackets are paired 95% intervals. Unquantised entries count at 16 bits.\n")
    print("| Method | C | MiB | KL | kvc-compact's KL over it | Score | kvc-compact's score minus it |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for cell in cells:
        name, _, size = cell.partition("@")
        ours = f"kvc-compact@{size}" if size else next(cell for cell in cells if cell.startswith("kvc-compact"))
        average, gap = (
            bootstrap.estimate(scores(cell)).average,
            bootstrap.difference(scores(ours), scores(cell)).average,
        )
        columns = [
            f"{column(cell, 'bytes').mean() / 2**20:.2f}",
            f"{column(cell, 'kl').mean():.3f}",
            estimate_value(ratio(column(ours, "kl"), column(cell, "kl")), False, KL).text
            if size and cell != ours
            else "",
            f"{average.mean:.2f}" if average else "",
            estimate_value(gap, True).text if gap and cell != ours else "",
        ]
        print(f"| {name} | {size} | {' | '.join(columns)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--model", default=".cache/smollm2-135m", help="a hub id or a folder")
    parser.add_argument("--data", type=Path, default=SHARED / "longbench", help="LongBench records and templates")
    parser.add_argument("--question", choices=("visible", "hidden"), default="visible")
    parser.add_argument("--sizes", type=int, nargs="+", default=[128, 64, 256], help="the first also gets scores")
    parser.add_argument("--limit", type=int, help="odd records of each subset")
    parser.add_argument(
        "--reverse", action="store_true", help="from the last record, to share a ledger with another process"
    )
    parser.add_argument(
        "--ledger", type=Path, default=Path(".cache/lookahead.jsonl"), help="delete it to measure afresh"
    )
    parser.add_argument("--timed", type=int, default=5, help="records on which to measure the extra time")
    options = parser.parse_args()
    llm = kvc.LLM(options.model)
    builder, cells = (
        prompt_builder(options.model, options.data, 1600, question=options.question),
        cells_for(llm.shape, options.sizes),
    )
    prefix = f"{llm.checkpoint.identity}/{options.question}/{digest(repr(cells))}"

    by_subset = [load_records(options.data, subset, None)[1::2][: options.limit] for subset in PAPER_SUBSETS]
    records, rows = [record for members in by_subset for record in members], {}
    for record in progress_bar("Measuring", "records", iterable=records[:: -1 if options.reverse else 1]):
        measure = functools.partial(measure_record, llm, builder, record, cells, options.sizes[0])
        rows[record.subset, record.id] = Ledger(options.ledger, quiet=True).get(
            f"{prefix}/{record.subset}/{record.id}", measure
        )
    print(f"\n{model_origin(options.model)}, with the question {options.question}.", end=" ")
    print_figures(dict(sorted(rows.items())), list(cells))
    ledger, timed = Ledger(options.ledger, quiet=True), [builder.build(r).token_ids for r in records[: options.timed]]
    if times := [
        ledger.get(f"{prefix}/time/{i}", functools.partial(measure_time, llm, ids)) for i, ids in enumerate(timed)
    ]:
        medians = ", ".join(f"{name} {seconds:.2f} s" for name, seconds in pd.DataFrame(times).median().items())
        print(f"\nOne record, median of {len(times)}: {medians}.")


if __name__ == "__main__":
    main()
