"""The paper's published numbers, and whether a run reproduces them."""

import statistics
from dataclasses import dataclass
from importlib.resources import files

import pandas as pd

from kvc import ModelShape
from kvc_eval.config import default_settings, shipped
from kvc_eval.report.labels import METHOD_TITLES
from kvc_eval.report.measure import SCORE
from kvc_eval.report.results import Results
from kvc_eval.report.statistics.analysis import Analysis
from kvc_eval.report.tables.scores import embolden_best, subset_columns
from kvc_eval.report.tables.table import Column, Row, Table, Value
from kvc_eval.tasks.longbench.predictions import LAYOUT
from kvc_eval.tasks.longbench.subsets import OFFICIAL_DATA, PAPER_SUBSETS, subset_named

CITATION = "Published (Rehg 2024, arXiv 2410.00161), not measured here"
# Both tables' models have this cache, in 16 bits.
_CACHE = ModelShape(32, 32, 8, 128, max_positions=0, hidden_size=0, mlp_size=0, vocab_size=0)

DECODING_ERRATUM = (
    "Erratum: Table 2's baseline rows were decoded by the slow SentencePiece tokenizer, and its KVC rows by vLLM, "
    "which keeps an answer's leading spaces. The code metric reads them, so about 2.1 points of the KVC rows' lead "
    "in Lcc and RB-P are probably due to decoding. This is inferred, as their predictions are not public."
)
TABLE_ERRATA = {
    1: [
        "Erratum: the paper prints 46.30 as the Full Cache average. Its subsets give 48.54, above every other row.",
        "Erratum: the code behind these H2O rows sums the last 8 queries only.",
    ],
    2: [
        "Erratum: the paper gives the baselines a window of 8, but the SnapKV predictions at C=1024 were made with 32.",
        DECODING_ERRATUM,
    ],
}
CATEGORY_ERRATUM = (
    "Erratum: each line here is the mean of its category's subsets. The figures released with the paper's code draw "
    "one subset for each, so Summarization at 64x on 8B appears there as 68.7% and here as 81.9%."
)
RATE_ERRATUM = (
    "Erratum: the paper's code never keeps fewer than 128 entries a head, so short prompts are compressed less than "
    "their rate says."
)
THROUGHPUT_ERRATUM = "Erratum: the paper's 2.54x at rate 4 on the L4 belongs to 1,000 input tokens. At 500 it is 2.45x."


def published(name: str) -> pd.DataFrame:
    with (files("kvc_paper") / f"{name}.csv").open() as file:
        return pd.read_csv(file)


@dataclass(frozen=True)
class PublishedRow:
    method: str
    cache_size: int | None
    scores: dict[str, float]
    printed_average: float

    @property
    def average(self) -> float:
        return statistics.fmean(self.scores.values())

    @property
    def kv_bytes(self) -> int | None:
        """Nominal: C entries in each cache head of the method's layout."""
        layout = default_settings(self.method).get("layout", "grouped")
        return self.cache_size and _CACHE.blocks(self.cache_size, layout) * _CACHE.block_bytes(2)


def published_rows(number: int) -> tuple[str, list[PublishedRow]]:
    """The table's model and its rows."""
    lines = [line for line in published("tables").to_dict("records") if line["table"] == number]
    return lines[0]["model"], [
        PublishedRow(
            line["method"],
            None if pd.isna(line["cache_size"]) else int(line["cache_size"]),
            {subset: line[subset] for subset in PAPER_SUBSETS},
            line["printed_average"],
        )
        for line in lines
    ]


def published_table(number: int) -> Table:
    model, lines = published_rows(number)
    rows = [
        Row(
            f"C={line.cache_size}" if line.cache_size else "",
            METHOD_TITLES[line.method],
            [*map(Value, [*line.scores.values(), line.average])],
        )
        for line in lines
    ]
    columns = [*subset_columns(PAPER_SUBSETS, LAYOUT), Column("average", "Average")]
    notes = [
        "Averages are computed from the subsets. At the same C, the baselines hold 4 times the bytes of KVC.",
        *TABLE_ERRATA[number],
    ]
    return Table(
        f"table{number}",
        f"The paper's Table {number}: {model}",
        CITATION,
        columns,
        embolden_best(rows, len(columns)),
        notes,
    )


def is_papers_benchmark(results: Results) -> bool:
    is_longbench = "task" not in results.run.settings and results.measure is SCORE
    return is_longbench and all(subset in LAYOUT.subsets for subset in results.subsets)


def differences_from_paper(results: Results, number: int) -> list[str]:
    """Why a run's settings are not those of the table; empty if they are."""
    model = shipped("model", published_rows(number)[0])
    if not str(results.run.settings.get("model")).startswith(f"{model['hub_id']}@"):
        return ["model"]
    wanted = {
        "protocol": "paper",
        "dtype": "float16",
        "wrapper": model["paper"]["wrapper"],
        "max_prompt_tokens": model["paper"]["max_prompt_tokens"],
        "max_new_tokens": None,
        "question": "visible",
        "data": OFFICIAL_DATA,
        "prompts": "official",
        "code_similarity": "levenshtein",
        **dict.fromkeys(("new_tokens", "system", "thinking", "model_config", "adapter", "task", "sampling")),
        **dict.fromkeys(("stop", "special_tokens", "metric")),
    }
    return [name for name, value in wanted.items() if (results.run.settings.get(name) or None) != value]


def decoding_remarks(results: Results) -> list[str]:
    """What the way from tokens to text means for the code columns."""
    settings = results.run.settings
    if not is_papers_benchmark(results) or not any(subset_named(subset).metric == "code" for subset in results.subsets):
        return []
    if settings.get("decoding") == "sentencepiece":
        return [
            "Every row here is decoded as the paper's baseline rows were. The paper's KVC rows came from vLLM, which "
            "keeps an answer's leading spaces, so expect KVC to score about 2.1 points less in Lcc and RB-P here than "
            "in Table 2."
        ]
    if not differences_from_paper(results, 2):
        return [
            "These predictions were not decoded as the paper's baseline rows were, which adds about 1.6 points in Lcc "
            "and RB-P. Running the same command again makes a run that is."
        ]
    return []


def reproduction_table(analysis: Analysis, number: int) -> Table | None:
    results = analysis.results
    if differences_from_paper(results, number):
        return None
    overrides = shipped("experiment", f"table{number}").get("method", {})
    lines = {(line.method, line.cache_size): line for line in published_rows(number)[1]}
    rows, verdicts = [], []
    for key, estimates in analysis.estimates.items():
        cell = results.cells[key]
        line, wanted = (
            lines.get((cell.method, cell.cache_size)),
            default_settings(cell.method) | overrides.get(cell.method, {}),
        )
        if line is None or cell.codec or any(cell.settings.get(name) != value for name, value in wanted.items()):
            continue
        complete = {
            s: e for s, e in estimates.by_subset.items() if s in line.scores and e.records == subset_named(s).records
        }
        pairs = [(complete.get(subset), score) for subset, score in line.scores.items()]
        whole = {s: analysis.values[key][s] for s in PAPER_SUBSETS} if len(complete) == len(PAPER_SUBSETS) else {}
        pairs.append((analysis.bootstrap.estimate(whole, SCORE.limits, results.contexts).average, line.average))
        verdicts += [estimate.covers(score) for estimate, score in pairs if estimate]
        values = [
            Value(
                e.mean - score,
                mark="" if e.covers(score) else " !",
                bold=not e.covers(score),
                form="+.2f",
                in_interval=e.covers(score),
            )
            if e
            else Value()
            for e, score in pairs
        ]
        rows.append(Row(cell.budget, results.labels[key], values))
    if not verdicts:
        return None
    notes = [
        f"The published value lies in our 95% interval in {sum(map(bool, verdicts))} of {len(verdicts)} places.",
        "! marks the others. A dash is a subset that is not complete.",
        *decoding_remarks(results),
    ]
    columns = [*subset_columns(PAPER_SUBSETS, LAYOUT), Column("average", "Average")]
    return Table(
        f"minus-table{number}", f"Measured minus published, Table {number}", results.describe(), columns, rows, notes
    )
