"""When a card's pool is made, how large, and when it is kept. The card and the weights are stand-ins."""

import types

import pytest
import torch

import kvc
from kvc import memory
from kvc.cache.pool import BlockPool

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
    [("llama-3.1-8b-instruct", "L4", 3000), ("llama-3.1-8b-instruct", "H100", 131072), ("qwen3-0.6b", "T4", 32000)],
)
def test_contexts_get_a_pool_from_the_limits_alone(on_card, model, card, least_prompt):
    llm = on_card(model, card)
    pool, work = llm._for_contexts().pool, llm._limits_workload()
    left = memory.gpu_bytes_left(llm.device, llm.memory_utilization)
    assert pool.size * memory.pool_block_bytes(llm.shape, 2, work) + llm._beside_pool(work) <= left
    assert pool.size >= llm.shape.blocks(work.prompt_tokens) and work.prompt_tokens >= least_prompt
    assert llm.prepare([kvc.Request(tiny.prompt(500))]) is llm._for_contexts().pool is pool
