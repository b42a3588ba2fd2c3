"""The tutorial runs as it is written, the docs' links lead somewhere, and the manual stays short."""

import re
import shlex
import shutil
import sys

import pytest

from support import ROOT, run_process


@pytest.mark.slow
def test_the_tutorial_runs_from_the_demo_to_a_latex_table(kvc_terminal, tmp_path, monkeypatch):
    """On distilgpt2 and a few records, to be quick."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    page, commands = (ROOT / "docs/tutorial.md").read_text(), 0
    for before, language, block in re.findall(r"([^\n]*)\n\n```(\w+)\n(.*?)```", page, re.DOTALL):
        if saved := re.search(r"as `([\w.]+)`:$", before):
            (tmp_path / saved[1]).write_text(block)
        elif language == "python":
            exec(block, {})
        for line in block.replace("\\\n", " ").splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line.replace("make demo", "kvc run experiment=demo"), comments=True)
            if program == "kvc":
                smaller = ["model.path=distilbert/distilgpt2", f"limit={2 if 'demo' in line else 4}"]
                shown = kvc_terminal(*arguments, *(smaller if arguments[0] in ("run", "inspect") else []))
                assert line != "make demo" or "What to try next" in shown
                commands += 1
            elif program == "python" or (program == "pdflatex" and shutil.which(program)):
                run_process(sys.executable if program == "python" else program, *arguments)
            elif program == "cd":
                monkeypatch.chdir(arguments[0])
            else:
                assert program in ("source", "pdflatex")
    assert commands >= 5
    for name in ("paper-score.tex", "paper-kl.tex"):
        [table] = tmp_path.glob(f"paper/*/{name}")
        [row] = [line for line in table.read_text().splitlines() if line.startswith("Mine &")]
        assert name in page and len(re.findall(r"\{\[\}[\d.]+, [\d.]+\{\]\}", row)) == 2, row


def test_every_link_leads_to_a_file_and_a_heading():
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = (page.parent / target).resolve() if target else page
            assert linked.exists(), (page.name, target)
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE) if anchor else []
            assert not anchor or anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], (
                page.name,
                anchor,
            )


def test_the_manual_stays_short():
    """The API reference is made from docstrings, so it does not count."""
    pages = {ROOT / "README.md", *(ROOT / "docs").rglob("*.md")} - {ROOT / "docs/reference/api.md"}
    words = {str(page.relative_to(ROOT)): len(page.read_text().split()) for page in sorted(pages)}
    assert sum(words.values()) < 18_000, f"Move detail into docstrings or --help. The pages have {words}."
