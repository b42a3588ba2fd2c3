"""What stands under a table, so that its numbers are not misread."""

from kvc_eval.io.notices import RAISED_BUDGET
from kvc_eval.report.results import Results
from kvc_eval.report.statistics.analysis import MIB, SAME_BYTES, mean_of_subsets, ratio_of_bytes
from kvc_eval.report.statistics.spread import context_names
from kvc_eval.report.tables.table import COUNTED, Row
from kvc_eval.tasks.conversations import TURN

FEWER = "* Covers fewer records than other rows of its column, or includes a value that does."
UNEVEN = "Records have different numbers of samples. In a run that is not finished, short answers are overweighted."
PAIRED = "Differences are paired, over the records that both cells have."
HOLM = "Bold ones are beyond noise at the 5% level, after Holm's correction for {}. The intervals are not corrected."
BY_TURN = "Turns count from 0, and each covers the conversations that are that long."
OF_CATEGORIES = "A category is the mean of its subsets, and the average is the mean of all subsets."
OF_SAMPLES = "avg@n is the mean of a record's n samples. pass@k is the chance that one of k of them scores 1."
NO_BUDGET = "A row without a budget is compared with the best other row that holds no more bytes."
UNREAD = "A dash under Read MiB is a row of an earlier release, which did not store it. recompute=[NAME] makes it anew."
_COUNTED = (
    f"{COUNTED} Counted, not held: the bytes of the tensors that the codec returned. Its entries were decoded into the "
    "pool, so they saved no memory or time here."
)
_SPARSE = "A budget on what is read limits each decoding step. Such a row evicts nothing, and also holds summaries."


def fewer_notes(rows: list[Row]) -> list[str]:
    return [FEWER] if any(value.fewer_records for row in rows for value in row.values) else []


def counted_notes(rows: list[Row]) -> list[str]:
    return [_COUNTED] if any(value.counted for row in rows for value in row.values) else []


def interval_notes(*runs: Results) -> list[str]:
    notes = ["Brackets are 95% intervals over records. For a few records of very uneven values they are too short."]
    return notes + list(dict.fromkeys(note for results in runs for note in context_notes(results)))


def context_notes(results: Results) -> list[str]:
    """Whether records share contexts, or that it is not known."""
    records, notes = results.records, []
    names = [context_names(results.contexts, subset, records[subset]) for subset in records]
    total, contexts = sum(map(len, names)), len(set[str]().union(*names))
    if contexts < total:
        notes.append(f"Records that share a context are resampled together: {total:,} records have {contexts:,}.")
        if TURN in results.layout.groupings:
            notes[-1] += " Each turn counts as a record, so conversations are resampled whole."
    if any(len(set(in_subset)) == 1 < len(in_subset) for in_subset in names):
        notes.append("A subset with one context has no interval, as nothing shows how contexts differ.")
    if unknown := results.unknown_contexts:
        note = (
            f"The contexts of {unknown:,} records are not stored, so these count as independent. Where they share "
            "contexts, the noise is larger than shown."
        )
        if results.source == "measured":
            note += " The same `kvc run` command stores the contexts, and keeps the predictions."
        notes.append(note)
    return notes


def bytes_notes(results: Results) -> list[str]:
    """Where a budget does not mean what it says."""
    raised = [notice for topic, notice in results.notices.items() if topic.startswith(RAISED_BUDGET)]
    notes = unequal_bytes(results, with_remedy=True) + _repeated_layout(results, _evictors_mib(results)) + raised
    return [*notes, _SPARSE] if results.has_sparse_cells else notes


def _evictors_mib(results: Results) -> dict[str, float]:
    sparse = set(filter(results.is_sparse, results.cells))
    evicting = [c for c in results.order if c not in {results.full, *sparse} and not results.cells[c].is_codec_alone]
    return {cell: size / MIB for cell in evicting if (size := mean_of_subsets(results, cell, results.size_measure))}


def unequal_bytes(results: Results, with_remedy: bool = False) -> list[str]:
    """Of the budgets whose cells hold different bytes, the one with the widest spread is named."""
    sizes = _evictors_mib(results)
    by_budget: dict[str, list[str]] = {}
    for cell in sorted(sizes, key=lambda cell: (sizes[cell], results.labels[cell])):
        by_budget.setdefault(results.cells[cell].budget, []).append(cell)
    ends = [(cells[0], cells[-1]) for cells in by_budget.values()]
    unequal = [(small, large) for small, large in ends if (ratio_of_bytes(results, large, small) or 0) > SAME_BYTES]
    if not unequal:
        return []
    small, large = max(unequal, key=lambda pair: sizes[pair[1]] / sizes[pair[0]])
    note = (
        f"Rows at one budget hold different bytes. At {results.cells[large].budget}, {results.labels[large]} holds "
        f"{sizes[large]:.3g} MiB, and {results.labels[small]} {sizes[small]:.3g}."
    )
    if with_remedy and _repeats_heads(results, large) and not _repeats_heads(results, small):
        note += f" On a grouped-query model, method.{results.cells[large].method}.layout=grouped shrinks the gap."
    return [note]


def _repeated_layout(results: Results, sizes: dict[str, float]) -> list[str]:
    """Of the cells that hold more than the full cache for their layout, the largest is named."""
    full = results.full
    repeated = [cell for cell in sizes if _repeats_heads(results, cell)]
    ratios = {cell: ratio_of_bytes(results, cell, full) or 0 for cell in repeated} if full else {}
    if not ratios or max(ratios.values()) <= SAME_BYTES:
        return []
    cell = max(ratios, key=lambda cell: ratios[cell])
    return [
        f"{results.title(cell)} holds {ratios[cell]:.2f} times the bytes of the full cache, as layout=repeated keeps "
        f"entries for each query head. With method.{results.cells[cell].method}.layout=grouped it keeps them for "
        "each KV head."
    ]


def _repeats_heads(results: Results, cell: str) -> bool:
    return results.cells[cell].settings.get("layout") == "repeated"
