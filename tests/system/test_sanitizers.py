"""The C++ kernels' checks under AddressSanitizer and UndefinedBehaviorSanitizer, on each path that this CPU runs."""

import os
import runpy
import sys
from unittest import mock

import pytest

from kvc.kernels.cpu.library import INSTRUCTION_SETS, runnable_instruction_sets

from support import ROOT, run_process

CHECKS = """
import sys, pathlib, torch
from kvc.kernels.check import compare_kernels
from kvc.kernels.cpu.backend import CpuKernels
from kvc.kernels.cpu.library import Library
from kvc.kernels.heads import ShortTables
torch.set_num_threads(2)
torch.cpu._is_amx_tile_supported = lambda: False
kernels = CpuKernels(Library(pathlib.Path(sys.argv[1]), "sanitized"))
for dtype in (torch.float32, torch.bfloat16):
    for case in [(1, 64, (1,)), (3, 64, (1, 16, 17, 210)), (2, 128, (33,)), (8, 10, (49, 65)),
                 (1, 80, (70,)), (5, 96, (41,)), (2, 256, (90,))]:
        for result in compare_kernels(kernels, torch.device("cpu"), dtype, *case):
            assert result.passed, result
    x, weight = torch.randn(203, 202).to(dtype), torch.randn(49, 202).to(dtype)
    product = kernels.linear([weight], [None])(x)
    torch.testing.assert_close(product.float(), x.float() @ weight.float().T, atol=1e-3, rtol=1e-2)
    for dim in (10, 128):
        table = torch.arange(10, dtype=torch.int32)
        scores = kernels.block_dots(torch.randn(2, 5, dim), torch.randn(33, dim).to(dtype), table[:2, None])[:, 0, :3]
        tables = ShortTables(table, torch.tensor([0, 4]), torch.tensor([3, 1]), 6, 2)
        kernels.pick_blocks(scores, tables, torch.tensor(False))
print("all checks ran")
"""
EMULATIONS = {"bf16 dot products": ["-DKVC_EMULATE_BF16_DOT"], "16 lanes": ["-DKVC_EMULATE_16_LANES", "-Wno-psabi"]}


@pytest.mark.parametrize("path", [*INSTRUCTION_SETS, *EMULATIONS])
def test_kernels_under_sanitizers(tmp_path, path):
    available = runnable_instruction_sets()
    name = path if path in INSTRUCTION_SETS else available[:3][-1]
    if path == "16 lanes":  # AVX-512's width, for a CPU that lacks it
        name = "portable"
        if "avx512" in available:
            pytest.skip("this CPU runs the real thing")
    if name not in available:
        pytest.skip(f"this CPU lacks {name}")
    with mock.patch("setuptools.setup"):
        flags = runpy.run_path(str(ROOT / "setup.py"))["FLAGS"][name] + EMULATIONS.get(path, [])
    sanitize = "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O1", "-Wall", "-Wextra", "-Werror"
    library, source = tmp_path / "sanitized.so", ROOT / f"kvc/kernels/cpu/src/{name}.cpp"
    run_process("g++", "-std=c++17", "-shared", "-fPIC", "-fopenmp", *sanitize, *flags, source, "-o", library)
    runtimes = [
        run_process("g++", f"-print-file-name={runtime}").stdout.strip() for runtime in ("libasan.so", "libstdc++.so")
    ]
    environment = os.environ | {"LD_PRELOAD": ":".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    assert "all checks ran" in run_process(sys.executable, "-c", CHECKS, library, env=environment).stdout
