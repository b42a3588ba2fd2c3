"""Random workloads give what the engine of the release 0e65076 gives. KVC_WORKLOADS sets how many."""

import json
import os
import sys

import pytest

import workloads
from support import ROOT, check_out, run_process

COUNT = int(os.environ.get("KVC_WORKLOADS", 300))


def test_tokens_kl_and_bytes_are_the_releases(tmp_path):
    models, environment = workloads.save_models(tmp_path / "models"), check_out("0e65076", tmp_path / "code")
    kernels = tmp_path / "code/kvc/kernels/cpu"  # both sides take their portable build, so that they round alike
    flags = "-std=c++17 -O3 -fopenmp -ffp-contract=fast -fno-wrapv -shared -fPIC"
    run_process("g++", *flags.split(), kernels / "src/portable.cpp", "-o", kernels / "_portable.so")
    command = sys.executable, ROOT / "tests/workloads.py", models, 0, COUNT
    released, today = (
        json.loads(run_process(*command, env=variables | {"KVC_CPU_ISA": "portable"}, cwd=tmp_path).stdout)
        for variables in (environment, os.environ)
    )
    assert released.pop("code").startswith(str(tmp_path)) and today.pop("code").startswith(str(ROOT))
    for seed, found in today.items():
        rows = released[seed]["rows"]
        assert found["rows"].keys() == rows.keys(), seed
        for name, row in found["rows"].items():
            expected = rows[name] | {"kl": rows[name]["kl"] and pytest.approx(rows[name]["kl"], abs=1e-5)}
            if row["question"] and found["model"] in ("windows", "stock"):  # the release's peak depended on its batch
                assert row.pop("peak") <= expected.pop("peak")
            assert row == expected, (seed, name)
