"""Codecs by name: alone and under a method, ours and a user's own."""

import json

import pytest

import kvc_eval
from kvc_eval.config import RunConfig, shipped
from kvc_eval.running.cells import build_cells

from support import manifests, stored_lines

MINE = """
import dataclasses, pathlib, torch, kvc, kvc_baselines

@dataclasses.dataclass(frozen=True, kw_only=True)
class Mine(kvc.Codec):
    scale: float = 1.0
    table: str | None = None

    def encode(self, keys, values, layer):
        return {"both": torch.stack([keys, values]).to(torch.float8_e4m3fn)}

    def decode(self, stored, layer):
        return tuple(stored["both"].float() * self.scale)

@dataclasses.dataclass(frozen=True, kw_only=True)
class Bringing(kvc_baselines.KeyDiff):
    codec: kvc.Codec = kvc_baselines.KIVI(bits=4)
"""
BOTH = "methods=[full,my_codec.Mine,keydiff(codec=my_codec.Mine)]", "cache_sizes=[32]", "limit=1"


@pytest.fixture
def mine(one_run, tmp_path, monkeypatch):
    (tmp_path / "my_codec.py").write_text(MINE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return one_run


def test_a_codec_alone_is_one_row_whatever_the_budgets(mine, kvc_command, tmp_path):
    shown = mine("methods=[full,my_codec.Mine,keydiff]", "cache_sizes=[32,64]", "limit=1")
    assert "4 predictions from 1 prefill" in shown and "Read MiB" in shown and "† Counted, not held" in shown
    assert "Computed nothing" in mine("methods=[my_codec.Mine]", "cache_sizes=[]", "limit=1")
    rows = kvc_eval.load(tmp_path / "results").set_index("method")
    coded, full = rows.loc["my_codec.Mine"], rows.loc["full"]
    assert coded["budget"] == "" and coded["counted"] and not full["counted"]
    numbers = 3 * 2 * 2 * 16 * coded["prompt_tokens"]  # layers, heads, keys and values, channels
    assert coded["kv_bytes"] == coded["kv_bytes_16bit"] == numbers
    assert numbers < coded["read_bytes"] <= coded["peak_kv_bytes"] < full["kv_bytes"] <= full["read_bytes"]
    kvc_command("export", tmp_path / "results", "--cell", "my_codec.Mine", "--out", tmp_path / "out")
    exported = json.loads((tmp_path / "out/hotpotqa.jsonl").read_text())
    assert (exported["read_bytes"], exported["counted"]) == (coded["read_bytes"], True)


def test_her_codecs_rows_follow_its_code_its_files_and_recompute(mine, tmp_path):
    (tmp_path / "table.txt").write_text("old")
    job = *BOTH, "method.Mine.table=table.txt"
    shown = mine(*job)
    assert "Computed 3 predictions" in shown and "KeyDiff + my_codec.Mine" in shown and "no effect" not in shown
    assert "Computed nothing" in mine(*job)
    assert "Computed 2 predictions" in mine(*job, "recompute=[my_codec.Mine]")
    (tmp_path / "table.txt").write_text("new")
    assert "Computed 2 predictions" in mine(*job)
    (tmp_path / "my_codec.py").write_text(MINE + "# edited\n")
    assert "Computed 1 predictions" in mine(*job, "methods=[my_codec.Mine]")
    assert sorted(kvc_eval.load(tmp_path / "results")["method"]) == ["full", "my_codec.Mine"], "old code is left out"


def test_every_spelling_of_a_codec_gives_one_cell(mine, tmp_path):
    job = "cache_sizes=[32]", "limit=1"
    assert "KeyDiff + KIVI (bits=4)" in mine("methods=[keydiff(codec=kivi(bits=4))]", *job)
    for spelling in (
        ["methods=[keydiff(codec=kivi)]", "method.kivi.bits=4"],
        ["methods=[keydiff]", "method.keydiff.codec=kivi(bits=4)"],
        ["methods=[keydiff(codec=kvc_baselines.KIVI(bits=4))]"],
    ):
        shown = mine(*spelling, *job)
        assert "Computed nothing" in shown and "no effect" not in shown
    [(brought, _)] = build_cells(RunConfig(methods=["my_codec.Bringing"]))
    assert brought.codec == manifests(tmp_path)[0]["cell"]["settings"]["codec"]


def test_a_sweep_in_shards_and_an_inspection_take_her_codec(mine, kvc_terminal, tiny_model, data, tmp_path):
    mine("-m", "methods=[keydiff]", "cache_sizes=[32]", "method.keydiff.codec=fp8,my_codec.Mine(scale=2)", "shards=2")
    assert len(stored_lines(tmp_path)) == 4 and {
        m["cell"]["settings"]["codec"].get("scale") for m in manifests(tmp_path)
    } >= {2}
    job = f"model.path={tiny_model()}", f"data.path={data}", "data.prompts=builtin", "subsets=[hotpotqa]"
    kvc_terminal("inspect", *job, *BOTH, "max_new_tokens=2")
    assert (tmp_path / "inspect.html").read_text().count("counted, not held") == 2


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        ("kiwi", "Did you mean kivi?"),
        ("kivi(bit=2)", "Did you mean bits?"),
        ("kivi(key_bits=4)", "Unknown setting 'key_bits'"),
        ("kvzip(codec=turbo_quant)", "Did you mean turboquant?"),
        ("kvzip(codek=kivi)", "Did you mean codec?"),
        ("kvzip(codec=kivi(bit=2))", "Did you mean bits?"),
        ("kvzip(codec=snapkv)", "Unknown codec 'snapkv'"),
        ("kvzip(codec=my_codec.Mine(scal=2))", "Did you mean scale?"),
        ("kvzip(codec=my_codec.Bringing)", "is not a codec"),
        ("kvzip(codec=no_file.Mine)", "there is no module 'no_file'"),
    ],
)
def test_mistakes_are_named(methods, cause, mine):
    assert cause in mine(f"methods=[{methods}]", fails=True)


@pytest.mark.parametrize("methods", ["kivi", "snapkv(codec=my_codec.Mine)", "my_codec.Bringing"])
def test_bench_and_vllm_refuse_a_codec_before_they_look_for_the_model(methods, mine, kvc_terminal):
    job = f"methods=[full,{methods}]", "model.path=./missing"
    refusal = kvc_terminal("bench", *job, fails=True)
    assert f"cannot measure {methods}" in refusal and "key_bits and value_bits" in refusal
    assert f"cannot run {methods}" in mine(*job, "engine=vllm", fails=True)


def test_the_families_share_one_prefill_and_one_table(kvc_terminal, tiny_model, tmp_path):
    job = f"model.path={tiny_model(head_dim=32)}", "data.lengths=[800]", "subsets=[fwe]", "limit=1", "max_new_tokens=3"
    shown = kvc_terminal("run", "experiment=families", *job, "cache_sizes=[64]", f"results_dir={tmp_path}")
    methods = shipped("experiment", "families")["methods"]
    assert f"{len(methods)} predictions from 1 prefill " in shown and "Quest C=64 read" in shown
    rows = {row["method"]: row for row in stored_lines(tmp_path)}
    assert rows["quest"]["read_bytes"] < rows["full"]["kv_bytes"] < rows["quest"]["kv_bytes"]
    assert {name for name, row in rows.items() if row["counted"]} >= {"kivi", "turboquant", "fp8"}
