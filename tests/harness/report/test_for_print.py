"""The tables `paper-*`, maths in labels, sweeps, and how every table fits a page or a terminal."""

import csv
import dataclasses
import math
import re
import shutil

import numpy as np
import pytest
from matplotlib.text import Text

import kvc_eval
from kvc import KVCError
from kvc_eval.commands import report as command
from kvc_eval.io import escaping, maths
from kvc_eval.report.cached import load_runs
from kvc_eval.report.choosing import relabelled
from kvc_eval.report.figures.drawing import draw, render
from kvc_eval.report.page.chapters import run_chapter
from kvc_eval.report.statistics.bootstrap import Bootstrap
from kvc_eval.report.tables.latex import to_latex
from kvc_eval.report.tables.table import Column, Row, Table, Value
from kvc_eval.report.tables.terminal import run_in_terminal
from kvc_eval.tasks.longbench.subsets import PAPER_SUBSETS

from made_up_runs import cell, store
from support import ROOT, run_process

ESCAPING = "a\n\\stop^^M\\stop\r$x$"
FORMULA = r"Ours ($\ell_2$, $\frac{\alpha}{2}^{*}$) \$1"


@pytest.fixture
def report(tmp_path, monkeypatch):
    """Without figures, which take most of the time."""
    write = command._write
    monkeypatch.setattr(
        command, "_write", lambda chapters, out: write([dataclasses.replace(c, figures=[]) for c in chapters], out)
    )

    def written(results=tmp_path / "in", **options):
        kvc_eval.report(results, tmp_path / "out", **options)
        return lambda pattern: next((tmp_path / "out").glob(pattern)).read_text()

    return written


def printed(source):
    return "\n".join(line for line in source.splitlines() if not line.startswith("%"))


def rows_of(source):
    """By label, without the commands that only place an entry."""
    text = re.sub(r"\\phantom\{[^ ]*\}|\\multicolumn\{\d+\}\{c\}", "", printed(source))
    lines = (line.removesuffix(r" \\").split(" & ") for line in text.splitlines() if " & " in line)
    return {label: [re.sub(r"[{}]", "", value) for value in values] for label, *values in lines}


def store_families(folder, **settings):
    def of(info, scores, **fields):
        fields |= {"read_bytes": 1 << 20}
        store(folder, info, {"lcc": scores, "trec": [1, 1]}, kl=scores[0], rows=lambda _: fields, **settings)

    of(cell("full"), [1, 1])
    of(cell("kivi"), [1, 0.9], counted=True, kv_bytes=3 << 20)
    of(cell("snapkv", 64), [0.2, 0.4])
    of(cell("snapkv", 128), [0.6, None])
    of(cell("h2o", 64), [0.1, 0.1], kv_bytes=32 << 20)
    of(cell("h2o", rate=4), [0.5, 0.5])
    of(cell("quest", 64), [0.8, 0.8], sparse=True)


def test_methods_go_down_and_budgets_across(report, tmp_path):
    store_families(tmp_path / "in", prompts="custom-0123abcd", label="Tiny, a small model")
    read = report()
    source = read("*/paper-score.tex")
    assert rows_of(source) == {
        "": ["Score"],
        "Method": ["C=64", "C=128", r"4$\times$"],
        "Full Cache": ["100.00"],
        "KIVI": ["97.50"],
        "H2O": ["55.00", "--", "75.00"],
        "SnapKV": [r"\textbf65.00", "80.00*", "--"],
        "Quest": ["90.00", "--", "--"],
    }
    assert rows_of(read("*/paper-kl.tex"))["H2O"][0] == r"\textbf0.150"
    assert rows_of(read("*/paper-score-and-bytes.tex"))["KIVI"] == ["97.50", r"3.00$^\dagger$", r"1.00$^\dagger$"]
    assert all(words in printed(source) for words in ("a small model", "not comparable", "partial", "H2O holds 32 MiB"))
    for path in (tmp_path / "out").glob("*/paper-*.tex"):
        assert not re.search(r"[0-9a-f]{8}|layout=|kvc |recompute", printed(path.read_text()))
        assert path.parent.name in path.read_text()
        assert all(f"{path.parent.name}/{path.name}" in read(listing) for listing in ("tables.tex", "index.html"))


def test_intervals_are_an_option_and_those_of_the_table_of_differences(report, tmp_path):
    store(tmp_path / "in", cell("snapkv", 64), {"lcc": [0, 1] * 5})
    assert rows_of(report()("*/paper-score.tex"))["SnapKV"] == ["50.00"]
    read = report(intervals=True)
    [row] = csv.DictReader(read("*/differences.csv").splitlines())
    expected = [f"50.00 [{float(row['average_low']):.2f}, {float(row['average_high']):.2f}]"]
    assert rows_of(read("*/paper-score.tex"))["SnapKV"] == rows_of(read("*/paper-subsets.tex"))["SnapKV"] == expected


def test_rows_without_a_budget_do_not_stand_under_a_lone_one(report, tmp_path):
    store_families(tmp_path / "in")
    lines = printed(report(only=["64"])("*/paper-score.tex")).splitlines()
    order = [found[0] for line in lines if (found := re.search(r"C=64( read)?(?=\})|^(Full|KIVI|SnapKV|Quest)", line))]
    assert order == ["Full", "KIVI", "C=64", "SnapKV", "C=64 read", "Quest"]


def test_one_subset_has_no_average(report, tmp_path):
    for info in (cell("full"), cell("snapkv", 64)):
        store(tmp_path / "in", info, {"lcc": [0, 1]})
    report(compare=("full", "snapkv@64"))
    texts = [path.read_text() for path in (tmp_path / "out").glob("*/*")]
    assert len(texts) > 10 and not any("Average" in t for t in [*texts, run_in_terminal(load_runs(tmp_path / "in")[0])])
    [scores] = (tmp_path / "out").glob("*/scores.csv")
    assert [row["average"] for row in csv.DictReader(scores.read_text().splitlines())] == ["50.0", "50.0"]


def test_only_a_math_label_holds_maths(report, tmp_path):
    for name in ("snapkv", "h2o", r"$\beta$"):
        store(tmp_path / "in", cell(name, 64), {"lcc": [1]})
    read = report(math_label={"snapkv": FORMULA}, label={"h2o": "H$_2$O"})
    source = read("*/paper-score.tex")
    assert r"Ours (${\ell_2}$, ${\frac{\alpha}{2}^{*}}$) \$1" in source
    assert r"H\$\_2\$O" in source and r"\$\textbackslash{}beta\$" in source
    as_text = "Ours (\N{SCRIPT SMALL L}_2, \N{GREEK SMALL LETTER ALPHA}/2^*) $1"
    assert as_text in read("*/scores.csv") and as_text in read("index.html")
    assert not any("\ufdd0" in path.read_text() for path in (tmp_path / "out").rglob("*.*"))


@pytest.mark.parametrize(
    "label", ["$x", "$$", "$x^$", "$x^a^b$", "${x$", "$x}$", r"$\input{x}$", "$^^5c$", "$a%$", r"$\frac{1}$", "$é$"]
)
def test_bad_maths_is_refused(label, tmp_path):
    store(tmp_path, cell("snapkv", 64), {"lcc": [1]})
    with pytest.raises(KVCError, match="--math-label"):
        relabelled(load_runs(tmp_path), [], [f"snapkv={label}"])


def test_a_figure_parses_only_a_math_label(tmp_path):
    for name in ("snapkv", "h2o"):
        store(tmp_path, cell(name, 64), {"lcc": [1]})
    [results] = relabelled(load_runs(tmp_path), ["h2o=H$^$O"], [r"snapkv=\$ $\ell_2$"])
    figure = run_chapter(results, Bootstrap(), False).figures[0]
    assert render(figure)["png"]  # it would fail if H$^$O were parsed
    assert r"\$ $\ell_2$" in [text.get_text() for text in draw(figure).findobj(Text) if text.get_parse_math()]


def test_no_text_leaves_a_comment():
    assert re.fullmatch(r"(% [ -~]*\n)+", escaping.latex_comment(ESCAPING * 50 + "\u2028") + "\n")
    assert "^^" not in escaping.latex_comment("^^^M")


@pytest.mark.parametrize(
    ("setting", "values", "words"),
    [
        ("max_prompt_tokens", (512, 1024), "prompt limit 512"),
        ("question", ("hidden", "visible"), "question hidden"),
        ("data", ("generated, seed 2", "generated, seed 10"), "generated, seed 2"),
    ],
)
def test_a_sweeps_tables_name_the_swept_value(setting, values, words, report, tmp_path):
    for score, value in enumerate(values):
        store(tmp_path / "in", cell("snapkv", 64), {"lcc": [score]}, **{setting: value})
    read = report()
    assert rows_of(read("sweep-*/paper-score.tex"))["SnapKV"] == ["0.00", "100.00"]
    assert all(str(value) in read("sweep-*/score.csv").splitlines()[0] for value in values)
    captions = "".join(path.read_text() for path in (tmp_path / "out").glob("made*/paper-score.tex"))
    assert f"Measured on made-up; {words}.}}" in captions and f"{setting}={values[1]}, run " in read("index.html")


def test_models_are_a_sweep_and_a_correction_is_none(report, tmp_path):
    store(tmp_path / "in", cell("full"), {"lcc": [1]}, "A", model="a", wrapper="template")
    store(tmp_path / "in", cell("full"), {"lcc": [0]}, "B", model="b")
    store(tmp_path / "in", cell("full"), {"lcc": [0.5]}, "B", model="b", revision=1)
    rows = rows_of(report()("sweep-*/paper-score.tex"))
    assert (rows["Method"], rows["Full Cache"]) == (["A", "B"], ["100.00", "0.00"])
    assert len(list((tmp_path / "out").glob("sweep-*"))) == 1


def test_a_wide_table_goes_on_below_in_a_terminal(tmp_path):
    store(tmp_path, cell("snapkv", 64), {subset: [index / 100] for index, subset in enumerate(PAPER_SUBSETS)})
    lines = run_in_terminal(load_runs(tmp_path)[0]).splitlines()
    numbers = [float(word) for line in lines if line.startswith("SnapKV") for word in line.split()[2:]]
    assert max(map(len, lines)) <= 100 and numbers == [*range(16), 7.5, 8]


def compiled(folder, body):
    """With the last resort against a page that is too small taken away, so that a wrong estimate shows."""
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("needs pdflatex and pdftotext")
    preamble = r"\documentclass[twocolumn]{article}\usepackage{booktabs,graphicx}\renewcommand\resizebox[3]{#3}"
    (folder / "paper.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}")
    return run_process("pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex", cwd=folder).stdout


@pytest.mark.slow
def test_every_table_fits_two_columns_at_a_readable_size(report, tmp_path):
    generator, folder = np.random.default_rng(0), tmp_path / "in"
    shutil.copytree(ROOT / "results/cached", folder)
    for tokens in (512, 1024):
        store_families(folder, label=ESCAPING, max_prompt_tokens=tokens)
    for method in ("snapkv", "my_package.a_long_module.AVeryLongNameOfAMethod", "h2o"):
        for size in range(64, 64 * 13, 64):
            scores = {subset: generator.random(3).tolist() for subset in ("lcc", "trec")}
            store(folder, cell(method, size), scores, "many budgets", model="other")
    report(intervals=True, no_published=False, math_label={"snapkv": FORMULA})
    tables = sorted((tmp_path / "out").glob("*/*.tex"))
    log = compiled(tmp_path, "".join(rf"\input{{{path}}}\clearpage " for path in tables))
    assert not re.search("Overfull|too large|multiply", log) and len(tables) > 40
    words = run_process("pdftotext", "-bbox", tmp_path / "paper.pdf", "-").stdout
    boxes = re.findall(r'xMin="([\d.]+)" yMin="[\d.]+" xMax="([\d.]+)" yMax="[\d.]+">\d\d\.\d\d<', words)
    assert math.isclose(min(float(right) - float(left) for left, right in boxes), 7 * 2.34, rel_tol=0.03)  # 2.34 em
    assert (tmp_path / "out/published/table2.tex").read_text().count(r"\caption") == 1
    assert r"\begin{table}" in (tmp_path / "out/published/paper-table2.tex").read_text()


@pytest.mark.slow
def test_latex_takes_all_the_maths_that_is_accepted(tmp_path):
    generator, accepted = np.random.default_rng(0), []
    tokens = [*maths._SYMBOLS, *maths._COMMANDS, *["{", "}", "{x}", "^", "_", "'", "a", "2", "*", "]", " "] * 12]
    for _ in range(6000):
        try:
            accepted.append(maths.with_maths(f"${''.join(generator.choice(tokens, generator.integers(1, 6)))}$"))
        except KVCError:
            continue
    assert len(accepted) > 1000 and "Output written" in compiled(tmp_path, "\n\n".join(map(escaping.latex, accepted)))


def test_a_score_says_which_subsets_it_covers(report, tmp_path):
    store(tmp_path / "in", cell("full"), {name: [1] for name in ("qasper", "hotpotqa", "trec", "lcc", "samsum")})
    for only, said in (([], "5 subsets"), (["qasper", "trec"], "subsets Qasper, TREC"), (["trec"], "subset TREC")):
        assert f"; {said}." in printed(report(only=only)("*/paper-score.tex"))


def test_a_number_with_one_of_its_columns_two_marks_leaves_room_for_the_other():
    rows = [Row("", "a", [Value(1, counted=True, fewer_records=partial)]) for partial in (False, True)]
    source = to_latex(Table("name", "title", "source", [Column("kv", "KV")], rows))
    assert r"1.00$^\dagger$\phantom{{*}} \\" in source and r"1.00{*}$^\dagger$ \\" in source


def test_a_name_that_pdflatex_cannot_set_gets_a_note_until_it_is_renamed(report, tmp_path, capsys):
    store(tmp_path / "in", cell("full"), {"lcc": [1]}, "模型")
    assert "U+6A21" in printed(report()("*/paper-score.tex"))
    assert "1 name, such as 模型" in capsys.readouterr().err
    assert "U+" not in printed(report(label=["模型=Modèle"])("*/paper-score.tex"))
    assert "pdflatex" not in capsys.readouterr().err
