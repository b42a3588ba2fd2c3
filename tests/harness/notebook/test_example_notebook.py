"""The example notebooks, in a real kernel."""

import re
from importlib import metadata

import pytest

from support import ROOT, stored_lines


def shown(cell, form):
    return "".join(output.get("data", {}).get(form, "") for output in cell.outputs)


def printed(cells):
    return "".join(output.get("text", "") for cell in cells for output in cell.get("outputs", ()))


@pytest.mark.slow
def test_it_goes_from_a_method_to_a_table_and_a_figure_and_a_new_kernel_recomputes_only_an_edit(tiny_model, tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")

    def executed(cells):
        notebook = nbformat.v4.new_notebook(cells=cells)
        return nbclient.execute(notebook, cwd=str(tmp_path), kernel_name="python3", timeout=600).cells

    cells = [cell for cell in nbformat.read(ROOT / "examples/notebook.ipynb", 4).cells if cell.cell_type == "code"]
    for cell in cells:
        cell.source = cell.source.replace('"gpt2"', repr(str(tiny_model("gpt2")))).replace("range(12)", "range(3)")
    cells = executed(cells)
    assert "Computed 15 predictions" in printed(cells) and re.search(r"Predicting: 100%.*15/15", printed(cells))
    assert any("<table" in shown(cell, "text/html") and "KeyNorm" in shown(cell, "text/html") for cell in cells[:-2])
    assert any(shown(cell, "image/png") for cell in cells)
    [report] = [shown(cell, "text/html") for cell in cells if "kvc_eval.report(" in cell.source]
    assert "<table" in report and "data:image/png" in report and "KeyNorm" in report and "<body" not in report
    assert (tmp_path / "report/index.html").is_file()

    last = next(index for index, cell in enumerate(cells) if "kvc_eval.run(" in cell.source)
    edit = [nbformat.v4.new_code_cell(source) for source in ("WINDOW = 4", cells[last].source)]
    again = executed([nbformat.v4.new_code_cell("pass"), *cells[: last + 1], *edit])
    assert "Computed nothing" in printed(again[:-2]) and "Computed 6 predictions" in printed(again[-2:])
    assert len(stored_lines(next((tmp_path / "results").glob("*-*")))) == 21


# `python -m pip` finds this first, in the notebook's folder.
PIP = """import pathlib, sys
assert pathlib.Path(sys.argv[-1], "pyproject.toml").is_file()
print("pip", *sys.argv[1:])"""


@pytest.mark.slow
def test_the_t4_notebook_goes_from_a_source_to_the_doctors_report_a_table_and_a_figure(
    tiny_model, tmp_path, monkeypatch
):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    for name, value in {"HF_HUB_OFFLINE": "1", "HF_HOME": str(tmp_path), "CUDA_VISIBLE_DEVICES": ""}.items():
        monkeypatch.setenv(name, value)
    (tmp_path / "pip.py").write_text(PIP)
    notebook = nbformat.read(ROOT / "examples/t4.ipynb", 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    monkeypatch.chdir(tmp_path)
    for unset in (cells[0].source, "SOURCE = 'no-such-folder'"):
        with pytest.raises(ValueError, match="Set SOURCE"):
            exec(f"{unset}\n{cells[1].source}", {})
    cells[0].source = f"SOURCE = {str(ROOT)!r}"
    smaller = f'"experiment=demo", "model.path={tiny_model("gpt2")}", "limit=2", "cache_sizes=[16,32]"'
    for cell in cells:
        cell.source = cell.source.replace('"experiment=demo"', smaller)
    nbclient.execute(notebook, cwd=str(tmp_path), kernel_name="python3", timeout=600)
    assert f"pip install --quiet torch=={metadata.version('torch')} " in printed(cells)
    assert "2 of 5 sections passed, 3 did not apply" in printed(cells) and "Computed 22 predictions" in printed(cells)
    assert re.findall(r"== (.*): passed", printed(cells)) == [
        "Kernels against the oracle",
        "Tokens against transformers",
    ]
    assert "SnapKV" in shown(cells[-1], "text/markdown") and shown(cells[-1], "image/png")
