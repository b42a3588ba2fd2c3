"""`kvc status` fits a screen of 80 by 24, and keeps its details behind a flag."""

import contextlib
import os
import re

import pytest

from kvc_eval.cli import main
from kvc_eval.store.identity import RunInfo
from kvc_eval.store.plans import Plan
from kvc_eval.tasks.longbench.subsets import PAPER_SUBSETS

from made_up_runs import PAPERS_SETTINGS, cell, store

TABLE_2 = [cell("full"), *(cell(f"method-{n}", size) for n in range(9) for size in (128, 256, 512, 1024))]


def plan(folder, cells, records, *arguments, record_hash="0" * 16, **settings):
    hashes = {subset: {str(index): record_hash for index in range(count)} for subset, count in records.items()}
    run = RunInfo(PAPERS_SETTINGS | settings, "made-up")
    Plan(run, cells, hashes, False, ["kvc", "run", "experiment=table2", *arguments], "/somewhere").save(folder)


@pytest.fixture
def status(capsys, tmp_path):
    def printed(*flags, fails=False):
        with pytest.raises(SystemExit, match="1") if fails else contextlib.nullcontext():
            main(["status", str(tmp_path), *flags])
        return capsys.readouterr().out

    return printed


def fits(text):
    return sum(max(1, -(-len(line) // 80)) for line in text.splitlines()) < 24


def test_table_2_fits_partly_done_and_finished(status, tmp_path):
    plan(tmp_path, TABLE_2, dict.fromkeys(PAPER_SUBSETS, 1), f"data.path=/{'long/' * 30}")
    for info in TABLE_2[:7]:
        store(tmp_path, info, {subset: [1] for subset in PAPER_SUBSETS})
    said = status(fails=True)
    assert fits(said) and "7 of 37 cells finished" in said and "112 done, 480 missing, 0 failed" in said
    assert sum(map(int, re.findall(r" 0 +(\d+) +0$", said, re.MULTILINE))) == 480
    assert said.splitlines()[-1] == f"  cd /somewhere && kvc run experiment=table2 data.path=/{'long/' * 30}"
    assert status("--details", fails=True).count(" qasper ") == 30
    for info in TABLE_2[7:]:
        store(tmp_path, info, {subset: [1] for subset in PAPER_SUBSETS})
    said = status()
    assert fits(said) and "592 done, 0 missing" in said and "To finish" not in said


def test_a_sweep_fits_and_names_its_values_with_the_unfinished_first(status, tmp_path):
    for tokens in range(100, 130):
        plan(tmp_path, TABLE_2[:1], {"lcc": 2}, f"max_prompt_tokens={tokens}", max_prompt_tokens=tokens)
        store(tmp_path, TABLE_2[0], {"lcc": [1, None if tokens == 125 else 1]}, max_prompt_tokens=tokens)
    said = status(fails=True)
    assert fits(said) and "29 of 30 commands finished" in said and said.rstrip().endswith("max_prompt_tokens=125")
    assert said.splitlines()[1].split() == ["max_prompt_tokens=125", "1", "1", "0"]


def test_an_older_call_stays_finished_when_a_later_one_edits_its_records(status, tmp_path):
    def age():
        for path in tmp_path.glob("*/*.plan.json"):
            os.utime(path, (path.stat().st_mtime - 60,) * 2)

    full = TABLE_2[0]
    plan(tmp_path, [full], {"lcc": 1}, "first")
    age()
    plan(tmp_path, [full], {"lcc": 2}, "second", record_hash="1" * 16)
    store(tmp_path, full, {"lcc": [1, 1]}, rows=lambda _: {"record_hash": "1" * 16})
    assert "To finish" not in status()
    age()
    plan(tmp_path, [full], {"lcc": 1}, "first")  # the edit is undone, and this call is interrupted
    assert status(fails=True).rstrip().endswith("first")


def test_a_long_shared_argument_does_not_hide_what_tells_two_commands_apart(status, tmp_path):
    for tokens, shared in ((100, "long/" * 20), (200, "long/" * 20), (300, "other")):
        words = "protocol=paper" if tokens < 300 else "protocol=official", f"data.path={shared}", f"new_tokens={tokens}"
        plan(tmp_path, TABLE_2, {"lcc": 1}, *words, new_tokens=tokens)
    table = status(fails=True).partition("commands finished")[0]
    assert "new_tokens=100" in table and "new_tokens=200" in table
