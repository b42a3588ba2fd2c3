import csv
import html
import json
import re
import shutil
import statistics
from pathlib import Path

import pytest

from kvc_eval.cli import main
from kvc_eval.report.cached import load_runs
from kvc_eval.report.figures.drawing import draw
from kvc_eval.report.figures.measured_throughput import measured_rows, measured_throughput_figures
from kvc_eval.report.imported import imported_runs
from kvc_eval.report.page.chapters import comparisons_chapter, published_chapter, run_chapter
from kvc_eval.report.speeds import benches
from kvc_eval.report.statistics.bootstrap import Bootstrap
from kvc_eval.report.tables import paper
from kvc_eval.report.tables.latex import to_latex
from kvc_eval.report.tables.table import to_csv, to_markdown
from kvc_eval.tasks.longbench.subsets import PAPER_SUBSETS, subset_named

from made_up_runs import cell, store
from support import KVC, ROOT, run_process

HOSTILE = r"=1+1 <script>document.title='ran'</script> \input{x} 50%_& $x^$ | 字"


def paper_csv(name):
    return list(csv.DictReader((ROOT / f"results/paper/{name}.csv").read_text().splitlines()))


def table_rows(table):
    return {(row["method"], row["budget"]): row for row in csv.DictReader(to_csv(table).splitlines())}


def chapter_of(folder):
    [results] = load_runs(folder)
    chapter = run_chapter(results, Bootstrap(), with_text=True)
    return chapter, {table.name: table for table in chapter.tables}


def drawn(figure):
    """What is really on the canvas: each legend entry's points, and the dashed levels."""
    lines, levels = {}, []
    canvas = draw(figure)
    for axes in canvas.axes:
        named = [text.get_text() for text in (axes.get_legend() or canvas.legends[0]).get_texts()]
        for line in axes.lines:
            if line.get_marker() == "None":
                levels.append(line.get_ydata()[0])
            else:
                assert line.get_label() in named
                lines[line.get_label()] = dict(zip(line.get_xdata(), line.get_ydata(), strict=True))
    return lines, levels


@pytest.fixture(scope="module")
def published_figures():
    return {figure.name: figure for figure in published_chapter().figures}


def test_our_copy_of_the_papers_numbers_is_exact(shared):
    for path in (shared / "paper").glob("*.csv"):
        assert (ROOT / "results/paper" / path.name).read_bytes() == path.read_bytes()


@pytest.mark.parametrize("number", [1, 2])
def test_published_tables_hold_the_csv(number):
    table, expected = paper.published_table(number), [row for row in paper_csv("tables") if row["table"] == str(number)]
    assert len(table.rows) == len(expected) == {1: 17, 2: 37}[number]
    for row, line in zip(table.rows, expected, strict=True):
        scores = [float(line[subset]) for subset in PAPER_SUBSETS]
        assert [value.number for value in row.values] == pytest.approx([*scores, sum(scores) / 16])
        rivals = [other for other in expected if other["cache_size"] == line["cache_size"]]
        best = [
            len({o[s] for o in rivals}) > 1 and float(line[s]) == max(float(other[s]) for other in rivals)
            for s in PAPER_SUBSETS
        ]
        assert [value.bold for value in row.values[:16]] == best
    assert all("Published" in render(table) for render in (to_csv, to_latex, to_markdown))


def test_the_errata_show(published_figures):
    table = paper.published_table(1)
    assert table.rows[0].values[-1].text == "48.54" and "46.30" in " ".join(table.notes)
    lines, _ = drawn(published_figures["llama-3.1-8b-instruct-by-category"])
    assert round(lines["Summarization"][64], 1) == 81.9


@pytest.mark.parametrize("model", ["llama-3.1-8b-instruct", "llama-3.1-70b-instruct-fp8"])
def test_published_figures_plot_the_csvs(published_figures, model):
    def points(name, series, x, y, keep=lambda row: True):
        found = {}
        for row in (row for row in paper_csv(name) if row["model"] == model and keep(row)):
            found.setdefault(series(row), {})[float(row[x])] = float(row[y])
        return found

    by_subset = points("accuracy_by_rate", lambda row: row["subset"], "compression_rate", "percent_of_full")
    assert drawn(published_figures[f"{model}-by-subset"])[0] == by_subset
    assert len(published_figures[f"{model}-by-subset"].panels) == 6
    for category, line in drawn(published_figures[f"{model}-by-category"])[0].items():
        members = [by_subset[subset] for subset in PAPER_SUBSETS if subset_named(subset).category == category]
        assert line == pytest.approx({rate: statistics.mean(member[rate] for member in members) for rate in members[0]})
    for name, figure, y in (
        ("throughput", "throughput", "tokens_per_second"),
        ("max_batch", "batch", "max_batch_size"),
    ):
        lines, levels = drawn(published_figures[f"{model}-{figure}-by-rate"])
        assert lines == points(
            name,
            lambda r: f"{int(r['input_tokens']):,} tokens in",
            "compression_rate",
            y,
            lambda r: r["compression_rate"],
        )
        assert sorted(levels) == sorted(
            float(r[y]) for r in paper_csv(name) if r["model"] == model and not r["compression_rate"]
        )
    by_rate = points(
        "throughput",
        lambda r: f"rate {r['compression_rate']}" if r["compression_rate"] else r["system"],
        "input_tokens",
        "tokens_per_second",
    )
    assert drawn(published_figures[f"{model}-throughput-by-length"])[0] == by_rate


def test_the_bytes_figure_shows_the_baselines_fourfold_cost(published_figures):
    lines, _ = drawn(published_figures["table2-score-by-bytes"])
    assert list(lines["KVC-w8-L2"]) == [16, 32, 64, 128] and list(lines["SnapKV"]) == [64, 128, 256, 512]


def test_gaps_and_uneven_records_are_never_hidden(tmp_path):
    store(tmp_path, cell("full"), {"qasper": [1, 0.5, 0], "lcc": [0.5, 0.5]})
    store(tmp_path, cell("snapkv", 128), {"qasper": [0.5, None, 0], "lcc": [0.25, 0.25]})
    store(tmp_path, cell("h2o", 128), {"qasper": [0, 0, 0]})
    _, tables = chapter_of(tmp_path)
    assert [[value.text for value in row.values[:3]] for row in tables["scores"].rows] == [
        ["50.00", "50.00", "50.00"], ["0.00", "–", "–"], ["25.00*", "25.00", "25.00*"],
    ]  # fmt: skip
    assert "SnapKV C=128 has only: Qasper 2." in tables["scores"].notes
    assert table_rows(tables["scores"])["H2O", "C=128"]["lcc"] == ""
    differences = table_rows(tables["differences"])
    assert (differences["SnapKV", "C=128"]["minus_full"], differences["H2O", "C=128"]["minus_full"]) == ("-25.0", "")


def test_differences_kl_and_rates(tmp_path):
    store(tmp_path, cell("full"), {"lcc": [1, 1, 0.5], "qasper": [0, 0, 0]}, kl=0)
    for method, score, kl in (("h2o", 0.1, 0.4), ("snapkv", 0.3, 0.2), ("kvc-w8-l2", 0.4, 0.1)):
        store(tmp_path, cell(method, 128), {"lcc": [score] * 3, "qasper": [score] * 3}, kl=kl)
    store(tmp_path, cell("kvc-w8-l2", rate=4), {"lcc": [0.5, 0.5, 0.25], "qasper": [1, 0, 0]}, kl=0.1)
    chapter, tables = chapter_of(tmp_path)
    for name, gaps in (("differences", ["-30.0", "-10.0", "10.0"]), ("fidelity", ["0.6", "0.2", "-0.2"])):
        rows = [row for (_, budget), row in table_rows(tables[name]).items() if budget == "C=128"]
        assert [(row["best_other"], row["minus_best_other"]) for row in rows] == list(
            zip(["KVC-w8-L2", "KVC-w8-L2", "SnapKV"], gaps, strict=True)
        )
    figures = {figure.name.rpartition("by-")[2] + figure.name[:2]: figure for figure in chapter.figures}
    assert drawn(figures["byteskl"])[0]["H2O"] == pytest.approx({16: 0.8})
    assert drawn(figures["subsetKV"])[0] == {"lcc": pytest.approx({4: 50})} and "qasper" in figures["subsetKV"].source
    [chosen] = comparisons_chapter([["snapkv@128", "h2o@128"]], load_runs(tmp_path), Bootstrap()).tables
    assert chosen.rows[-1].values[0].text == "+20.00 [+20.00, +20.00]"
    assert [(loss.subset, loss.full_score) for loss in chapter.losses["H2O C=128"]] == [
        ("lcc", 100),
        ("lcc", 100),
        ("lcc", 50),
    ]


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"model": "folder:abc"},
        {"protocol": "official"},
        {"data": "local"},
        {"max_new_tokens": 32},
        {"prompts": "builtin"},
    ],
)
def test_only_the_papers_own_settings_are_compared_with_it(tmp_path, change):
    scores = {"trec": [1] * 140 + [0] * 60, "qasper": [0.2, 0.3] * 100, "hotpotqa": [1] * 199}
    store(tmp_path, cell("full"), scores, **change)
    store(tmp_path, cell("snapkv", 128, window=8), scores, **change)
    chapter, tables = chapter_of(tmp_path)
    if change:
        assert "minus-table2" not in tables and next(iter(change)) in chapter.remarks[-1]
        return
    [row] = table_rows(tables["minus-table2"]).values()
    assert [
        row[key] for key in ("trec", "trec_in_interval", "qasper", "qasper_in_interval", "hotpotqa", "average")
    ] == ["-1.0", "True", "-7.99", "False", "", ""]


def test_imported_predictions_are_paired(shared):
    [results] = [r for r in imported_runs(shared / "predictions", "levenshtein") if r.full]
    rows = table_rows(run_chapter(results, Bootstrap(), with_text=False).tables[1])
    means = {
        n: statistics.mean(json.loads((shared / "predictions" / n / "published.json").read_text()).values())
        for n, _ in rows
    }
    row = rows["mistral-snapkv-1024", ""]
    assert float(row["minus_full"]) == pytest.approx(means["mistral-snapkv-1024"] - means["mistral-full"], abs=0.011)
    assert row["minus_full_records"] == "3750" and float(row["minus_full_high"]) < 0


def test_the_cached_form_gives_the_same_tables_without_any_text(tmp_path, kvc_command):
    store(tmp_path / "raw", cell("full"), {"lcc": [1 / 3, 1, 0.5], "trec": [1, 0]}, kl=0)
    store(tmp_path / "raw", cell("h2o", 64), {"lcc": [0.1, None, 0.7], "trec": [0, 0]}, kl=0.123456789)
    kvc_command("cache", tmp_path / "raw", "--out", tmp_path / "small")
    [file] = (tmp_path / "small").iterdir()
    assert "secret" not in file.read_text() and "words" not in file.read_text()
    raw, small, both = (chapter_of(folder)[0] for folder in (tmp_path / "raw", tmp_path / "small", tmp_path))
    assert raw.tables == small.tables == both.tables and raw.figures == small.figures
    assert raw.losses and not small.losses


def test_a_run_stored_in_format_1_opens_whole(kvc_command):
    folder = ROOT / "tests/fixtures/format-1"
    expected = json.loads((folder.parent / "format-1.expected").read_text())
    for part in ("raw", "cached"):
        [results] = load_runs(folder / part)
        assert {f"{c} {s}": found.to_dict("split")["data"] for (c, s), found in results.measures.items()} == expected
        assert [row["compression_rate"] for row in measured_rows(folder / part)] == ["1", "4"]
        assert len(list(measured_throughput_figures(benches(measured_rows(folder / part))))) == 3
    assert "8 done, 0 missing" in kvc_command("status", folder / "raw")


@pytest.fixture(scope="module")
def hostile_report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hostile")
    store(folder / "in", cell("full"), {"lcc": [1, 1]}, HOSTILE, pred=HOSTILE)
    store(folder / "in", cell(HOSTILE, 128), {"lcc": [0.5, 0]}, HOSTILE, pred="</td>" + HOSTILE)
    main(["report", str(folder / "in"), "--out", str(folder / "out")])
    return folder / "out"


@pytest.mark.slow
def test_a_second_report_has_the_same_bytes(hostile_report, tmp_path):
    run_process(*KVC, "report", hostile_report.parent / "in", "--out", tmp_path)
    first, second = (
        {p.relative_to(f): p.read_bytes() for p in f.rglob("*") if p.is_file()} for f in (hostile_report, tmp_path)
    )
    assert first == second
    assert sum(path.suffix == ".pdf" and path.parts[0] == "published" for path in first) == 12


@pytest.mark.slow
def test_text_stays_text_in_csv_and_markdown(hostile_report):
    [scores] = hostile_report.glob("*/scores.csv")
    assert list(csv.reader(scores.read_text().splitlines()))[2][0] == "'" + HOSTILE
    line = next(line for line in scores.with_suffix(".md").read_text().splitlines() if "C=128" in line)
    label = re.split(r"(?<!\\)\|", line)[1].strip()
    assert "<" not in line and html.unescape(re.sub(r"\\(.)", r"\1", label)) == HOSTILE


@pytest.mark.slow
def test_the_latex_compiles_and_text_stays_text(hostile_report, tmp_path):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("needs pdflatex and pdftotext")
    log = run_process(
        "pdflatex",
        "-interaction=nonstopmode",
        "-halt-on-error",
        "-output-directory",
        tmp_path,
        "tables.tex",
        cwd=hostile_report,
    ).stdout
    assert "Overfull" not in log and "too large" not in log
    text = run_process("pdftotext", "-layout", tmp_path / "tables.pdf", "-").stdout
    assert all(part in text for part in ("=1+1 <script>", r"\input{x}", "50%", "48.54"))


@pytest.mark.slow
def test_the_page_works_offline_in_a_browser_and_text_stays_text(hostile_report, tmp_path):
    if not shutil.which("chromium"):
        pytest.skip("needs chromium")
    page = (hostile_report / "index.html").read_text()
    assert {link[:1] for link in re.findall(r'(?:src|href)="(?!data:)([^"]*)"', page)} == {"#"}
    probe = """<script>onload = () => { document.body.textContent = JSON.stringify({
        title: document.title, scripts: document.scripts.length, images: [...document.images].map(i => i.naturalWidth),
        losses: [...document.querySelectorAll('.losses td')].map(td => td.textContent)}) }</script>"""
    Path(tmp_path / "page.html").write_text(page + probe)
    flags = (
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--dump-dom",
    )
    dom = run_process(
        "chromium", *flags, f"--user-data-dir={tmp_path}/profile", (tmp_path / "page.html").as_uri()
    ).stdout
    found = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1]))
    assert (found["title"], found["scripts"]) == ("KV-Compress report", 1)
    assert len(found["images"]) == 13 and min(found["images"]) > 500
    assert found["losses"][:2] == [HOSTILE, "</td>" + HOSTILE]
