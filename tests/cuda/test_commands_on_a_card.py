"""Commands on a stand-in for a card, up to where they would load weights; and what a sweep leaves behind."""

import functools
import os
import re
import sys
import types
import weakref

import pytest
import torch

import kvc
import kvc.llm
from kvc_eval.commands import launch
from kvc_eval.config import shipped
from kvc_eval.running.isolation import run_in_own_process
from kvc_eval.running.vllm_engine import VllmEngine

from cards import CARDS, GIB, plug_in
from support import manifests


@pytest.fixture
def stop_at_loading(monkeypatch):
    def stop(checkpoint, dtype, device, **_):
        raise kvc.KVCError(f"It would load {dtype} on {device}.")

    monkeypatch.setattr("kvc_eval.running.target.LLM", stop)
    monkeypatch.setattr(kvc.Checkpoint, "weights_hash", None)  # as on the hub
    monkeypatch.setattr(kvc.Checkpoint, "download", lambda _: pytest.fail("nothing may be downloaded yet"))


def test_the_demo_takes_float16_on_a_t4_and_says_so(kvc_terminal, tiny_model, stop_at_loading, monkeypatch, tmp_path):
    plug_in(monkeypatch, CARDS["T4"])
    demo = "run", "experiment=demo", f"model.path={tiny_model('gpt2')}", "limit=1", f"results_dir={tmp_path}"
    said = kvc_terminal(*demo, fails=True)
    assert "would load torch.float16 on cuda:0" in said and "kept apart from those in bfloat16" in said


def test_a_run_in_float16_is_stored_apart(one_run, tmp_path):
    one_run("model.dtype=bfloat16")
    assert "Computed 2 " in one_run("model.dtype=float16")
    assert {m["run"]["settings"]["dtype"] for m in manifests(tmp_path / "results")} == {"bfloat16", "float16"}


def test_long_answers_are_refused_before_the_download(one_run, weightless_model, stop_at_loading, monkeypatch):
    plug_in(monkeypatch, CARDS["L4"])
    job = f"model.path={weightless_model('qwen3-8b')}", "new_tokens=32768"
    advice = re.search(r"`(max_new_tokens=\d+)`", one_run(*job, "max_new_tokens=null", fails=True))[1]
    assert "would load torch.bfloat16" in one_run(*job, advice, fails=True)


def test_a_host_refuses_a_cache_that_it_cannot_hold(one_run, weightless_model, stop_at_loading, monkeypatch):
    monkeypatch.setattr("kvc.memory.host_bytes_available", lambda: 4 * GIB)
    job = f"model.path={weightless_model('qwen3-0.6b')}", "new_tokens=32768", "engine.device=cpu"
    advice = re.search(r"`(max_new_tokens=\d+)`", one_run(*job, "max_new_tokens=null", fails=True))[1]
    assert "would load torch.float32" in one_run(*job, advice, fails=True)


def test_only_the_chosen_card_is_touched_and_none_by_a_parent(one_run, stop_at_loading, monkeypatch):
    launches, parts = plug_in(monkeypatch, CARDS["T4"], count=2), []
    assert "on cuda:1" in one_run("engine.device=cuda:1", fails=True)
    assert launches == ["cuda:1"]
    monkeypatch.setattr("kvc_eval.commands.run.run_on_each_gpu", lambda count, work: parts.append(work))
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda *_: pytest.fail("that makes a context too"))
    one_run("gpus=2")
    assert launches == ["cuda:1"]
    assert parts[0].args[0].model.dtype == "float16", "every process takes the first card's precision"


@pytest.mark.parametrize("fault", ["kvc.llm.verify_products", "kvc_eval.running.runner.Writer"])
def test_a_failed_job_of_a_sweep_keeps_no_weights(fault, one_run, monkeypatch):
    weights, alive, load = [], [], kvc.llm.load_model

    def counted_load(*arguments):
        alive.append(sum(reference() is not None for reference in weights))
        model = load(*arguments)
        weights.append(weakref.ref(model.model.embed_tokens.weight.untyped_storage()))
        return model

    def fail(*_):
        raise kvc.KVCError("A fault.")

    monkeypatch.setattr("kvc.llm.load_model", counted_load)
    monkeypatch.setattr(fault, fail)
    assert "A fault." in one_run("-m", "limit=1,2", fails=True)
    assert alive == [0, 0]


def test_each_vllm_job_of_a_sweep_has_its_own_process(one_run, monkeypatch):
    jobs = []
    monkeypatch.setattr(launch, "run_in_own_process", jobs.append)
    one_run("-m", "engine=vllm", "limit=1,2")
    assert [job.args[1].limit for job in jobs] == [1, 2]
    with pytest.raises(kvc.KVCError, match="engine=vllm needs vLLM"):  # so it ran, and its error came back
        run_in_own_process(jobs[0])
    with pytest.raises(kvc.KVCError, match="process died"):
        run_in_own_process(functools.partial(os._exit, 1))


@pytest.fixture
def start_vllm(weightless_model, monkeypatch):
    """Gives the arguments that vLLM would get."""
    vllm = types.SimpleNamespace(LLM=lambda _, **given: given, __spec__=types.SimpleNamespace())
    monkeypatch.setitem(sys.modules, "vllm", vllm)
    monkeypatch.setattr(kvc.Checkpoint, "download", lambda checkpoint: checkpoint.name)

    def start(card, model, cache_tokens):
        plug_in(monkeypatch, CARDS[card])
        checkpoint = kvc.Checkpoint(weightless_model(model))
        return VllmEngine(checkpoint, torch.float16, 16500, cache_tokens, 0.92, 256, card=CARDS[card].name)._llm

    return start


def test_vllm_gets_steps_that_fit_beside_the_pool(start_vllm):
    large, small = "llama-3.1-70b-instruct-fp8", "llama-3.1-8b-instruct"
    given = start_vllm("H100", large, shipped("experiment", "throughput-h100")["engine"]["cache_tokens"])
    assert given["max_num_batched_tokens"] == 2048
    assert 67.7 + given["kv_cache_memory_bytes"] / GIB + 1.75 * 2048 / 16384 + 1.5 < CARDS["H100"].gib
    assert start_vllm("L4", small, 17600)["max_num_batched_tokens"] == 8192, "its own default, where that fits"
    assert start_vllm("B200", large, 34048)["max_num_batched_tokens"] == 16384
    with pytest.raises(kvc.KVCError, match="It fits with") as refusal:
        start_vllm("H100", large, 34048)
    assert start_vllm("H100", large, int(re.search(r"cache_tokens=(\d+)", str(refusal.value))[1]))
