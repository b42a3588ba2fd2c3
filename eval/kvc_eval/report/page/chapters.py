"""What the report holds: a chapter for each run, for throughput, for chosen comparisons, and for the paper."""

import dataclasses
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from kvc import KVCError
from kvc_eval.io import maths
from kvc_eval.io.files import digest, slug
from kvc_eval.report.choosing import names_cell
from kvc_eval.report.figures.charts import Figure
from kvc_eval.report.figures.compared_throughput import compared_figures
from kvc_eval.report.figures.heat_maps import heat_maps
from kvc_eval.report.figures.measured_throughput import measured_throughput_figures
from kvc_eval.report.figures.memory import bytes_figures, published_bytes_figure
from kvc_eval.report.figures.positions import position_figures
from kvc_eval.report.figures.rates import accuracy_figures, throughput_figures
from kvc_eval.report.figures.sweeps import across_runs_figures, sweep_figures
from kvc_eval.report.figures.turns import turn_figures
from kvc_eval.report.limits import settings_in_force
from kvc_eval.report.looks import Looks
from kvc_eval.report.page.losses import Loss, largest_losses
from kvc_eval.report.results import Results
from kvc_eval.report.speeds import Bench
from kvc_eval.report.statistics.analysis import Analysis
from kvc_eval.report.statistics.bootstrap import Bootstrap
from kvc_eval.report.statistics.verdicts import verdicts
from kvc_eval.report.sweeps import sweeps
from kvc_eval.report.tables import paper
from kvc_eval.report.tables.breakdowns import breakdown_tables
from kvc_eval.report.tables.for_print import published_by_budget, sweep_table, tables_for_print
from kvc_eval.report.tables.notes import context_notes
from kvc_eval.report.tables.print_notes import without_hashes
from kvc_eval.report.tables.scores import (
    category_table,
    comparison_table,
    percent_of_full,
    score_table,
    subset_tables,
    summary_table,
)
from kvc_eval.report.tables.table import Table
from kvc_eval.report.tables.throughput import printed_throughput_tables, throughput_tables


@dataclass
class Chapter:
    name: str  # its folder
    title: str
    source: str  # measured, imported or published
    tables: list[Table] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    losses: dict[str, list[Loss]] = field(default_factory=dict)
    verdicts: list[str] = field(default_factory=list)
    for_print: list[Table] = field(default_factory=list)  # written as LaTeX alone
    print_name: str = ""  # in those tables' labels, where the folder's name holds a hash
    leading_figures: int = 0  # the first few, which stand with the verdicts above the tables


def run_chapter(results: Results, bootstrap: Bootstrap, with_text: bool, intervals: bool = False) -> Chapter:
    scores, fidelity = Analysis(results, bootstrap), Analysis(results, bootstrap, "kl")
    imported = results.source == "imported"
    title = (
        maths.plain(", ".join(results.labels.values()))[:120]
        if imported
        else ", ".join([results.model_label, str(results.task), *results.swept_settings, f"run {results.run.key}"])
    )
    chapter = Chapter(results.name, title, results.source, remarks=[f"{results.describe()}.", *context_notes(results)])
    chapter.tables = [
        score_table(results),
        *([summary_table(scores)] if scores.values else []),
        *([summary_table(fidelity)] if fidelity.values else []),
        *breakdown_tables(results, bootstrap),
    ]
    if reproductions := [table for number in (1, 2) if (table := paper.reproduction_table(scores, number))]:
        chapter.tables += reproductions
    elif not imported and paper.is_papers_benchmark(results):
        reasons = min((paper.differences_from_paper(results, n) for n in (1, 2)), key=lambda found: found == ["model"])
        why = (
            f"these differ from the paper's: {', '.join(reasons)}"
            if reasons
            else "no cell of the paper's has a complete subset"
        )
        chapter.remarks.append(f"Not compared with the published tables, because {why}.")
    chapter.remarks += paper.decoding_remarks(results)
    if results.full is None:
        chapter.remarks.append("No single row is the full cache, so none is compared with it. --compare pairs any two.")
    chapter.tables += [*filter(None, [category_table(chapter.tables[0], results.measure)]), *subset_tables(scores)]
    chapter.for_print = list(tables_for_print(scores, fidelity, intervals))
    chapter.print_name = _print_name([results.run.label, results.task or "", *results.swept_settings])

    held = [*bytes_figures(scores), *bytes_figures(fidelity)]
    read = [*bytes_figures(scores, read=True), *bytes_figures(fidelity, read=True)]
    held += [*turn_figures(scores), *turn_figures(fidelity)]
    chapter.figures, chapter.verdicts = held + read, verdicts(scores, fidelity)
    # Without a cell that skips blocks, a step reads what is held, and the second pair of figures adds little.
    chapter.leading_figures = len(chapter.figures if results.has_sparse_cells else held)
    chapter.figures += [
        *sweep_figures(scores),
        *sweep_figures(fidelity),
        *position_figures(scores),
        *heat_maps(results),
    ]
    for variant, percents in percent_of_full(results).groupby("variant", sort=False):
        left_out = [subset for subset in results.subsets if subset not in set(percents["subset"])]
        source = results.describe()
        if left_out:
            source += f"; left out, as the full cache has no score above 0: {', '.join(left_out)}"
        if percents["fewer_records"].any():
            source += "; some points are missing or cover fewer records, so they do not compare with the rest"
        name = maths.plain(str(variant))
        chapter.figures += accuracy_figures(
            percents, results.layout, f"{slug(name)}-{digest(name, 4)}", str(variant), source
        )

    chapter.settings = settings_in_force(results.run.settings, results.in_force, results.subsets, results.layout)
    chapter.settings |= {f"machine {index + 1}": _flat(machine) for index, machine in enumerate(results.machines)}
    chapter.settings |= {
        results.labels[key]: _flat(results.cells[key].settings) for key in results.order if results.cells[key].settings
    }
    chapter.losses = largest_losses(results) if with_text else {}
    return chapter


def sweep_chapters(runs: list[Results], bootstrap: Bootstrap, intervals: bool) -> Iterator[Chapter]:
    for setting, members in sweeps(runs):
        values, first = [value for value, _ in members], members[0][1]
        by_measure = [[Analysis(results, bootstrap, measure) for _, results in members] for measure in (None, "kl")]
        tables = [sweep_table(setting, values, each, intervals) for each in by_measure if any(a.values for a in each)]
        fixed = [] if setting == "model" else [first.model_label]
        fixed += [f"{name}={value}" for name, value in first.swept.items() if name != setting]
        chapter = Chapter(
            f"sweep-{slug(setting)}-{digest([results.run.key for _, results in members], 6)}",
            ", ".join([f"Sweep over {setting}", str(first.task), *fixed]),
            "measured",
            [dataclasses.replace(table, name=table.name.removeprefix("paper-")) for table in tables],
        )
        chapter.for_print, chapter.print_name = tables, _print_name(["sweep", setting, str(first.task), *fixed])
        chapter.figures = [figure for each in by_measure for figure in across_runs_figures(setting, values, each)]
        yield chapter


def _print_name(parts: list[str]) -> str:
    return re.sub(r"[^A-Za-z0-9.]+", "-", without_hashes(maths.plain(" ".join(parts)))).strip("-")


def _flat(settings: dict[str, Any]) -> str:
    return ", ".join(_flat(value) if isinstance(value, dict) else f"{name}={value}" for name, value in settings.items())


def comparisons_chapter(pairs: list[list[str]], runs: list[Results], bootstrap: Bootstrap) -> Chapter:
    chapter = Chapter(
        "comparisons", "Chosen comparisons", "measured" if all(r.source == "measured" for r in runs) else "imported"
    )
    for names in pairs:
        firsts, seconds = (_named_cells(name, runs) for name in names)
        matches = [(a, b) for a in firsts for b in seconds]
        matches = [(a, b) for a, b in matches if a[0] is not b[0] or a[1] != b[1]] or matches
        for first, second in [(a, b) for a, b in matches if a[0] is b[0]] or matches:
            chapter.tables.append(comparison_table(f"comparison-{len(chapter.tables) + 1}", first, second, bootstrap))
    return chapter


def _named_cells(name: str, runs: list[Results]) -> list[tuple[Results, str]]:
    """A cell's name, or part of a run's name, a colon and a cell's name."""
    run, _, cell = name.rpartition(":") if ":" in name.partition("(")[0] else ("", "", name)
    found = [
        (results, key)
        for results in runs
        if run in results.name
        for key in results.order
        if names_cell(results, key, cell)
    ]
    if not found:
        known = ", ".join(
            list(dict.fromkeys(results.cells[key].name for results in runs for key in results.order))[:40]
        )
        raise KVCError(f"No cell is named {name}. Choose from: {known or 'none are stored'}.")
    return found


def throughput_chapter(benches: list[Bench], looks: Looks) -> Chapter:
    tables = [table for bench in benches for table in throughput_tables(bench)]
    compared = [figure for bench in benches for figure in compared_figures(bench, looks)]
    single = measured_throughput_figures(benches)
    chapter = Chapter("throughput", "Throughput", "measured", tables, [*compared, *single])
    chapter.leading_figures = len(compared)
    chapter.for_print = [table for n, bench in enumerate(benches, 1) for table in printed_throughput_tables(bench, n)]
    return chapter


def published_chapter() -> Chapter:
    chapter = Chapter("published", "The paper's numbers", "published", remarks=[f"{paper.CITATION}."])
    for number in (1, 2):
        table = paper.published_table(number)
        chapter.tables += filter(None, [table, category_table(table)])
        chapter.for_print.append(published_by_budget(table))
        chapter.figures.append(published_bytes_figure(number, *paper.published_rows(number), paper.CITATION))
    accuracy, speed, batch = map(paper.published, ("accuracy_by_rate", "throughput", "max_batch"))
    for model in accuracy["model"].unique():
        notes = paper.CATEGORY_ERRATUM, paper.RATE_ERRATUM
        chapter.figures += accuracy_figures(
            accuracy[accuracy["model"] == model], paper.LAYOUT, model, model, paper.CITATION, notes
        )
        [gpu] = speed[speed["model"] == model]["gpu"].unique()
        by_rate, *others = throughput_figures(
            speed[speed["model"] == model],
            batch[batch["model"] == model],
            model,
            f"{model} on one {gpu}",
            paper.CITATION,
        )
        if gpu == "L4":
            by_rate = dataclasses.replace(by_rate, notes=(paper.THROUGHPUT_ERRATUM,))
        chapter.figures += [by_rate, *others]
    return chapter
