"""`kvc score`."""

import json
import math
import statistics
from pathlib import Path
from typing import Any

from kvc import KVCError
from kvc_eval.io.escaping import one_line
from kvc_eval.io.notices import Notices
from kvc_eval.io.terminal import aligned
from kvc_eval.store.imported import find_foreign_sets, nothing_readable, stored_set
from kvc_eval.store.reader import find_cells
from kvc_eval.tasks.longbench.predictions import BENCHMARK, scores_by_length
from kvc_eval.tasks.longbench.verification import require_packages, verify_scores
from kvc_eval.tasks.predictions import PredictionSet


def score(folder: Path, as_json: bool, by_length: bool, code_similarity: str, verify: bool = False) -> None:
    if not folder.exists():
        raise KVCError(f"{folder} does not exist. Name a folder of predictions.")
    if verify:
        require_packages()
    cells = find_cells(folder)
    ours = [stored_set(stored, f"{stored.run.key}/{stored.cell.key}") for stored in cells]
    sets = [found for found in find_foreign_sets(folder) + ours if found.subsets]
    if any(stored.run.scores_likelihood for stored in cells):
        text = "A run that measures likelihood has no predictions to score. `kvc report` gives its perplexities."
        if not sets:
            raise KVCError(text)
        Notices().say("likelihood", text)
    if not sets:
        raise nothing_readable(folder)
    results = {found.name: _score_set(found, by_length, code_similarity) for found in sets}
    _print(sets, results, as_json, by_length, code_similarity)
    if verify:
        verify_scores(sets, code_similarity)


def _print(
    sets: list[PredictionSet],
    results: dict[str, dict[str, tuple[Any, int]]],
    as_json: bool,
    by_length: bool,
    code_similarity: str,
) -> None:
    if as_json:
        plain = {name: {subset: value for subset, (value, _) in result.items()} for name, result in results.items()}
        print(json.dumps(next(iter(plain.values())) if len(plain) == 1 else plain, indent=4))
        return
    for found in sets:
        result = results[found.name]
        columns = {subset: value if by_length else {"Score": value} for subset, (value, _) in result.items()}
        header = list(next(iter(columns.values())))
        rows = [[subset, result[subset][1], *map(_format, values.values())] for subset, values in columns.items()]
        means = [_format(statistics.fmean(values[column] for values in columns.values())) for column in header]
        if len(rows) > 1 and result.keys() == found.subsets.keys():
            rows.append([f"Average of {len(rows)}", "", *means])
        rule = f"code similarity: {code_similarity}" if found.benchmark == BENCHMARK else found.benchmark
        print(one_line(f"{found.name} ({rule})"))
        print(aligned(["Subset", "Records", *header], rows), end="\n\n")


def _score_set(found: PredictionSet, by_length: bool, code_similarity: str) -> dict[str, tuple[Any, int]]:
    scored = {s: [(p, p.score(s, code_similarity)) for p in read()] for s, read in found.subsets.items()}
    if not by_length:
        return found.summary(scored)
    return {s: (scores_by_length(*map(list, zip(*pairs, strict=True))), len(pairs)) for s, pairs in scored.items()}


def _format(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.2f}"
