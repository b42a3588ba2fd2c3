"""The last mile: picking and renaming, verdicts, LaTeX, the page, and the DataFrame."""

import csv
import re
import shutil
import sys

import numpy as np
import pytest

import kvc_eval
from kvc_eval.cli import main
from kvc_eval.report.cached import load_runs
from kvc_eval.report.choosing import only, relabelled
from kvc_eval.report.figures.drawing import COLUMN_INCHES, draw
from kvc_eval.report.page.chapters import run_chapter
from kvc_eval.report.results import looks_of
from kvc_eval.report.statistics.analysis import Analysis
from kvc_eval.report.statistics.bootstrap import Bootstrap
from kvc_eval.report.statistics.verdicts import verdicts
from kvc_eval.report.tables.scores import score_table
from kvc_eval.store.identity import CellInfo
from kvc_eval.tasks.longbench.subsets import PAPER_SUBSETS

import browser
from made_up_runs import cell, store
from support import run_process

HOSTILE = r"<b onclick=x>\input{x}& 50%"


@pytest.fixture(scope="module")
def results_dir(tmp_path_factory):
    folder, generator = tmp_path_factory.mktemp("runs"), np.random.default_rng(0)
    cells = [cell("full"), *(cell(name, size) for size in (128, 256) for name in ("snapkv", "kvc-w8-l2", "my.Own"))]
    for index, info in enumerate([*cells, cell("snapkv", 128, window=8)]):
        store(folder, info, {subset: generator.random(4).tolist() for subset in PAPER_SUBSETS}, kl=0.1 * index)
    for info in cells[::3]:
        store(folder, info, {"lcc": [1, 0]}, label="other model", dtype="bfloat16")
    return folder


@pytest.fixture(scope="module")
def report(results_dir, tmp_path_factory):
    out = tmp_path_factory.mktemp("report")
    compared = "--compare", "snapkv(window=8)@128", "snapkv(window=32)@128"
    main(["report", str(results_dir), "--out", str(out), "--no-published", "--label", f"my.Own={HOSTILE}", *compared])
    return out


@pytest.mark.parametrize(
    ("patterns", "expected"),
    [
        (["made-up", "128", "kvc-*", "full"], [(["Full Cache", "KVC-w8-L2 C=128"], 16)]),
        (["snapkv(window=8)", "lcc", "Qasper"], [(["SnapKV (window=8) C=128"], 2)]),
        (["other", "my.own@256"], [(["my.Own C=256"], 1)]),
        (["my.*", "C=128", "code"], [(["my.Own C=128"], 2), (["my.Own C=128"], 1)]),
    ],
)
def test_only_picks_runs_methods_budgets_and_subsets(patterns, expected, results_dir):
    chosen = only(load_runs(results_dir), patterns)
    assert [([r.title(key) for key in r.order], len(r.subsets)) for r in chosen] == expected


def test_a_pattern_or_label_that_names_nothing_is_refused(results_dir, kvc_command, tmp_path):
    for flags in (["--only", "snapkvv"], ["--label", "snapkvv=S"]):
        assert "Choose from: " in kvc_command("report", results_dir, "--out", tmp_path, *flags, fails=True)


def test_a_label_that_makes_two_rows_alike_is_refused(results_dir, kvc_command, tmp_path):
    said = kvc_command("report", results_dir, "--out", tmp_path, "--label", "my.Own=KVC-w8-L2", fails=True)
    assert "two rows the name KVC-w8-L2 C=128" in said


def test_labels_rename_methods_variants_subsets_and_models(results_dir):
    runs = load_runs(results_dir)
    table = score_table(relabelled(runs, ["snapkv(window=8)=A=1", "my.Own=Ours", "lcc=Code", "made-up=M"])[0])
    assert [row.label for row in table.rows[1:5]] == ["A=1", "SnapKV (window=32)", "KVC-w8-L2", "Ours"]
    assert table.source.startswith("Measured: M;") and "Code" in [column.title for column in table.columns]
    assert [row.label for row in score_table(relabelled(runs, ["snapkv=S"])[0]).rows[1:3]] == [
        "S (window=8)",
        "S (window=32)",
    ]


def test_an_uncorrected_cell_is_marked_once_however_it_is_picked_or_renamed(tmp_path):
    store(tmp_path, CellInfo("kvzip", 64, settings={"key_bits": 8}), {"lcc": [1]}, dtype="float32")
    [results] = only(relabelled(load_runs(tmp_path), ["kvzip=Narrow"]), ["Narrow"])
    assert list(results.labels.values()) == ["Narrow (uncorrected)"]


def test_each_variant_can_be_compared(report):
    [chosen] = (report / "comparisons").glob("*.md")
    assert (
        r"SnapKV (window=8) C=128 minus SnapKV (window=32) C=128" in chosen.read_text()
        and not (report / "published").exists()
    )


def test_ties_are_not_bold_and_unequal_bytes_are_said(tmp_path):
    store(tmp_path, cell("h2o", 128), {"lcc": [1, 1], "trec": [1, 0]})
    store(tmp_path, cell("snapkv", 128), {"lcc": [1, 1], "trec": [0, 0]})
    table = score_table(load_runs(tmp_path)[0])
    assert [[value.bold for value in row.values[:2]] for row in table.rows] == [[True, False], [False, False]]
    assert "different bytes" not in " ".join(table.notes)
    for path in tmp_path.glob("*/snapkv*/*.jsonl"):
        path.write_text(path.read_text().replace(str(128 << 17), str(128 << 19)))
    assert "At C=128, SnapKV holds 64 MiB, and H2O 16." in " ".join(score_table(load_runs(tmp_path)[0]).notes)


def test_the_verdict_says_who_leads_and_what_would_settle_it(tmp_path):
    generator = np.random.default_rng(1)
    base, noise = generator.random(40) / 2, generator.normal(size=40)
    noise = (noise - noise.mean()) / noise.std(ddof=1) / 10
    for size, lead in ((64, 0.3), (128, 0.02)):
        store(tmp_path, cell("h2o", size), {"lcc": base.tolist()})
        store(tmp_path, cell("snapkv", size), {"lcc": (base + noise + lead).tolist()})
    clear, unclear = verdicts(Analysis(load_runs(tmp_path)[0], Bootstrap()))
    assert clear == "At C=64, SnapKV leads H2O in score by 30.00, which is beyond noise."
    # (2.24 + 0.84)² standard deviations of 10, over a gap of 2, is 238 records.
    assert unclear.endswith("by 2.00, which is within noise (about 200 more records would settle it).")


def test_figures_have_no_caption_and_keep_each_methods_look(results_dir):
    runs, looks = load_runs(results_dir), {}
    for results in runs:
        results.shared_looks = looks_of(runs)
        for figure in run_chapter(results, Bootstrap(), False).figures[:2]:
            canvas = draw(figure)
            assert canvas.get_figwidth() == COLUMN_INCHES and canvas.get_suptitle() == f"Measured: {results.run.label}"
            assert min(text.get_fontsize() for text in canvas.legends[0].get_texts()) >= 7
            for line, drawn in zip(figure.panels[0].lines, canvas.axes[0].lines, strict=False):
                looks.setdefault(line.label.partition(" ")[0], set()).add(drawn.get_marker())
    assert [len(found) for found in looks.values()] == [1, 1, 1] and len(set.union(*looks.values())) == 3


def test_the_frontier_holds_the_points_that_none_beats(results_dir):
    [panel] = run_chapter(load_runs(results_dir)[0], Bootstrap(), False).figures[1].panels  # of KL
    assert panel.frontier == [pytest.approx((16, 0.25))]


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "twocolumn"])
def test_the_tables_compile_and_can_be_referred_to(options, report, tmp_path):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("needs pdflatex and pdftotext")
    tables = sorted(report.glob("*/*.tex"))
    labels = [re.search(r"\\label\{(.*?)\}", path.read_text())[1] for path in tables]
    body = "".join(
        rf"See \ref{{{label}}}.\input{{{path}}}\clearpage " for label, path in zip(labels, tables, strict=True)
    )
    preamble = rf"\documentclass[{options}]{{article}}\usepackage{{booktabs,graphicx}}"
    (tmp_path / "paper.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}")
    log = [
        run_process("pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex", cwd=tmp_path) for _ in "12"
    ][1].stdout
    assert not re.search("Overfull|too large|undefined|multiply", log) and len(set(labels)) == len(tables) > 5
    text = run_process("pdftotext", "-layout", tmp_path / "paper.pdf", "-").stdout
    assert r"<b onclick=x>\input{x}& 50%" in text and "Summarization" in text


def test_a_category_is_the_mean_of_its_subsets(report):
    whole, by_category = (
        next(csv.DictReader(next(report.glob(f"made*/{n}.csv")).open())) for n in ("scores", "scores-by-category")
    )
    assert float(by_category["Code"]) == pytest.approx(
        (float(whole["lcc"]) + float(whole["repobench-p"])) / 2, abs=0.006
    )
    assert by_category["average"] == whole["average"]


@pytest.mark.slow
def test_the_page_opens_on_the_answer_and_cuts_off_no_column(report, tmp_path):
    top = "doc.querySelector('{}').getBoundingClientRect().top".format
    probe = f"""[{browser.CUT_OFF}, {top(".verdicts li")}, {top("img")}, {top("table")},
        getComputedStyle(doc.querySelector('thead')).display, doc.querySelectorAll('[onclick]').length,
        [...doc.querySelectorAll('th')].some(th => th.textContent == String.raw`{HOSTILE}`)]"""
    desk, phone = browser.evaluate(report / "index.html", probe, tmp_path, (1280, 375))
    for cut_off, verdict, figure, table, _, injected, has_label in (desk, phone):
        assert (cut_off, injected, has_label) == (0, 0, True) and verdict < figure < table and verdict < 400
    assert desk[2] < 500 and (desk[4], phone[4]) == ("table-header-group", "none")


@pytest.mark.slow
def test_a_table_wider_than_the_screen_keeps_its_columns_in_parts(report, tmp_path):
    probe = """[...[...doc.querySelectorAll('details')].find(d => d.innerText.startsWith('Scores with intervals'))
        .querySelectorAll('thead')].map(head => [getComputedStyle(head).display, head.lastElementChild.cells.length])"""
    [parts] = browser.evaluate(report / "index.html", probe, tmp_path)
    assert len(parts) > 1 and {display for display, _ in parts} == {"table-header-group"}
    assert sum(columns - 1 for _, columns in parts) == len(PAPER_SUBSETS)


def test_load_gives_predictions_with_their_settings_and_imports_no_torch(results_dir, kvc_command, tmp_path):
    loaded = kvc_eval.load(results_dir)
    own = loaded[(loaded["method"] == "snapkv") & (loaded["method.window"] == 8)]
    assert (
        len(loaded) == 8 * 64 + 6
        and len(own) == 64
        and set(own["dtype"]) == {"float16"}
        and set(own["pred"]) == {"words"}
    )
    kvc_command("cache", results_dir, "--out", tmp_path)
    keys = ["run", "cell", "dataset", "_id"]
    assert kvc_eval.load(tmp_path).set_index(keys)["score"].to_dict() == loaded.set_index(keys)["score"].to_dict()
    check = f"import sys, kvc_eval; kvc_eval.load({str(results_dir)!r}); assert 'torch' not in sys.modules"
    run_process(sys.executable, "-c", check)
