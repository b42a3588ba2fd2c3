"""Each way to install, into a new environment, and then run from an empty folder. It takes the committed tree."""

import os
import re
import sys

import pytest

from support import ROOT, run_process, stored_lines


@pytest.mark.parametrize("source", ["wheel", "sdist", "git", "no compiler"])
def test_install_and_run(tmp_path, source):
    clone, environment, empty = tmp_path / "clone", tmp_path / "env", tmp_path / "empty"
    run_process("git", "clone", "-q", ROOT, clone)
    package = f"git+{clone.as_uri()}"
    if source != "git":
        # Without a flag, build makes the wheel from the sdist.
        run_process(sys.executable, "-m", "build", *([] if source == "wheel" else ["--sdist"]), cwd=clone)
        [package] = (clone / "dist").glob("*.whl" if source == "wheel" else "*.tar.gz")
    run_process(sys.executable, "-m", "venv", environment)
    pip = environment / "bin/pip", "install", "-q", "--no-compile"
    run_process(
        *pip, next(line for line in (ROOT / "constraints.txt").read_text().split() if line.startswith("torch=="))
    )
    compilers = (
        {"CC": "/nonexistent", "CXX": "/nonexistent", "PIP_NO_CACHE_DIR": "1"} if source == "no compiler" else {}
    )
    run_process(*pip, "-c", ROOT / "constraints.txt", package, env=os.environ | compilers)

    empty.mkdir()
    demo = run_process(environment / "bin/kvc", "run", "experiment=demo", "limit=2", cwd=empty)
    assert "KVC-w8-L2" in demo.stdout and len(stored_lines(empty)) == 42
    assert (demo.stdout + demo.stderr).count("PyTorch back end") == (source == "no compiler")
    assert "Report of 1 run" in run_process(environment / "bin/kvc", "report", cwd=empty).stdout
    assert "48.54" in (empty / "plots/index.html").read_text()
    if source == "wheel":
        run_the_manuals_codec(environment / "bin/kvc", clone / "docs/guides/own-codec.md", tmp_path / "codec")


def run_the_manuals_codec(kvc, manual, folder):
    """Alone and under KVzip. A longer run computes only what the shorter one lacks."""
    blocks = re.findall(r"```python\n(.*?)```", manual.read_text(), re.DOTALL)
    source, name = next((block, found[1]) for block in blocks if (found := re.search(r"(\w+)\(kvc.Codec\)", block)))
    folder.mkdir()
    (folder / "my_file.py").write_text(source)
    alone, composed = f"my_file.{name}", f"kvzip(codec=my_file.{name})"
    job = kvc, "run", "experiment=demo", f"methods=[full,kvzip,{alone},{composed}]", "cache_sizes=[32]"
    job += ("max_prompt_tokens=400",)
    for limit, said in ((1, "4 predictions from 1 prefill "), (2, "; 4 were stored already"), (2, "Computed nothing")):
        assert said in run_process(*job, f"limit={limit}", cwd=folder).stdout
    rows = {row["method"]: row for row in stored_lines(folder) if row["index"] == 0}
    assert {method for method, row in rows.items() if row["counted"]} == {alone, composed}
    assert rows[composed]["kv_bytes_16bit"] <= rows["kvzip"]["kv_bytes"] / 2 < rows[alone]["kv_bytes_16bit"]
    assert rows[alone]["kv_bytes_16bit"] < rows["full"]["kv_bytes"] / 2
