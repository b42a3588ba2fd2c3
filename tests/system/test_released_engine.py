"""Random workloads give what the engine of the release 0e65076 gives. KVC_WORKLOADS sets how many."""

import json
import os
import shutil
import sys

import pytest

import workloads
from support import ROOT, check_out, run_process

COUNT = int(os.environ.get("KVC_WORKLOADS", 100))


def test_tokens_kl_and_bytes_are_the_releases(tmp_path):
    models, environment = workloads.save_models(tmp_path / "models"), check_out("0e65076", tmp_path / "code")
    for built in (ROOT / "kvc/kernels/cpu").glob("*.so"):  # other kernels would round in other ways
        shutil.copy(built, tmp_path / "code/kvc/kernels/cpu")
    script = ROOT / "tests/workloads.py"
    released = json.loads(run_process(sys.executable, script, models, 0, COUNT, env=environment, cwd=tmp_path).stdout)
    assert released.pop("code").startswith(str(tmp_path))
    for seed, today in workloads.run(models, range(COUNT)).items():
        rows = released[str(seed)]["rows"]
        assert today["rows"].keys() == rows.keys(), seed
        for name, row in today["rows"].items():
            expected = rows[name] | {"kl": rows[name]["kl"] and pytest.approx(rows[name]["kl"], abs=1e-5)}
            if row["question"] and today["model"] in ("windows", "stock"):  # the release's peak depended on its batch
                assert row.pop("peak") <= expected.pop("peak")
            assert row == expected, (seed, name)
