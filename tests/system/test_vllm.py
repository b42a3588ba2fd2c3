"""engine=vllm, in its own environment, against our full cache, and its benchmark against our server."""

import csv
import json
import os

import pytest

import kvc
from benchmarks.measuring import ENVIRONMENT
from benchmarks.serving import VLLM_COMMAND
from benchmarks.workloads import prompt_builder
from kvc_eval.tasks.longbench.data import load_records

import servers
import tiny
from support import ROOT, run_process, stored_lines

VLLM = ROOT / ".cache/vllm-env/bin/python", "-m", "kvc_eval"
SUBSETS = "subsets=[qasper,hotpotqa,gov_report,trec,samsum,lcc]"


def test_vllm_gives_our_float32_tokens(shared, smollm2, kvc_command, tmp_path):
    job = ["run", f"model.path={smollm2}", f"data.path={shared}/longbench", SUBSETS, "limit=2", "methods=[full]"]
    job += ["protocol=paper", "model.dtype=float32", "max_prompt_tokens=600", "max_new_tokens=24"]
    kvc_command(*job, f"results_dir={tmp_path}/ours")
    run_process(
        *VLLM, *job, "engine=vllm", "engine.eager=true", f"results_dir={tmp_path}/vllm", env=os.environ | ENVIRONMENT
    )
    ours, theirs = ({row["_id"]: row for row in stored_lines(tmp_path / name)} for name in ("ours", "vllm"))
    assert ours.keys() == theirs.keys() and len(ours) == 12
    differing = [name for name in ours if ours[name] != theirs[name]]
    print(f"\n{len(ours) - len(differing)} of {len(ours)} records have the same text, token count and bytes.")
    for name in differing:
        llm, subset = kvc.LLM(smollm2, "float32"), ours[name]["dataset"]
        [record] = [record for record in load_records(shared / "longbench", subset, 2) if record.id == name]
        prompt = prompt_builder(str(smollm2), shared / "longbench", 600, 24).build(record)
        output, logits = tiny.answer_with_logits(
            llm, kvc.Request(prompt.token_ids, [None], 24, prompt.stop_token_ids, False)
        )
        texts = [llm.tokenizer.decode(output.token_ids[: step + 1]) for step in range(len(logits))]
        step = next(step for step, text in enumerate(texts) if not theirs[name]["pred"].startswith(text))
        best, second = logits[step].topk(2).values.tolist()
        print(f"{subset} {name} first differs at token {step}, where the two best logits are {best} and {second}.")
        assert best - second < 1e-3


def test_bench_runs_on_vllm_with_the_same_pool(smollm2, kvc_command, tmp_path):
    job = ["bench", f"model.path={smollm2}", "input_tokens=[200]", "output_tokens=8", "prompts=6", "repeats=1"]
    job += ["engine.cache_tokens=1024", f"results_dir={tmp_path}"]
    kvc_command(*job, "compression_rates=[1]")
    run_process(*VLLM, *job, "engine=vllm", "engine.eager=true", env=os.environ | ENVIRONMENT)
    ours, theirs = csv.DictReader((tmp_path / "throughput.csv").read_text().splitlines())
    assert theirs["system"].startswith("vllm-") and ours["pool_bytes"] == theirs["pool_bytes"]
    assert ours["max_batch_size"] == "4" and 3 <= int(theirs["max_batch_size"]) <= 4  # its CPU blocks are larger


@pytest.mark.parametrize(("backend", "route"), [("openai", servers.COMPLETIONS), ("openai-chat", servers.CHAT)])
def test_vllm_bench_serve_drives_our_server(backend, route, tiny_model, tmp_path):
    with servers.as_process(tmp_path / "log", f"model.path={tiny_model()}", "methods=[kvc-w8-l2]") as server:
        command = [VLLM[0], *VLLM_COMMAND, "bench", "serve", f"--base-url={server.url}"]
        command += [f"--backend={backend}", f"--endpoint={route}", "--dataset-name=random", "--num-prompts=12"]
        command += ["--random-input-len=200", "--random-output-len=16", "--num-warmups=1", "--save-result"]
        run_process(*command, "--save-detailed", f"--result-filename={tmp_path}/found", env=os.environ | ENVIRONMENT)
        assert server.metric("kvc_saved_bytes_total") > 0
    found = json.loads((tmp_path / "found").read_text())
    assert found["output_lens"] == [16] * 12 and [len(gaps) for gaps in found["itls"]] == [15] * 12
