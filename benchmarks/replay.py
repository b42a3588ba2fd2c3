"""KVC-replay beside KVzip, with the question hidden: KL from the full cache, bytes, and RULER's scores.

Our settings were chosen on the even records of each subset (counted from 0). This measures the odd ones.
"""

import argparse
import functools
import itertools
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from torch import Tensor

import kvc
import kvc_baselines as baselines
from benchmarks import replay_questions
from benchmarks.measuring import Ledger, Result
from benchmarks.replay_questions import Case
from benchmarks.workloads import SHARED, model_origin
from kvc_eval.io.files import digest
from kvc_eval.io.progress import progress_bar
from kvc_eval.report.statistics.bootstrap import Bootstrap, Estimate
from kvc_eval.report.tables.scores import estimate_value


@dataclass(frozen=True, kw_only=True)
class KVzipInWholeBlocks(baselines.KVzip):
    """KVzip's heads end in partial blocks, which pass the budget. These fill whole ones, and so hold our bytes."""

    def allocate(self, ranking: kvc.Ranking, cache_size: int) -> Tensor:
        return ranking.round_to_blocks(super().allocate(ranking, cache_size), cache_size)

    def sharing_key(self) -> Hashable:
        return baselines.KVzip(cache_size=self.cache_size).sharing_key()  # the same scores, from the same replay


OURS, SEES_QUESTION = "kvc-replay", "kvc-compact"
NARROW: dict[str, Any] = {"key_bits": 8, "value_bits": 4}
RIVALS: dict[str, Any] = {
    "kvzip-narrow": functools.partial(baselines.KVzip, **NARROW),
    "kvzip-plus-narrow": functools.partial(baselines.KVzipPlus, **NARROW),
    "kvzip-tiered": functools.partial(baselines.KVzip, codec=kvc.Tiered()),
    SEES_QUESTION: kvc.KVCCompact,
}
VARIANTS: dict[str, Any] = {
    "kvzip-narrow-equal": functools.partial(KVzipInWholeBlocks, **NARROW),
    "no-refit": functools.partial(kvc.KVCReplay, ridge=None),
    "no-widening": functools.partial(kvc.KVCReplay, logit_error=None),
    "every-query": functools.partial(kvc.KVCReplay, fit_tokens=1 << 12),
}


def measure(llm: kvc.LLM, case: Case, cells: dict[str, Any]) -> dict[str, list[Result]]:
    """For each cell, a result for each question. All share one prefill, but for a cell that sees the question.

    That one needs a prefill for each question, so it gets the record's own alone.
    """
    seeing = [name for name in cells if name.startswith(SEES_QUESTION)]
    hidden, requests = [name for name in cells if name not in seeing], []

    def ask(names: list[str], place: int, token_ids: list[int], question_ids: list[int], **more: Any) -> None:
        question, methods = case.questions[place], [cells[name] for name in names]
        more |= {"fidelity": True, "fidelity_only": () if question.score else range(len(names)), "tag": (names, place)}
        stops = llm.checkpoint.end_token_ids
        requests.append(kvc.Request(token_ids, methods, question.new_tokens, stops, False, question_ids, **more))

    for place, question in enumerate(case.questions):
        ask(hidden, place, case.token_ids, question.token_ids, shares_prefill=case.id)
    ask(seeing, 0, case.token_ids + case.questions[0].token_ids, [])
    results: dict[str, list[Result]] = {name: [] for name in cells}
    for output in llm.stream([request for request in requests if request.methods]):
        if isinstance(output, kvc.Failure):
            raise output.error
        names, place = output.request.tag
        question = case.questions[place]
        found = {"question": place, "kind": question.kind, "kl": output.kl, "bytes": output.at_16_bits[0]}
        if question.score:
            found["score"] = 100 * question.score(output.text)
        results[names[output.cell]].append(found)
    return results


def rows_of(llm: kvc.LLM, ledger: Ledger, case: Case, cells: dict[str, Any]) -> list[Result]:
    """Only the cells that the ledger lacks are measured."""
    asked = digest([case.token_ids, [(question.token_ids, question.new_tokens) for question in case.questions]])
    keys = {name: f"{llm.checkpoint.identity}/{asked}/{method!r}" for name, method in cells.items()}
    missing = {name: method for name, method in cells.items() if keys[name] not in ledger.results}
    for name, answers in (measure(llm, case, missing) if missing else {}).items():
        ledger.get(keys[name], functools.partial(dict, answers=answers))
    about = {"subset": case.subset, "record": case.id, "tokens": len(case.token_ids)}
    return [about | {"cell": name} | answer for name in cells for answer in ledger.results[keys[name]]["answers"]]


def ratio_of_sums(above: np.ndarray, below: np.ndarray) -> Estimate:
    """From a pair for each context. Contexts are few, so the interval is Student's, on the jackknife of its log."""
    ratio, count = above.sum() / below.sum(), len(above)
    if count == 1:
        return Estimate(ratio, None, None, count)
    without_one = np.log((above.sum() - above) / (below.sum() - below))
    factor = np.exp(special.stdtrit(count - 1, 0.975) * without_one.std() * np.sqrt(count - 1))
    return Estimate(ratio, ratio / factor, ratio * factor, count)


def kl_ratio(ours: pd.DataFrame, theirs: pd.DataFrame) -> Estimate:
    """Of the mean KLs, on the questions that both have."""
    both = ours.merge(theirs, on=["subset", "record", "question"])
    return ratio_of_sums(*both.groupby(["subset", "record"])[["kl_x", "kl_y"]].sum().to_numpy().T)


def figures(ours: pd.DataFrame, theirs: pd.DataFrame) -> dict[str, str]:
    def scores(rows: pd.DataFrame) -> dict[str, pd.Series]:
        return {str(subset): own.set_index("record").score for subset, own in rows.groupby("subset")}

    def ratio(rows: pd.DataFrame) -> str:
        return "" if theirs is ours or not rows.kl.any() else estimate_value(kl_ratio(ours, rows), False).text

    shown = {"MiB": f"{theirs.bytes.mean() / 2**20:.2f}", "KL": f"{theirs.kl.mean():.4f}"}
    shown["Ours over it"] = ratio(theirs)
    if "score" not in theirs:
        own = theirs[theirs.kind == "own"]
        return shown | {"Own question: KL": f"{own.kl.mean():.4f}", "Own question: ours over it": ratio(own)}
    gap = Bootstrap().difference(scores(ours), scores(theirs)).average
    shown |= {subset: f"{own.mean():.0f}" for subset, own in scores(theirs).items()}
    shown["Score"] = f"{theirs.groupby('subset').score.mean().mean():.1f}"
    return shown | {"Ours minus it": estimate_value(gap, True).text if gap and theirs is not ours else ""}


def print_figures(rows: pd.DataFrame) -> None:
    """Each cell is compared with ours at its own size, and the full cache with ours at the first."""
    contexts, by_cell = rows.drop_duplicates(["subset", "record"]), dict(iter(rows.groupby("cell", sort=False)))
    print(f"{len(contexts)} contexts of {contexts.tokens.mean():,.0f} tokens. Brackets are paired 95% intervals.\n")
    table = []
    for cell, own in by_cell.items():
        name, _, size = str(cell).partition("@")
        ours = next(found for other, found in by_cell.items() if other == f"{OURS}@{size}" or not size)
        table.append({"Method": name, "C": size} | figures(ours, own))
    for line in (table[0], ["---", *["--:"] * (len(table[0]) - 1)], *(row.values() for row in table)):
        print(f"| {' | '.join(line)} |")


def main() -> None:
    makers = {OURS: kvc.KVCReplay} | RIVALS | VARIANTS
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--model", default=".cache/smollm2-135m", help="a hub id or a folder")
    parser.add_argument("--data", type=Path, default=SHARED / "longbench", help="LongBench records and templates")
    parser.add_argument("--ruler", nargs="*", metavar="TASK", help="generated RULER instead; alone, its needle tasks")
    parser.add_argument("--beside", nargs="+", choices=[*RIVALS, *VARIANTS], default=list(RIVALS), help="other cells")
    parser.add_argument("--tokens", type=int, default=2000, help="about so many in a context")
    parser.add_argument("--contexts", type=int, default=8, help="the subsets take turns")
    parser.add_argument("--sizes", type=int, nargs="+", default=[64], help="budgets, as C")
    parser.add_argument("--even", action="store_true", help="LongBench's even records, to choose settings on")
    parser.add_argument("--ledger", type=Path, default=Path(".cache/replay.jsonl"), help="delete it to measure afresh")
    options = parser.parse_args()
    if options.tokens < 256 or options.contexts < 1:
        parser.error("give --tokens of 256 or more, and --contexts of 1 or more")
    llm, ledger, names = kvc.LLM(options.model, "float32"), Ledger(options.ledger, quiet=True), [OURS, *options.beside]
    cells = {f"{name}@{size}": makers[name](cache_size=size) for size in options.sizes for name in names}
    cells["full"] = None
    if options.ruler is None:
        cases = replay_questions.longbench(llm, options.model, options.data, options.tokens, options.even)
    else:
        cases = replay_questions.ruler(llm, options.tokens, options.contexts, options.ruler or replay_questions.NEEDLES)
    if not (chosen := list(itertools.islice(cases, options.contexts))):
        parser.error(f"no record has {options.tokens:,} tokens. Lower --tokens")
    shown = progress_bar("Measuring", "contexts", iterable=chosen)
    rows = pd.DataFrame([row for case in shown for row in rows_of(llm, ledger, case, cells)])
    print(f"\n{model_origin(options.model)}.", end=" ")
    print_figures(rows)


if __name__ == "__main__":
    main()
