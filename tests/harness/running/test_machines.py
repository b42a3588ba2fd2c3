"""The first run on a cluster. The driver, the interpreter and vLLM are stand-ins."""

import os
import shutil
import sys
import types
import warnings

import pytest
import torch
import yaml

from support import ROOT, run_process


def executable(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)
    return path


def test_every_run_starts_by_saying_what_computes(one_run):
    for said in (one_run("engine.device=cpu"), one_run("engine.device=cpu")):
        assert said.startswith("Device: cpu (CPU: ") and "Precision: float32. Back end: cpu (the C++ kernels" in said


@pytest.mark.parametrize(
    ("cuda", "message"), [("13.0", "driver (535.104.05) is too old"), (None, "is built without CUDA")]
)
def test_a_gpu_that_cannot_be_used_stops_the_run(one_run, tmp_path, monkeypatch, cuda, message):
    def unavailable():
        if cuda:
            warnings.warn("CUDA initialization: The NVIDIA driver on your system is too old", stacklevel=1)
        return False

    executable(tmp_path / "bin/nvidia-smi", "#!/bin/sh\necho 535.104.05\n")
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    monkeypatch.setattr(torch.cuda, "is_available", unavailable)
    said = one_run(fails=True)
    assert message in said and "whl/cu126" in said and not (tmp_path / "results").exists()
    assert "Computed 2" in one_run("engine.device=cpu")


@pytest.mark.parametrize("minor", [10, 14])
def test_make_setup_refuses_a_wrong_python_and_recovers(tmp_path, minor):
    for name in ("Makefile", "pyproject.toml", "setup.py", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    pretend = f"import runpy, sys; sys.version_info = (3, {minor}, 0); runpy.run_path(sys.argv[1])"
    wrong = f'#!/bin/sh\nexec {sys.executable} -c "{pretend}" "$@"\n'
    # The right one makes an environment whose pip does nothing.
    right = (
        f'#!/bin/sh\n[ "$1" = -m ] || exec {sys.executable} "$@"\n'
        f"rm -r .venv; mkdir -p .venv/bin; ln -s {sys.executable} .venv/bin/python; ln -s /bin/true .venv/bin/pip\n"
    )
    done = run_process("make", "setup", f"PYTHON={executable(tmp_path / 'wrong', wrong)}", cwd=tmp_path, check=False)
    assert f"not 3.{minor}" in done.stderr and "PYTHON=" in done.stderr and not (tmp_path / ".venv").exists()

    (tmp_path / ".venv").mkdir()  # as left by an earlier try
    executable(tmp_path / ".venv/bin/python", wrong), executable(tmp_path / ".venv/bin/pip", "#!/bin/sh\nexit 1\n")
    run_process("make", "setup", f"PYTHON={executable(tmp_path / 'right', right)}", cwd=tmp_path)
    assert (tmp_path / ".venv/.installed").exists()


def test_a_slurm_job_asks_for_memory(kvc_command):
    printed = kvc_command("run", "hydra/launcher=submitit_slurm", "--cfg", "hydra", "-p", "hydra.launcher")
    assert 32 <= yaml.safe_load(printed)["mem_gb"] <= 128


def test_vllm_gets_a_share_that_it_accepts(one_run, monkeypatch):
    total, shares = int(79.1 * 2**30), []

    def start(*_, gpu_memory_utilization, **__):
        shares.append(gpu_memory_utilization)
        raise RuntimeError("a stand-in")

    vllm = types.SimpleNamespace(LLM=start, __spec__=types.SimpleNamespace())
    monkeypatch.setitem(sys.modules, "vllm", vllm)
    card = types.SimpleNamespace(is_available=lambda: True, mem_get_info=lambda: (total - 2**29, total))
    monkeypatch.setattr("kvc_eval.running.vllm_engine.torch", types.SimpleNamespace(cuda=card))
    said = one_run("experiment=rates-70b", "engine=vllm", "max_prompt_tokens=500", fails=True)
    assert 0.95 <= shares[0] <= (total - 2**30) / total and f"is {shares[0]}, not 0.99" in said
