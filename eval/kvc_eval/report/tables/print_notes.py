"""What a table for print says to its reader, and in its comments to its author."""

import json
import re
from collections.abc import Iterator

from kvc_eval.io.notices import RAISED_BUDGET
from kvc_eval.report.measure import Measure
from kvc_eval.report.results import Results
from kvc_eval.report.speeds import UNCORRECTED
from kvc_eval.report.tables.notes import BY_TURN, OF_CATEGORIES, OF_SAMPLES, unequal_bytes
from kvc_eval.report.tables.table import COUNTED, Table
from kvc_eval.store.identity import doubts, is_uncorrected
from kvc_eval.tasks.catalogue import stored_task

_HASH = re.compile(r"\b(custom|records)-[0-9a-f]{6,}\b|[-@ ](?=\d*[a-f])[0-9a-f]{10,}\b")
_IN_WORDS = {"max_prompt_tokens": "prompt limit", "max_new_tokens": "answer limit", "dtype": "precision"}
_SUBSETS_NAMED = 4
_FOR_READERS = (BY_TURN, OF_CATEGORIES, OF_SAMPLES)


def without_hashes(text: str) -> str:
    return _HASH.sub(lambda found: "custom" if found[1] else "", text)


def in_words(setting: str) -> str:
    return _IN_WORDS.get(setting) or re.sub(r"[._]", " ", setting)


def source(runs: list[Results]) -> str:
    """For the caption. The rest of what the runs were is the first note."""
    first = runs[0]
    if first.source == "imported":
        return "Imported predictions, scored here"
    models = " and ".join(dict.fromkeys(results.model_label for results in runs))
    shared = [(name, value) for name, value in first.swept.items() if all(r.swept.get(name) == value for r in runs)]
    swept = [value if name == "data" else f"{in_words(name)} {value}" for name, value in shared]
    return without_hashes("; ".join([f"Measured on {models}", *swept]))


def provenance(results: Results) -> list[str]:
    return [
        f"Written by `kvc report` from the run {results.name}. It needs the packages booktabs and graphicx.",
        f"{results.describe()}.",
        f"Settings: {json.dumps(results.run.settings)}",
        *(f"Machine: {json.dumps(machine)}" for machine in results.machines),
        f"Cells: {', '.join(results.order)}",
        *results.notes,
    ]


def notes(table: Table, runs: list[Results], measure: Measure, shows_bytes: bool = False) -> list[str]:
    """Two paragraphs: the conditions, and how to read the table."""
    sentences = [*(note for note in table.notes if note in _FOR_READERS), *measure.notes, *_marks(table, measure)]
    if not shows_bytes:
        sentences += next(filter(None, map(unequal_bytes, runs)), [])
    for results in runs:
        sentences += _doubts(results, table)
    return list(filter(None, [_conditions(runs), " ".join(dict.fromkeys(sentences))]))


def _conditions(runs: list[Results]) -> str:
    """Those that all the runs share, and then any that are a column's own and that its title may not say."""
    each = [[without_hashes(part) for part in _stated(results)] for results in runs]
    shared = [part for part in each[0] if all(part in parts for parts in each)]
    text = "; ".join(shared)
    own = [", ".join(part for part in parts if part not in shared) or "as stated" for parts in each]
    if len(set(own)) > 1:
        text += f". From left to right: {'; '.join(own)}"
    return f"Conditions: {text}."


def _stated(results: Results) -> list[str]:
    parts = [part for part in results.conditions() if part not in ("data: local", "official protocol")]
    if results.subsets != [results.run.settings.get("data")]:
        parts.append(_subsets(results))
    if results.source == "imported":
        return parts
    title = stored_task(results.run.settings).title
    if title and not any(title in part for part in parts):
        return [title, *parts]
    return sorted(parts, key=lambda part: not (title and part.startswith(title)))


def _subsets(results: Results) -> str:
    """An average over some of a benchmark's subsets must not pass for the benchmark's score."""
    titles = [results.layout.heading(subset).title for subset in results.subsets]
    if len(titles) > _SUBSETS_NAMED:
        return f"{len(titles)} subsets"
    return f"subset {titles[0]}" if len(titles) == 1 else f"subsets {', '.join(titles)}"


def _marks(table: Table, measure: Measure) -> Iterator[str]:
    values = [value for row in table.rows for value in row.values]
    budgets = [*(column.key for column in table.columns), *(row.section for row in table.rows)]
    if any(budget.startswith("C=") for budget in budgets):
        yield "C is the budget in entries per head."
    if any(row.section.endswith("read") for row in table.rows):
        yield "A budget on what is read evicts nothing."
    if sum(row.spanning for row in table.rows) > 1:
        yield "A row that spans the budgets has none."
    if any(value.bold for value in values):
        yield f"Bold is the {'highest' if measure.higher_is_better else 'lowest'} value at its budget."
    if table.has_intervals:
        yield "Brackets are 95% intervals over records."
    if any(value.number is None for value in values):
        yield "A dash marks what was not run, or not on every subset."
    if any(value.fewer_records for value in values):
        yield "A star marks a partial result, over fewer records than other rows."
    if any(value.counted for value in values):
        yield f"Bytes marked {COUNTED} are counted from the codec's tensors; the run held the decoded entries."


def _doubts(results: Results, table: Table) -> Iterator[str]:
    if any(is_uncorrected(results.run, cell) for cell in results.cells.values()):
        yield UNCORRECTED
    if any(doubt.startswith("Unchecked") for doubt in doubts(results.run, results.cells.values())):
        yield "Rows of outside methods are unchecked results of an earlier release."
    if any(topic.startswith(RAISED_BUDGET) for topic in results.notices):
        yield "Some budgets were raised to the least that their method keeps."
    if results.failed:
        yield f"Partial: {results.failed} predictions failed and are left out."
    if len(results.samples) > 1:
        yield "Partial: records have different numbers of samples."
    if results.edited:
        yield "Records were edited between rows, so the rows are not comparable."
    if table.has_intervals and results.unknown_contexts:
        yield "Records count as independent, though some may share a context."
