"""The answer in words: for each budget, who leads, and whether the lead is beyond noise."""

import math

from kvc_eval.report.statistics.analysis import Analysis, mean_of_subsets
from kvc_eval.report.statistics.significance import LEVEL

_HOPELESS = 100_000  # records


def verdicts(*analyses: Analysis) -> list[str]:
    """A sentence for each budget that has two cells or more, with a clause for each measure."""
    budgets = dict.fromkeys(b for analysis in analyses for b, cells in analysis.rankings.items() if len(cells) > 1)
    sentences = []
    for budget in budgets:
        clauses = [_clause(analysis, budget) for analysis in analyses if len(analysis.rankings.get(budget, ())) > 1]
        sentences.append(f"At {budget}, {'; '.join(clauses)}." if budget else f"Here {'; '.join(clauses)}.")
    return sentences


def _clause(analysis: Analysis, budget: str) -> str:
    results, (leader, second, *others) = analysis.results, analysis.rankings[budget]
    what, form = ("score", ".2f") if analysis.measure == "score" else ("KL", ".3f")
    names, gap = results.labels, analysis.gaps.get((leader, second))
    if gap is None:
        return f"{names[leader]} has the best {what}, but shares too few records with {names[second]} for a comparison"
    if abs(gap.mean) < 1e-9:
        return f"{names[leader]} and {names[second]} tie for the best {what}"
    own, rivals = (mean_of_subsets(results, cell, results.size_measure) for cell in (leader, second))
    costlier = f" in {own / rivals:.1f} times the bytes" if own and rivals and own > 1.1 * rivals else ""
    lead = f"{names[leader]} leads {names[second]} in {what} by {abs(gap.mean):{form}}{costlier}"
    if math.isnan(gap.error):
        return f"{lead}, but a subset has one record, which is too few to tell that from noise"
    unsettled = [cell for cell in (second, *others) if (analysis.adjusted_p(leader, cell) or 0) >= LEVEL]
    if not unsettled:
        return f"{lead}, which is beyond noise"
    if second not in unsettled:
        return f"{lead}, which is beyond noise, though its lead over {names[unsettled[0]]} is not"
    more = gap.records_to_settle(len(analysis.gaps))
    rounded = f"{float(f'{math.ceil(more):.2g}'):,.0f}"
    outlook = (
        f"about {rounded} more records would settle it" if more < _HOPELESS else "no practical run would settle it"
    )
    return f"{lead}, which is within noise ({outlook})"
