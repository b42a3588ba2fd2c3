"""`kvc report`."""

import base64
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from kvc import require_int
from kvc_eval.commands import existing_results
from kvc_eval.io.escaping import latex
from kvc_eval.io.files import write_atomically
from kvc_eval.io.messages import counted
from kvc_eval.io.notices import Notices
from kvc_eval.io.progress import progress_bar
from kvc_eval.report import choosing
from kvc_eval.report.cached import load_runs
from kvc_eval.report.figures.drawing import render_all
from kvc_eval.report.figures.measured_throughput import measured_rows
from kvc_eval.report.imported import imported_runs
from kvc_eval.report.page.chapters import (
    Chapter,
    comparisons_chapter,
    published_chapter,
    run_chapter,
    sweep_chapters,
    throughput_chapter,
)
from kvc_eval.report.page.rendering import render_page
from kvc_eval.report.results import Results, looks_of
from kvc_eval.report.speeds import Bench, benches
from kvc_eval.report.statistics.bootstrap import Bootstrap
from kvc_eval.report.sweeps import name_swept
from kvc_eval.report.tables.latex import latex_document, to_latex
from kvc_eval.report.tables.table import to_csv, to_markdown
from kvc_eval.store.identity import walk
from kvc_eval.store.imported import nothing_readable
from kvc_eval.store.plans import PLAN_SUFFIX
from kvc_eval.store.reader import is_manifest


def report(
    results_dir: Path | None,
    out: Path,
    compare: Sequence[list[str]] = (),
    no_text: bool = False,
    seed: int = 0,
    code_similarity: str = "levenshtein",
    no_published: bool = False,
    only: Sequence[str] = (),
    label: Sequence[str] = (),
    math_label: Sequence[str] = (),
    intervals: bool = False,
) -> None:
    require_int("--seed", seed, 0)
    # Without results there are still the paper's numbers to draw.
    folder = existing_results(results_dir) if results_dir else Path("results")
    runs, bootstrap = load_runs(folder) + imported_runs(folder, code_similarity), Bootstrap(seed)
    speeds = benches(measured_rows(folder))
    if not runs and not speeds:
        if no_published or (results_dir and _holds_files(folder, out.expanduser())):
            raise nothing_readable(folder)
        Notices().say("empty", f"{folder} has no results, so the report holds the paper's numbers alone.")
    looks = looks_of(runs, (speed.cell for bench in speeds for speed in bench.speeds))
    measured = choosing.relabelled([*runs, *speeds], label, math_label)
    name_swept([results for results in measured if isinstance(results, Results)])
    measured = choosing.only(measured, only)
    runs = [results for results in measured if isinstance(results, Results)]
    speeds = [bench for bench in measured if isinstance(bench, Bench)]
    for results in runs:
        results.shared_looks = looks
    chosen = [comparisons_chapter(list(compare), runs, bootstrap)] if compare else []
    chapters = [run_chapter(results, bootstrap, not no_text, intervals) for results in runs]
    chapters += [*sweep_chapters(runs, bootstrap, intervals), *chosen]
    if speeds:
        chapters.append(throughput_chapter(speeds, looks))
    _announce_unprintable(runs, speeds)
    _write(chapters if no_published else [*chapters, published_chapter()], out.expanduser())
    held = [counted(len(runs), "run")] if runs or not speeds else []
    if speeds:
        held.append("throughput")
    if not no_published:
        held.append("the paper's numbers")
    print(f"Report of {' and '.join(held)}: {out / 'index.html'}")


def _announce_unprintable(runs: list[Results], speeds: list[Bench]) -> None:
    names = [name for bench in speeds for name in (bench.model, *bench.unmarked_labels.values())]
    for results in runs:
        titles = (results.layout.heading(subset).title for subset in results.subsets)
        names += [results.model_label, *results.labels.values(), *titles]
    if found := [name for name in dict.fromkeys(names) if "{[}U+" in latex(name)]:
        Notices().say(
            "unprintable",
            f"pdflatex lacks characters of {counted(len(found), 'name')}, such as {found[0]:.60}. The LaTeX tables "
            "show their code points, and the figures may show boxes. --label OLD=NEW renames them.",
        )


def _holds_files(folder: Path, out: Path) -> bool:
    """Any that could have been meant as results: not hidden ones, an earlier report, or a run that has no row yet."""
    return any(
        not (is_manifest(name) or name.endswith(PLAN_SUFFIX))
        for parent, names in walk(folder)
        if not _is_report(parent, out)
        for name in names
    )


def _is_report(folder: Path, out: Path) -> bool:
    return (out / "tables.tex").is_file() and folder.resolve().is_relative_to(out.resolve())


def _write(chapters: list[Chapter], out: Path) -> None:
    latex_files, names = [], Counter[str]()
    for chapter in chapters:
        name = chapter.print_name or chapter.name
        names[name] += 1
        for table in chapter.for_print:
            latex_files.append(f"{chapter.name}/{table.name}.tex")
            write_atomically(out / latex_files[-1], to_latex(table, f"{name}:{names[name]}".removesuffix(":1")))
        for table in chapter.tables:
            stem = f"{chapter.name}/{table.name}"
            write_atomically(out / f"{stem}.csv", to_csv(table))
            write_atomically(out / f"{stem}.md", to_markdown(table))
            if table.fits_a_page:
                write_atomically(out / f"{stem}.tex", to_latex(table, chapter.name))
                latex_files.append(f"{stem}.tex")
    write_atomically(out / "tables.tex", latex_document(latex_files))

    images = {}
    figures = [(chapter.name, figure) for chapter in chapters for figure in chapter.figures]
    drawn = zip(figures, render_all([figure for _, figure in figures]), strict=True)
    for (folder, figure), rendered in progress_bar(
        "Drawing", "figures", iterable=drawn, total=len(figures), leave=False
    ):
        images[folder, figure.name] = base64.b64encode(rendered["png"]).decode()
        for suffix, content in rendered.items():
            write_atomically(out / folder / f"{figure.name}.{suffix}", content)
    write_atomically(out / "index.html", render_page("page.html", chapters=chapters, images=images))
