"""Each way to install, into a new environment, and then run from an empty folder. It takes the committed tree."""

import os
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
