"""When a card's pool is made, how large, and when it is kept. The card and the weights are stand-ins."""

import types

import pytest
import torch

import kvc
import kvc_baselines as baselines
from kvc import memory
from kvc.cache.pool import BlockPool
from kvc_eval.config import ServeConfig
from kvc_eval.serving.cells import Cell
from kvc_eval.serving.server import Server, bind

import tiny
from cards import CARDS, GIB, plug_in


@pytest.fixture
def on_card(monkeypatch, tiny_model, weightless_model):
    """An engine that plans for a large model on a card, and makes its pools on the meta device."""

    def make(model, card):
        llm, checkpoint = kvc.LLM(tiny_model(), "bfloat16", "cpu", eager=True), kvc.Checkpoint(weightless_model(model))
        weights = memory.weight_bytes(checkpoint.config, checkpoint.shape, 2)
        plug_in(monkeypatch, CARDS[card], taken_gib=0.4 + weights / GIB)
        monkeypatch.setattr("kvc.runtime.on_device", lambda *_: torch.no_grad())
        monkeypatch.setattr("kvc.runtime.BlockPool", lambda *sizes: BlockPool(*sizes[:3], torch.device("meta")))
        llm.checkpoint, llm.shape, llm.device = checkpoint, checkpoint.shape, torch.device("cuda")
        llm.runner = types.SimpleNamespace(shape=llm.shape, kernels=llm.kernels, device=torch.device("cpu"))
        return llm

    return make


def test_a_pool_is_kept_while_it_serves(on_card):
    llm, method = on_card("llama-3.1-8b-instruct", "A100"), kvc.KVCompress(cache_size=128)
    first, shorter, longer = (llm.prepare([kvc.Request([1] * length, [method])]) for length in (30000, 9000, 100000))
    assert shorter is first and longer is not first and longer.size < first.size and not first.keys.numel()


@pytest.mark.parametrize(
    ("model", "card", "least_prompt"),
    [("llama-3.1-8b-instruct", "L4", 4000), ("llama-3.1-8b-instruct", "H100", 131072), ("qwen3-0.6b", "T4", 32000)],
)
def test_contexts_get_a_pool_from_the_limits_alone(on_card, model, card, least_prompt):
    llm = on_card(model, card)
    pool, work = llm._for_contexts().pool, llm._limits_workload()
    left = memory.gpu_bytes_left(llm.device, llm.memory_utilization)
    assert pool.size * memory.pool_block_bytes(llm.shape, 2, work) + llm._beside_pool(work) <= left
    assert pool.size >= llm.shape.blocks(work.prompt_tokens) and work.prompt_tokens >= least_prompt
    assert llm.prepare([kvc.Request(tiny.prompt(500))]) is llm._for_contexts().pool is pool


def pool_tokens(llm):
    return llm.shape.tokens(llm.pool.size)


def test_a_pool_leaves_room_for_the_methods_that_are_served_and_no_others(on_card):
    llm, tokens = on_card("llama-3.1-8b-instruct", "L4"), []
    snapkv, kvzip, replay = (make(cache_size=128) for make in (baselines.SnapKV, baselines.KVzip, kvc.KVCReplay))
    for served in ([None], [None, snapkv], [snapkv, kvzip], [snapkv, kvzip, replay]):
        llm.make_pool(served)
        tokens.append(pool_tokens(llm))
        longest, pool = llm._limits_workload().prompt_tokens, llm.pool
        for method in served:  # a stream makes its own plan, and would replace a pool that left it too little
            assert llm.prepare([kvc.Request([1] * (longest - 512), [method], 1)]) is pool
        llm.make_pool(served)
        assert llm.pool is pool
    assert tokens == sorted(set(tokens), reverse=True) and tokens[1] >= 10000


def test_a_server_plans_for_its_own_cells(on_card):
    llm, method = on_card("llama-3.1-8b-instruct", "L4"), baselines.SnapKV(cache_size=128)
    with bind("127.0.0.1", 0) as bound:
        Server(ServeConfig(served_name="8b"), llm, {"snapkv@128": Cell("snapkv@128", method)}, bound)
    assert pool_tokens(llm) >= 10000


@pytest.mark.parametrize("is_open", [False, True])
def test_contexts_get_room_for_kvc_replay_when_a_prefill_names_it(on_card, is_open):
    llm, said = on_card("llama-3.1-8b-instruct", "L4"), []
    llm._say = lambda topic, text: said.append(text)
    first = llm.start_prefill([1, 2, 3], [baselines.SnapKV(cache_size=128)])
    before = pool_tokens(llm)
    if not is_open:
        first.close()
    with llm.start_prefill([1, 2, 3], [kvc.KVCReplay(cache_size=128)]):
        assert (pool_tokens(llm) == before) == is_open == any("make_pool(methods)" in text for text in said)
    first.close()
    llm.make_pool()
    assert 3000 <= pool_tokens(llm) < before
