"""Cells that are computed anew: after a file changed, or on request. tests/system/test_release.py has corrections."""

import dataclasses
from pathlib import Path

import pytest

import kvc_eval
from kvc_eval.report.cached import load_runs
from kvc_eval.store.identity import CellInfo, RunInfo, doubts, may_meet

BYTES_AN_ENTRY = 3 * 2 * 16 * 2 * 4  # layers, heads, head size, keys and values, float32
RESULTS = Path("results")


@pytest.fixture
def run(one_run, tmp_path, monkeypatch):
    """Her classes are named without their module."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KEPT", "16")

    def run(methods, *overrides, **options):
        listed = ",".join(f"outside_methods.{name}" if name[0].isupper() else name for name in methods.split())
        return one_run(f"methods=[{listed}]", "cache_sizes=[48]", "max_new_tokens=1", *overrides, **options)

    return run


def kept():
    """The entries a head of each prediction that counts, from the DataFrame and from the tables alike."""
    [results] = load_runs(RESULTS)
    counted = sorted(n for key in results.cells for part in results.values(key, "kv_bytes").values() for n in part)
    assert sorted(kvc_eval.load("results")["kv_bytes"]) == counted
    return [n / BYTES_AN_ENTRY for n in counted]


def test_a_replaced_file_is_computed_afresh_and_never_meets_the_old_rows(run, kvc_command, tmp_path):
    file, mine = tmp_path / "n.txt", "Keeping(count=n.txt)"
    file.write_text("16")
    run(mine, "cache_sizes=[48,64]")
    kvc_command("cache", "results")
    file.write_text("32")
    said = run(mine, "limit=1")
    assert "Computed 1 predictions" in said and "n.txt has changed" in said and kept() == [32]
    file.write_text("16")
    assert "Computed nothing" in run(mine) and kept() == [16] * 4


def test_recompute_replaces_the_named_method_alone_each_time(run, monkeypatch):
    run("keydiff Keeping")
    for count in (32, 16):
        monkeypatch.setenv("KEPT", str(count))
        assert "Computed 2 predictions" in run("keydiff Keeping", "recompute=[Keeping]")
        assert kept() == [count, count, 48, 48]
    assert "Did you mean keydiff?" in run(
        "keydiff(key_bits=8) keydiff", "recompute=[keydiff(key_bits=8),keydif]", fails=True
    )


def test_the_shards_of_a_recomputation_share_its_round_and_resume(run, kvc_command, monkeypatch):
    run("Keeping")
    kvc_command("cache", "results")
    monkeypatch.setenv("KEPT", "32")
    run("Keeping", "recompute=[Keeping]", "shards=2", "shard=1")
    status = kvc_command("status", "results", fails=True)
    assert kept() == [32] and "1 done, 1 missing" in status and "recompute=" not in status
    assert "Computed 1 predictions" in run("Keeping") and kept() == [32, 32]
    monkeypatch.setenv("KEPT", "48")
    for shard in (0, 1):
        run("Keeping", "recompute=[Keeping]", "shards=2", f"shard={shard}")
    assert kept() == [48, 48]


@pytest.mark.parametrize(
    ("dtype", "settings", "source", "meets", "note"),
    [
        ("float32", {"key_bits": 8}, None, False, "Uncorrected: mine@8"),
        ("bfloat16", {"key_bits": 8}, None, True, None),
        ("float32", {}, None, True, None),
        ("float32", {"_target_": "hers.Mine"}, "code", True, "Unchecked: mine@8"),
        ("float32", {"_target_": "kvpress.KnormPress"}, "code", True, None),
    ],
)
def test_a_released_cell_is_marked_where_a_correction_may_touch_it(dtype, settings, source, meets, note):
    run, old = RunInfo({"dtype": dtype}, ""), CellInfo("mine", 8, settings=settings, source=source)
    new = dataclasses.replace(old, revision=1, inputs={"w.pt": "today's"})
    assert may_meet(run, old, new) == meets and not doubts(run, [new])
    assert next((text.partition(".")[0] for text in doubts(run, [old])), None) == note
