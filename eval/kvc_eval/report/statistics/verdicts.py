"""The answer in words: for each budget, who leads, and whether the lead is beyond noise."""

import math

from kvc_eval.report.statistics.analysis import Analysis, ratio_of_bytes
from kvc_eval.report.statistics.significance import LEVEL, TIE, Gap

_HOPELESS = 100_000  # records
_COSTLIER = 1.1  # times the runner-up's bytes


def verdicts(*analyses: Analysis) -> list[str]:
    """A sentence for each budget of two cells or more, and for each codec alone, with a clause for each measure."""
    budgets = dict.fromkeys(b for analysis in analyses for b, cells in analysis.rankings.items() if len(cells) > 1)
    sentences = []
    for budget in budgets:
        clauses = [_clause(analysis, budget) for analysis in analyses if len(analysis.rankings.get(budget, ())) > 1]
        sentences.append(f"At {budget}, {'; '.join(clauses)}." if budget else f"Here {'; '.join(clauses)}.")
    for cell in dict.fromkeys(c for analysis in analyses for c in analysis.no_larger if c in analysis.rivals):
        clauses = [_clause_of_codec(analysis, cell) for analysis in analyses if cell in analysis.rivals]
        label = analyses[0].results.labels[cell]
        sentences.append(f"Against the best row that holds no more bytes, {label} {'; it '.join(clauses)}.")
    return sentences


def _clause_of_codec(analysis: Analysis, cell: str) -> str:
    what, rival = analysis.measure.noun, analysis.rivals[cell]
    name, gap = analysis.results.title(rival), analysis.gap(cell, rival)
    if gap is None:
        return f"cannot be compared with {name} in {what}, as they share no record in a subset"
    if abs(gap.mean) <= TIE:
        return f"ties with {name} in {what}{_scope(analysis, gap)}"
    leads = analysis.lead(cell, rival) > 0
    clause = f"{'leads' if leads else 'trails'} {name} in {what} by {_size(analysis, gap)}{_scope(analysis, gap)}"
    if leads:
        clause += _cost(analysis, cell, rival)
    return f"{clause}, {_certainty(analysis, gap, cell, rival, analysis.no_larger[cell] if leads else [rival])}"


def _clause(analysis: Analysis, budget: str) -> str:
    names, (leader, *others) = analysis.results.labels, analysis.rankings[budget]
    what = analysis.measure.noun
    second = analysis.rivals[leader]
    gap = analysis.gap(leader, second)
    if gap is None:
        return f"{names[leader]} and {names[second]} cannot be compared in {what}, as they share no record in a subset"
    if any(analysis.lead(leader, other) < -TIE for other in others):
        return f"no method is best in {what}: their records differ, and each trails another on those that both have"
    if abs(gap.mean) <= TIE:
        clause = f"{names[leader]} and {names[second]} tie for the best {what}{_scope(analysis, gap)}"
    else:
        clause = f"{names[leader]} leads {names[second]} in {what} by {_size(analysis, gap)}{_scope(analysis, gap)}"
        clause += f"{_cost(analysis, leader, second)}, {_certainty(analysis, gap, leader, second, others)}"
    if apart := [names[other] for other in others if analysis.gap(leader, other) is None]:
        clause += f", but {names[leader]} cannot be compared with {' or '.join(apart)} for want of shared records"
    return clause


def _size(analysis: Analysis, gap: Gap) -> str:
    return f"{abs(gap.mean):{analysis.measure.gap_form}}"


def _cost(analysis: Analysis, leader: str, second: str) -> str:
    """In the bytes that the leader's budget limits."""
    measure, words = ("read_bytes", "bytes read") if analysis.results.is_sparse(leader) else (None, "bytes")
    ratio = ratio_of_bytes(analysis.results, leader, second, measure)
    return f" in {ratio:.1f} times the {words}" if ratio and ratio > _COSTLIER else ""


def _scope(analysis: Analysis, gap: Gap) -> str:
    if gap.records == analysis.results.count(analysis.measure.name):
        return ""
    return f" on the records that both have ({gap.records:,})"


def _certainty(analysis: Analysis, gap: Gap, leader: str, second: str, others: list[str]) -> str:
    shares_contexts = gap.contexts < gap.records
    if math.isnan(gap.error):
        unit = "context" if shares_contexts else "record"
        return f"but a subset has one {unit}, which is too few to tell that from noise"
    unsettled = [cell for cell in others if (analysis.adjusted_p(leader, cell) or 0) >= LEVEL]
    if not unsettled:
        return "which is beyond noise"
    if second not in unsettled:
        results, other = analysis.results, unsettled[0]
        name = results.title(other) if leader in analysis.no_larger else results.labels[other]
        return f"which is beyond noise, though its lead over {name} is not"
    more = gap.records_to_settle(len(analysis.gaps))
    if more >= _HOPELESS:
        return "which is within noise (no practical run would settle it)"
    rounded = f"{float(f'{math.ceil(more):.2g}'):,.0f}"
    records = "records, on new contexts," if shares_contexts else "records"
    return f"which is within noise (about {rounded} more {records} would settle it)"
