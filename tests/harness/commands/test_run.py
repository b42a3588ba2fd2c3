"""`kvc run` and the commands that read what it stores."""

import csv
import json
import re
import shlex
import shutil
import types
from importlib.metadata import metadata
from importlib.util import find_spec

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf
from packaging.specifiers import SpecifierSet

import kvc
from kvc_eval.config import register_schemas, shipped_names
from kvc_eval.report.cached import load_runs
from kvc_eval.report.tables.paper import published
from kvc_eval.running import peak_memory
from kvc_eval.running.cells import build_cells
from kvc_eval.running.planning import shard_of
from kvc_eval.running.throughput import latencies
from kvc_eval.tasks.longbench.data import load_records
from kvc_eval.tasks.longbench.prompts import PromptBuilder
from kvc_eval.tasks.longbench.templates import BUILTIN
from kvc_eval.tasks.prompts import PromptRules
from kvc_eval.tasks.records import Record

import tiny
from support import KVC, ROOT, made_up_record, predictions, run_process, stored_lines, write_lines, write_records


@pytest.fixture
def run(kvc_command, small_job, tmp_path):
    return lambda *overrides, **options: kvc_command(
        "run", *small_job, f"results_dir={tmp_path}/results", *overrides, **options
    )


def composed(name, *overrides):
    register_schemas()
    with initialize_config_module("kvc_configs", version_base="1.3"):
        return OmegaConf.to_object(compose(name, list(overrides)))


@pytest.mark.parametrize("experiment", shipped_names("experiment"))
def test_every_experiment_builds_its_cells(experiment):
    config = composed("bench" if experiment.startswith("throughput") else "run", f"experiment={experiment}")
    cells = [(info.method, info.cache_size) for info, _ in build_cells(config)]
    assert len(cells) > 1 and config.model.hub_id
    if experiment.startswith("table"):
        rows = published("tables").query(f"table == {experiment[-1]}")
        assert cells == [
            (method, None if np.isnan(size) else size)
            for method, size in zip(rows.method, rows.cache_size, strict=True)
        ]
        assert (config.protocol, config.model.name) == ("paper", rows.model.iloc[0])


def test_every_model_and_method_config_is_what_its_name_says():
    assert [composed("run", f"model={name}").model.name for name in shipped_names("model")] == shipped_names("model")
    config = composed("run", f"methods=[{','.join(shipped_names('method'))}]", "cache_sizes=[64]")
    built = {info.method: method for info, method in build_cells(config)}
    assert {name: built[name] for name in tiny.METHODS} == {
        name: make(cache_size=64) for name, make in tiny.METHODS.items()
    }
    assert built["kvc-lookahead"] == kvc.KVCLookahead(cache_size=64)


def test_a_run_stores_what_the_engine_says_and_a_rerun_computes_nothing(run, tmp_path, tiny_model, data):
    printed = " ".join(run().split())
    assert "Computed 24 predictions from 8 prefills" in printed and "4 records a subset" in printed
    assert "builtin prompts, not comparable" in printed and re.search(r"KVC-w8-L2 +C=48", printed)
    rows = stored_lines(tmp_path)
    llm, record = kvc.LLM(tiny_model()), load_records(data, "hotpotqa", None)[2]
    prompt = PromptBuilder(llm.tokenizer, [257], 1024, BUILTIN, PromptRules()).build(record)
    [expected] = llm.generate([prompt.token_ids], kvc.KVCompress(cache_size=48), 6)
    [row] = [row for row in rows if (row["_id"], row["method"]) == (record.id, "kvc-w8-l2")]
    assert (row["pred"], row["kv_bytes"], row["prompt_tokens"]) == (
        expected.text,
        expected.kv_bytes,
        len(prompt.token_ids),
    )
    assert {"answers", "all_classes", "length", "dataset", "cache_size", "compression_rate", "score"} <= row.keys()
    manifest = json.loads(next(tmp_path.rglob("*.manifest.json")).read_text())
    assert (
        manifest["format_version"] == 1 and manifest["versions"]["torch"] and manifest["config"]["max_new_tokens"] == 6
    )

    assert "Computed nothing" in run("engine.cache_tokens=4096", "engine.backend=torch")
    assert stored_lines(tmp_path) == rows
    assert "Computed 16 predictions from 8 prefills" in run("cache_sizes=[48,64]")


def test_other_settings_are_other_results(run, kvc_command, tmp_path):
    said = run("limit=1", "-m", "methods=[snapkv]", "method.snapkv.window=8,32", "model.dtype=float32,bfloat16")
    assert "; method.snapkv.window=32; model.dtype=float32; " in " ".join(said.split())
    assert len(predictions(tmp_path)) == 4 and len(stored_lines(tmp_path)) == 8
    assert len({path.parent.parent for path in tmp_path.rglob("*.jsonl")}) == 2

    runs = load_runs(tmp_path)
    assert sorted(re.search(r"\w*float\d+", results.describe().partition(";")[2])[0] for results in runs) == [
        "bfloat16",
        "float32",
    ]
    assert [sorted(results.labels.values()) for results in runs] == [["SnapKV (window=32)", "SnapKV (window=8)"]] * 2


def test_a_moved_model_resumes_and_changed_weights_do_not(run, tmp_path, tiny_model):
    run("limit=1")
    moved = shutil.copytree(tiny_model(), tmp_path / "élan [1]")
    assert "Computed nothing" in run("limit=1", f"model.path={moved}")
    model = tiny.model()
    model.model.layers[1].self_attn.v_proj.weight.data *= 1.01
    model.save_pretrained(moved)
    printed = run("limit=1", "model=mistral-7b-instruct-v0.2", f"model.path={moved}")
    assert "Computed 6 predictions" in printed and "Measured: élan [1] (folder)" in printed


def test_an_edited_record_is_made_again_and_counts_once(run, kvc_command, tmp_path):
    folder = write_records(tmp_path / "data", 2)
    run(f"data.path={folder}")
    kvc_command("cache", tmp_path / "results")
    write_lines(folder / "lcc.jsonl", [made_up_record("lcc", 0), made_up_record("lcc", 1) | {"context": "other words"}])
    assert "Computed 3 predictions" in run(f"data.path={folder}")
    [results] = load_runs(tmp_path / "results")
    assert [len(rows) for rows in results.measures.values()] == [2] * 6


def test_rates_work_for_every_method_and_replace_the_cache_sizes(kvc_command, small_job, tmp_path):
    job = [override for override in small_job if not override.startswith(("cache_sizes", "methods"))]
    methods = [name for name in shipped_names("method") if name != "full"]
    kvc_command(
        "run",
        "experiment=table2",
        *job,
        f"methods=[{','.join(methods)}]",
        "compression_rates=[1,4]",
        "subsets=[lcc]",
        f"results_dir={tmp_path}",
    )
    rows = [row for row in stored_lines(tmp_path) if row["_id"] == "lcc-3"]
    assert sorted((r["method"], r["cache_size"], r["compression_rate"]) for r in rows) == [
        (m, None, r) for m in methods for r in (1, 4)
    ]
    sizes = {(row["method"], row["compression_rate"]): row["read_bytes"] for row in rows}
    # Tiered entries are so small that a quarter of the bytes holds the whole prompt.
    assert [method for method in methods if sizes[method, 4] >= sizes[method, 1]] == ["kvc-replay"]


def test_equal_memory_holds_equal_bytes(kvc_command, small_job, tmp_path):
    job = [override for override in small_job if not override.startswith("methods")]
    kvc_command("run", "experiment=equal-memory", *job, "limit=1", f"results_dir={tmp_path}")
    rows = [row for row in stored_lines(tmp_path) if row["method"] != "full"]
    assert len(rows) == 2 * 12 and len({row["kv_bytes"] for row in rows}) == 1


def test_fidelity_fills_in_a_finished_run(run, kvc_command, small_job, tmp_path):
    run()
    before = predictions(tmp_path)
    assert "KL" in run("fidelity=true")
    assert predictions(tmp_path) == before and "Computed nothing" in run("fidelity=true")
    kvc_command("run", *small_job, "fidelity=true", f"results_dir={tmp_path}/fresh")
    filled, fresh = (
        {(r["method"], r["_id"]): r for r in stored_lines(tmp_path / name) if "kl" in r}
        for name in ("results", "fresh")
    )
    assert filled == fresh and len(filled) == 24
    assert all((row["kl"] == 0) == (row["method"] == "full") for row in filled.values() if row["kl_steps"])


def test_a_hidden_question_is_marked_and_kept_apart(run, tmp_path):
    run("subsets=[hotpotqa]")
    printed = run("subsets=[hotpotqa]", "question=hidden")
    assert "Computed 12" in printed and "question hidden" in printed


def test_the_documented_method_runs_from_the_users_own_file(run, tmp_path, monkeypatch):
    page = (ROOT / "docs/guides/own-method.md").read_text()
    source = (ROOT / "examples/key_norm.py").read_text()
    assert source[source.index("@dataclass") :] in page
    [command] = [line for line in page.splitlines() if line.startswith("kvc run") and "_target_" in line]
    shutil.copy(ROOT / "examples/key_norm.py", tmp_path)
    monkeypatch.chdir(tmp_path)
    assert re.search(
        r"mine +C=48", run(*[part for part in shlex.split(command)[2:] if not part.startswith("experiment")])
    )
    assert sum(row["method"] == "mine" for row in stored_lines(tmp_path)) == 8


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["methods=[snapkvv]"], "Did you mean snapkv?"),
        (["model=gtp2"], "Unknown model 'gtp2'. Did you mean gpt2?"),
        (["subsets=[hotpot]"], "Did you mean hotpotqa?"),
        (["subsets=[qasper]"], "has no qasper.jsonl"),
        (["limt=3"], "Did you mean limit?"),
        (["limit=many"], "could not be converted to Integer"),
        (["methods=snapkv"], "takes a list"),
        (["model=Qwen/Qwen2.5-7B"], "use model.path="),
        (["experiment=throughput-l4"], "kvc bench"),
        (["limit=0"], "at least 1"),
        (["methods=a,b"], "add -m"),
        (["methods=[a"], "Cannot read the override"),
        (["+method.snapkv.windw=3"], "Did you mean window?"),
        (["cache_sizes=[8]"], "least budget is 32"),
        (["protocol=papr"], "Did you mean paper?"),
        (["model.path=./absent"], "does not exist"),
        (["model.path=null"], "No model is named"),
        (["data.path=absent"], "does not exist"),
        (["engine.cache_tokens=64"], "Raise engine.cache_tokens"),
        (["engine=vllm"], "vLLM does not compress"),
        (["shard=2", "shards=2"], "count from 0"),
        (["methods=[mine]", "+method.mine._target_=nowhere.Mine"], "Cannot load nowhere.Mine"),
        *([] if find_spec("vllm") else [(["engine=vllm", "methods=[full]"], "kv-compress[vllm]")]),
    ],
)
def test_a_mistake_gets_one_short_message_before_any_work(run, tmp_path, overrides, message, monkeypatch):
    monkeypatch.delattr("kvc.llm.load_model")
    said = run(*overrides, fails=True)
    assert message in said and "\n" not in said and len(said) < 400
    assert not (tmp_path / "results").exists()


def test_a_failed_record_is_stored_with_its_cause_and_the_run_goes_on(run, kvc_command, tmp_path, monkeypatch):
    from kvc_eval.tasks.longbench.prompts import PromptBuilder

    def texts(builder, record, texts=PromptBuilder.texts):
        if record.context == "broken":
            raise ValueError("no prompt")
        return texts(builder, record)

    monkeypatch.setattr(PromptBuilder, "texts", texts)
    folder = write_records(tmp_path / "data")
    broken = [made_up_record("lcc", index) | ({"context": "broken"} if index == 1 else {}) for index in range(4)]
    (folder / "lcc.jsonl").write_text("".join(json.dumps(row) + "\n" for row in broken))
    assert "3 predictions failed" in run(f"data.path={folder}", fails=True)
    assert len(predictions(tmp_path / "results")) == 21
    status = kvc_command("status", tmp_path / "results", fails=True)
    assert "21 done, 0 missing, 3 failed" in status and "lcc lcc-1: ValueError" in status
    assert "leaves out 1 failed" in run_process(*KVC, "score", tmp_path / "results", "--json").stderr
    write_records(folder)
    assert "Computed 3" in run(f"data.path={folder}")
    assert "24 done, 0 missing, 0 failed" in kvc_command("status", tmp_path / "results")


@pytest.mark.slow
def test_shards_can_change_and_status_gives_the_command_that_finishes(run, kvc_command, small_job, tmp_path):
    kvc_command("run", *small_job, f"results_dir={tmp_path}/whole")
    run("shard=1", "shards=4")
    run("shard=0", "shards=3")
    status = kvc_command("status", tmp_path / "results", fails=True)
    assert re.search(r"snapkv-c48-\w+ +lcc +\d +[1-4] +0", status)
    kvc_command(*shlex.split(status.strip().splitlines()[-1])[1:])
    assert predictions(tmp_path / "results") == predictions(tmp_path / "whole")
    assert len(stored_lines(tmp_path / "results")) == 24


def test_shards_split_by_record_and_balance_by_length():
    sizes = np.random.default_rng(0).lognormal(8, 1, 300).astype(int)
    records = [Record("lcc", str(index), "x" * size, "", None) for index, size in enumerate(sizes)]
    shards = [shard_of(records, shard, 7) for shard in range(7)]
    assert sorted(record.id for shard in shards for record in shard) == sorted(record.id for record in records)
    loads = [sum(len(record.context) for record in shard) for shard in shards]
    assert max(loads) < 1.01 * min(loads)


def test_export_writes_longbenchs_layout(run, kvc_command, tmp_path):
    run("-m", "shards=2")
    kvc_command("export", tmp_path, "--cell", "snapkv@48", "--out", tmp_path / "pred/mine")
    rows = [json.loads(line) for line in (tmp_path / "pred/mine/lcc.jsonl").read_text().splitlines()]
    assert [list(row) for row in rows] == [["pred", "answers", "all_classes", "length"]] * 4
    assert [row["answers"] for row in rows] == [made_up_record("lcc", index)["answers"] for index in range(4)]
    [cell] = tmp_path.glob("results/*/snapkv-*")
    assert kvc_command("score", tmp_path / "pred", "--json") == kvc_command("score", cell, "--json")
    assert "No cell is named h2o@1" in kvc_command("export", tmp_path, "--cell", "h2o@1", fails=True)


@pytest.mark.slow
def test_the_demo_shows_a_difference(kvc_command, tmp_path):
    overrides = "model.path=distilbert/distilgpt2", "limit=2", "methods=[full,streaming-llm]", "cache_sizes=[16]"
    assert "not LongBench" in kvc_command("run", "experiment=demo", *overrides, f"results_dir={tmp_path}")
    totals = {
        name: sum(r["score"] for r in stored_lines(tmp_path) if r["method"] == name)
        for name in ("full", "streaming-llm")
    }
    assert totals["full"] > totals["streaming-llm"]


def test_bench_stores_each_point_and_resumes(kvc_command, tiny_model, tmp_path):
    job = [
        f"model.path={tiny_model()}",
        "input_tokens=[320]",
        "output_tokens=12",
        "prompts=8",
        "engine.cache_tokens=1024",
        f"results_dir={tmp_path}",
    ]
    kvc_command("bench", *job, "compression_rates=[1,4]", "repeats=1")
    [points] = tmp_path.rglob("*.points")  # as a release stored them, without latencies
    points.write_text(re.sub(r', "(first_token|between_tokens)_seconds(_p99)?": [^,}]+', "", points.read_text()))
    assert "First token" not in kvc_command("bench", *job, "compression_rates=[1,4]", "repeats=1")
    assert "First token" in kvc_command("bench", *job, "compression_rates=[1,4]", "repeats=2")
    assert sum(len(path.read_text().splitlines()) for path in tmp_path.rglob("*.points")) == 4
    rows = list(csv.DictReader((tmp_path / "throughput.csv").read_text().splitlines()))
    assert {*published("throughput").columns, *published("max_batch").columns} <= rows[0].keys()
    # 1024 tokens hold 3 whole prompts, or 5 of 128 tokens beside one that is being prefilled.
    assert [(row["compression_rate"], row["max_batch_size"], row["repeats"], row["source"]) for row in rows] == [
        ("1", "3", "2", "measured"),
        ("4", "6", "2", "measured"),
    ]
    assert float(rows[0]["tokens_per_second"]) / float(rows[0]["output_tokens_per_second"]) == pytest.approx(
        332 / 12, rel=1e-3
    )
    assert all(0 < float(row["between_tokens_seconds"]) < float(row["first_token_seconds_p99"]) for row in rows)
    assert "Raise engine.cache_tokens" in kvc_command("bench", *job, "engine.cache_tokens=320", fails=True)


def test_latencies_count_the_wait_for_room(tiny_model, monkeypatch):
    llm = tiny.engine(tiny_model(), cache_tokens=64)  # for one prompt at a time
    clock = types.SimpleNamespace(perf_counter=lambda: llm.counters.steps + 100 * llm.counters.prefills)
    monkeypatch.setattr("kvc.engine.feeding.time", clock)
    outputs = llm.generate([tiny.prompt(40, n) for n in range(3)], None, 4, ignore_eos=True)
    assert latencies(0, [output.token_times for output in outputs]) == {
        "first_token_seconds": 203,
        "first_token_seconds_p99": pytest.approx(203 + 0.98 * 103),
        "between_tokens_seconds": 1,
        "between_tokens_seconds_p99": 1,
    }
    assert latencies(0, [[5.0]])["between_tokens_seconds"] is None


def test_each_job_reports_its_own_peak_memory():
    cpu = torch.device("cpu")
    np.ones(400 << 20, dtype=np.uint8)
    large = peak_memory.peak_bytes(cpu)
    peak_memory.reset_peak(cpu)
    assert peak_memory.peak_bytes(cpu) < large - (300 << 20)


def test_doctor_checks_the_kernels_and_the_fit(kvc_command, tiny_model, monkeypatch):
    printed = kvc_command("doctor", "--model", tiny_model(), "--prompt-tokens", 500)
    assert re.search(r"paged attention +4 x 128 .* ok", printed) and "It fits" in printed and "Back end:" in printed
    assert "It does not fit" in kvc_command("doctor", "--model", tiny_model(), "--memory-gib", 0.001)
    monkeypatch.setattr("kvc.kernels.cpu.backend.CpuKernels.gated_silu", lambda self, x: x.chunk(2, -1)[0])
    assert "differs from the oracle" in kvc_command("doctor", "--device", "cpu", fails=True)


@pytest.mark.parametrize("protocol", ["paper", "official"])
def test_a_summary_that_opens_with_a_newline_is_kept(run, tmp_path, protocol):
    model, tokenizer = tiny.model("gpt2"), tiny.tokenizer()
    [newline] = tokenizer("\n", add_special_tokens=False).input_ids
    model.transformer.ln_f.weight.data.zero_()  # with tied embeddings, it now writes newlines only
    model.transformer.ln_f.bias.data.copy_(model.transformer.wte.weight[newline])
    model.save_pretrained(tmp_path / "model"), tokenizer.save_pretrained(tmp_path / "model")
    write_lines(tmp_path / "data/gov_report.jsonl", [made_up_record("gov_report", 0)])
    run(f"model.path={tmp_path}/model", f"data.path={tmp_path}/data", "subsets=[gov_report]", f"protocol={protocol}")
    assert [line["pred"] for line in stored_lines(tmp_path / "results")] == ["\n" * 6] * 3


def test_pip_refuses_the_python_that_hydra_crashes_on():
    allowed = SpecifierSet(metadata("kv-compress")["Requires-Python"])
    assert "3.13.1" in allowed and "3.14.0" not in allowed


@pytest.mark.slow
def test_a_submitted_job_names_its_swept_value(run, tmp_path):
    run("limit=1", "methods=[snapkv]", "method.snapkv.window=choice(8)", "hydra/launcher=submitit_local")
    [log] = tmp_path.rglob("*_log.out")
    assert "; method.snapkv.window=8; " in " ".join(log.read_text().split())


def test_a_bench_sweeps_tables_name_the_swept_value(kvc_command, tiny_model, tmp_path):
    job = f"model.path={tiny_model()}", "input_tokens=[64]", "output_tokens=2", "prompts=1", "repeats=1"
    job += "methods=[snapkv]", "cache_sizes=[32]", "engine.cache_tokens=512", f"results_dir={tmp_path}"
    said = kvc_command("bench", "-m", *job, "method.snapkv.window=8,16")
    assert re.findall(r"Measured: .*; method.snapkv.window=(\d+)", said) == ["8", "16"]
