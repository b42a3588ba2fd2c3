import csv
import importlib.util
import json

import pandas as pd
import pytest

import kvc_eval

from support import manifests, stored_lines

MINE = """
import dataclasses, kvc

@dataclasses.dataclass(frozen=True, kw_only=True)
class Mine(kvc.Method):
    channel: int = 0

    def score_layer(self, layer):
        return layer.keys[..., self.channel].T

class Undecorated(Mine):
    window: int = 4
"""


@pytest.fixture
def mine(one_run, tmp_path, monkeypatch):
    (tmp_path / "my_file.py").write_text(MINE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return one_run


@pytest.mark.parametrize("override", ["method.my_file.Mine.channel=3", "+method.Mine.channel=3"])
def test_a_class_needs_no_target_and_overrides_reach_it(override, mine, tmp_path):
    shown = mine("methods=[my_file.Mine]", "evicted_shares=[0.5,0.875]", override)
    assert "4 predictions from 2 prefills" in shown and "87.5% evicted" in shown and "no effect" not in shown
    assert {m["cell"]["settings"]["channel"] for m in manifests(tmp_path)} == {3}
    assert {(row["method"], row["evicted_share"]) for row in stored_lines(tmp_path)} == {
        ("my_file.Mine", 0.5),
        ("my_file.Mine", 0.875),
    }


def test_a_share_that_a_window_overrides_is_said_and_shown_in_the_report(mine, kvc_command, tmp_path):
    shown = mine("methods=[snapkv,keydiff]", "evicted_shares=[0.01,0.999]")
    floor = "snapkv keeps at least 32 entries a head, so of short prompts it evicts less than 99.9%."
    assert floor in shown and shown.count("keeps at least") == 1
    compared = "--compare", "snapkv@0.999", "keydiff@99.9%"
    kvc_command("report", tmp_path / "results", "--out", tmp_path / "out", "--no-published", *compared)
    for table in ("scores", "differences"):
        assert next((tmp_path / "out").glob(f"*/{table}.md")).read_text().count(floor) == 1


def test_variants_share_the_prefill_and_the_rows_of_an_override(mine, tmp_path):
    typed = ["snapkv", "snapkv(window=8,layout=grouped)", "my_file.Mine", "my_file.Mine(channel=1)"]
    shown = mine(f"methods=[{','.join(typed)}]", "cache_sizes=[48]")
    assert "8 predictions from 2 prefills" in shown and "my_file.Mine (channel=1)" in shown
    assert set(kvc_eval.load(tmp_path / "results")["method"]) == set(typed)
    same = "method.snapkv.window=8", "method.snapkv.layout=grouped"
    assert "Computed nothing" in mine("methods=[snapkv]", "cache_sizes=[48]", *same)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["methods=[my_file.Mine]", "method.my_file.Mien.channel=1"], "Did you mean my_file.Mine?"),
        (["methods=[my_file.Mine(chanel=1)]"], "Did you mean channel?"),
        (["methods=[my_file.Undecorated(window=8)]"], "Put @dataclass"),
        (["methods=[snapkv(8,9)]"], "name(key=value"),
        (["methods=[snapkv]", "method.snapkvv.window=8"], "Did you mean method.snapkv?"),
        (["methods=[snapkv]", "evicted_shares=[50]"], "write 0.5"),
        (["methods=[snapkv]", "method.snapkv.key_bits=3"], "4, 8 or unset"),
    ],
)
def test_mistakes_are_named(overrides, cause, mine):
    assert cause in mine(*overrides, fails=True)


@pytest.mark.skipif(importlib.util.find_spec("kvpress") is not None, reason="kvpress is installed")
def test_a_press_without_the_extra_says_how_to_install_it(one_run):
    assert "kv-compress[kvpress]" in one_run("methods=[kvpress.KnormPress]", fails=True)


def test_wide_entries_count_at_16_bits_beside_narrow_ones(one_run, kvc_command, tmp_path):
    shown = one_run("methods=[full,kvc-w8-l2,kvc-compact]", "cache_sizes=[64]")
    assert "unquantised entries counted at 16 bits" in " ".join(shown.split()) and "different bytes" not in shown
    sizes = pd.DataFrame(stored_lines(tmp_path)).groupby("method")[["kv_bytes", "kv_bytes_16bit"]].mean()
    (held, counted), wide = sizes.loc["kvc-compact"], sizes.loc["kvc-w8-l2", "kv_bytes"]
    assert counted == wide / 2 <= held, "kv_bytes is the float32 blocks that are held"
    kvc_command("cache", tmp_path / "results", "--out", tmp_path / "cached")
    kvc_command("report", tmp_path / "cached", "--out", tmp_path / "out", "--no-published")
    rows = csv.DictReader(next((tmp_path / "out").glob("*/scores.csv")).open())
    assert [float(row["kv_mib"]) for row in rows][1:] == [round(counted / 2**20, 2)] * 2


def test_narrow_entries_let_a_larger_batch_fit(kvc_command, tiny_model, tmp_path):
    job = f"model.path={tiny_model(head_dim=64)}", "model.dtype=bfloat16", "input_tokens=[300]", "output_tokens=3"
    job += "prompts=12", "repeats=1", "compression_rates=[1]", "engine.cache_tokens=1280", f"results_dir={tmp_path}"
    shown = kvc_command("bench", *job, "methods=[kvc-w8-l2,kvc-w8-l2(key_bits=8,value_bits=4)]")
    rows = csv.DictReader((tmp_path / "throughput.csv").open())
    batches = {json.loads(row["method_settings"]).get("key_bits"): int(row["max_batch_size"]) for row in rows}
    assert batches == {None: 4, 8: 8} and "key_bits=8" in shown


def test_the_leaderboard_has_every_evictor(kvc_terminal, tiny_model, tmp_path):
    from kvc_eval.config import shipped_names

    job = f"model.path={tiny_model()}", "data.lengths=[800]", "subsets=[fwe]", "limit=1", "max_new_tokens=2"
    assert "from 1 prefill " in kvc_terminal(
        "run", "experiment=leaderboard", *job, "evicted_shares=[0.75]", f"results_dir={tmp_path}"
    )
    assert {row["method"] for row in stored_lines(tmp_path)} == set(shipped_names("method")) - {"quest"}


def test_doctor_plans_a_model_of_the_second_path(kvc_command, tiny_model):
    shown = kvc_command("doctor", "--model", tiny_model("gemma3"), "--memory-gib", "24")
    assert "scoring and replay" in shown and "It fits" in shown
