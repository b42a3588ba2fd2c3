import itertools
import json
import os
import sys
from pathlib import Path

import pytest

from support import ROOT, run_process

SHARED_KIB = {80: 163, 89: 99, 90: 227, 100: 227}  # the most that one block may take
DTYPES = ["torch.float16", "torch.bfloat16"]
KERNELS = ["copy_rows", "attend_split", "join_splits", "attend", "sum_by_key", "store"]


@pytest.mark.parametrize("architecture", SHARED_KIB, ids="sm_{}".format)
def test_every_launch_compiles_within_the_cards_limits(architecture):
    environment = os.environ | {"TRITON_INTERPRET": "0", "PYTHONPATH": f"{ROOT}/tests:{ROOT}"}
    printed = run_process(
        sys.executable, Path(__file__).with_name("compile_kernels.py"), architecture, env=environment
    ).stdout
    launches = [json.loads(line) for line in printed.splitlines() if line.startswith("{")]
    covered = {(launch["kernel"], launch["dtype"], launch.get("DIM")) for launch in launches}
    by_head_size = itertools.product(KERNELS, DTYPES, [64, 80, 96, 128, 256])
    others = itertools.product(["rms_norm", "gated_silu", "widening_product"], DTYPES, [None])
    assert covered == {*by_head_size, *others, ("list_work", "torch.int32", None)}
    assert [launch for launch in launches if launch["phase"] == "run"] == [], "the check at start-up misses these"
    assert [launch for launch in launches if launch["shared"] > SHARED_KIB[architecture] * 1024] == []
    assert [launch for launch in launches if launch["stack"] or launch["local"]] == [], "registers spill"
