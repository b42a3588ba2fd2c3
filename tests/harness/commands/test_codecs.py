"""Codecs by name: alone and under a method, ours and a user's own."""

import re

import pytest

import kvc_eval
from kvc import KVCError
from kvc_eval.commands.bench import bench
from kvc_eval.commands.inspect import inspect
from kvc_eval.commands.run import run
from kvc_eval.config import (
    BenchConfig,
    DataConfig,
    EngineConfig,
    InspectConfig,
    ModelConfig,
    RunConfig,
    default_settings,
    row_names,
    shipped,
)
from kvc_eval.report.labels import cell_labels
from kvc_eval.running.cells import build_cells
from kvc_eval.running.checks import check_config, idle_settings

from support import manifests, stored_lines

MINE = """
import dataclasses, torch, kvc, kvc_baselines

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
BOTH = ["my_codec.Mine", "keydiff(codec=my_codec.Mine)"]


@pytest.fixture(autouse=True)
def her_folder(tmp_path, monkeypatch):
    (tmp_path / "my_codec.py").write_text(MINE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


def configured(*methods, schema=RunConfig, overrides=None, **settings):
    """What Hydra would compose, which takes it about a second."""
    method = {name: dict(default_settings(name)) for name in row_names()}
    for name, node in (overrides or {}).items():
        method[name] = method.get(name, {}) | node
    check_config(config := schema(methods=list(methods), method=method, **settings))
    return config


@pytest.fixture
def small(tiny_model, data):
    model, records = ModelConfig(path=str(tiny_model())), DataConfig(path=str(data), prompts="builtin")
    return {"model": model, "data": records, "subsets": ["hotpotqa"], "limit": 1, "max_new_tokens": 2}


def test_a_codec_alone_is_one_row_whatever_the_budgets(one_run, kvc_command, tmp_path):
    shown = one_run("methods=[full,my_codec.Mine,keydiff]", "cache_sizes=[32,64]", "limit=1")
    assert "4 predictions from 1 prefill" in shown and "Read MiB" in shown and "† Counted, not held" in shown
    rows = kvc_eval.load(tmp_path / "results").set_index("method")
    coded, full = rows.loc["my_codec.Mine"], rows.loc["full"]
    assert coded["budget"] == "" and coded["counted"] and not full["counted"]
    assert [cell.key for cell, _ in build_cells(configured("my_codec.Mine", cache_sizes=[]))] == [coded["cell"]]
    numbers = 3 * 2 * 2 * 16 * coded["prompt_tokens"]  # layers, heads, keys and values, channels
    assert coded["kv_bytes"] == coded["kv_bytes_16bit"] == numbers
    assert numbers < coded["read_bytes"] <= coded["peak_kv_bytes"] < full["kv_bytes"] <= full["read_bytes"]


def test_her_codecs_rows_follow_its_code_its_files_and_recompute(small, capsys, tmp_path):
    def computed(*methods, **settings):
        run(configured(*methods, overrides={"Mine": {"table": "table.txt"}}, **small, **settings), ["kvc", "run"])
        return re.search(r"Computed (\w+)", capsys.readouterr().out)[1]

    (tmp_path / "table.txt").write_text("old")
    assert [computed("keydiff", *BOTH), computed(*BOTH)] == ["3", "nothing"]
    assert computed("keydiff", *BOTH, recompute=["my_codec.Mine"]) == "2"
    (tmp_path / "table.txt").write_text("new")
    assert computed(*BOTH) == "2"
    (tmp_path / "my_codec.py").write_text(MINE + "# edited\n")
    assert computed("my_codec.Mine") == "1"
    assert sorted(kvc_eval.load("results")["method"]) == ["keydiff", "my_codec.Mine"], "old code is left out"


def test_an_edited_codec_is_not_blamed_on_its_method_alone(small, capsys, tmp_path):
    run(configured(*BOTH, **small), ["kvc", "run"])
    (tmp_path / "my_codec.py").write_text(MINE + "# edited\n")
    run(configured(*BOTH, **small), ["kvc", "run"])
    said = "".join(capsys.readouterr())
    assert "code of keydiff or its codec has changed" in said and "code of my_codec.Mine has changed" in said


def test_a_codec_that_failed_is_not_called_a_row_of_an_earlier_release(small, capsys):
    with pytest.raises(KVCError, match="NaN"):
        run(configured("full", "my_codec.Mine(scale=1e99)", **small), ["kvc", "run"])
    shown = capsys.readouterr().out
    assert "A dash is a missing score" in shown and "earlier release" not in shown


def test_every_spelling_of_a_codec_gives_one_cell():
    spellings = [
        configured("keydiff(codec=kivi(bits=4))"),
        configured("keydiff(codec=kivi)", overrides={"kivi": {"bits": 4}}),
        configured("keydiff", overrides={"keydiff": {"codec": "kivi(bits=4)"}}),
        configured("keydiff(codec=kvc_baselines.KIVI(bits=4))"),
    ]
    [key] = {build_cells(config)[0][0].key for config in spellings}
    cells = [cell for cell, _ in build_cells(configured("keydiff(codec=kivi)", "keydiff", "my_codec.Bringing"))]
    assert key not in {cell.key for cell in cells} and cells[2].codec == cells[0].codec | {"bits": 4}
    assert not idle_settings(spellings[1], ["method.kivi.bits"], on_gpu=False, local_model=False)


def test_an_override_gives_a_method_her_codec_in_a_sweeps_shard(one_run, tmp_path):
    one_run("-m", "methods=[keydiff]", "method.keydiff.codec=my_codec.Mine(scale=2)", "shards=2", "shard=1")
    [manifest], [row] = manifests(tmp_path), stored_lines(tmp_path)
    assert manifest["cell"]["settings"]["codec"]["scale"] == 2 and row["counted"]


def test_an_inspection_marks_counted_bytes(small, tmp_path):
    inspect(configured("full", *BOTH, schema=InspectConfig, **small), ["kvc", "inspect"])
    page = (tmp_path / "inspect.html").read_text()
    assert page.count("counted, not held") == 2 and "KeyDiff + my_codec.Mine C=128" in page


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
def test_mistakes_are_named(methods, cause):
    with pytest.raises(KVCError, match=re.escape(cause)):
        build_cells(configured(methods))


@pytest.mark.parametrize("methods", ["kivi", "snapkv(codec=my_codec.Mine)", "my_codec.Bringing"])
def test_bench_and_vllm_refuse_a_codec_before_they_look_for_the_model(methods):
    missing = ModelConfig(path="./missing")
    with pytest.raises(KVCError, match=f"cannot measure {re.escape(methods)}.* key_bits and value_bits"):
        bench(configured("full", methods, schema=BenchConfig, model=missing), ["kvc", "bench"])
    with pytest.raises(KVCError, match=f"cannot run {re.escape(methods)}"):
        build_cells(configured("full", methods, engine=EngineConfig(name="vllm")))


def test_tiered_entries_are_held_and_not_counted(one_run, tmp_path):
    shown = one_run("methods=[full,tiered,keydiff(codec=tiered)]", "cache_sizes=[32]", "limit=1")
    assert "KeyDiff + Tiered" in shown and "Counted, not held" not in shown
    rows = kvc_eval.load(tmp_path / "results").set_index("method")
    assert not rows["counted"].any() and rows.loc["tiered", "kv_bytes"] < rows.loc["full", "kv_bytes"] / 4


def test_a_method_without_its_usual_codec_is_labelled_so():
    cells = build_cells(configured("kvc-replay", "kvc-replay(codec=null)", "keydiff(codec=null)", cache_sizes=[32]))
    labels = cell_labels({cell.key: cell for cell, _ in cells})
    assert sorted(labels.values()) == ["KVC-replay", "KVC-replay (codec=None)", "KeyDiff"]


def test_bench_measures_tiered_entries(kvc_command, tiny_model, tmp_path):
    job = f"model.path={tiny_model()}", "input_tokens=[320]", "output_tokens=3", "prompts=2", "repeats=1"
    cells = "methods=[snapkv(codec=tiered)]", "compression_rates=[4]", "engine.cache_tokens=1024"
    kvc_command("bench", *job, *cells, f"results_dir={tmp_path}")
    assert "kvc.Tiered" in (tmp_path / "throughput.csv").read_text()


def test_the_families_share_one_prefill_and_one_table(kvc_terminal, tiny_model, tmp_path):
    job = f"model.path={tiny_model(head_dim=32)}", "data.lengths=[800]", "subsets=[fwe]", "limit=1", "max_new_tokens=3"
    shown = kvc_terminal("run", "experiment=families", *job, "cache_sizes=[64]", f"results_dir={tmp_path}")
    methods = shipped("experiment", "families")["methods"]
    assert f"{len(methods)} predictions from 1 prefill " in shown and "Quest C=64 read" in shown
    rows = {row["method"]: row for row in stored_lines(tmp_path)}
    assert rows["quest"]["read_bytes"] < rows["full"]["kv_bytes"] < rows["quest"]["kv_bytes"]
    assert {name for name, row in rows.items() if row["counted"]} >= {"kivi", "turboquant", "fp8", "quest(codec=fp8)"}
