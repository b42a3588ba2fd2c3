"""The budgets of launches and waits, on Mistral-7B's 32 layers."""

import json
import os
import sys

import pytest
import torch
from transformers import MistralConfig, MistralForCausalLM

import kvc
from benchmarks import count_launches
from benchmarks.launches import BUDGETS, ELEMENTWISE_GB

import tiny
from support import ROOT, run_process


@pytest.fixture(scope="module")
def counts():
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    return json.loads(run_process(sys.executable, ROOT / "benchmarks/count_launches.py", env=environment).stdout)


def test_each_phase_is_within_its_budget_and_as_documented(counts):
    documented = (ROOT / "docs/reference/gpu.md").read_text()
    for phase, (title, launches, waits) in BUDGETS.items():
        assert 0 < counts[phase]["launches"] <= launches and 0 < counts[phase]["waits"] <= waits, phase
        assert f"| {title} | {counts[phase]['launches']:,} | {counts[phase]['waits']} |" in documented
    assert counts["prefill"]["elementwise_gb"] <= ELEMENTWISE_GB


@pytest.mark.parametrize("every", [0, 1])
def test_a_steps_counts_do_not_grow_with_its_cells(tmp_path, every):
    sizes = {"hidden_size": 32, "intermediate_size": 32, "vocab_size": 300, "head_dim": 4, "num_hidden_layers": 3}
    torch.manual_seed(0)
    MistralForCausalLM(MistralConfig(**sizes, sliding_window=None)).save_pretrained(tmp_path)

    def step(copies):
        makers = tiny.METHODS["snapkv"], lambda **budget: kvc.KVCompress(compress_every=every, **budget)
        cells = [None, *(make(cache_size=48 + 16 * n) for n in range(copies) for make in makers)]
        return count_launches.summary(count_launches.count(str(tmp_path), tiny.prompt(250), cells, 2)[1], 0)

    few, many = step(1), step(12)
    assert (few["launches"], few["waits"]) == (many["launches"], many["waits"])


def test_narrow_entries_keep_a_step_within_its_budget(tmp_path):
    sizes = {"hidden_size": 32, "intermediate_size": 32, "vocab_size": 300, "head_dim": 16, "num_attention_heads": 8}
    MistralForCausalLM(MistralConfig(**sizes, sliding_window=None)).save_pretrained(tmp_path)
    cells = [None, tiny.METHODS["snapkv"](cache_size=32), kvc.KVCompress(cache_size=32, key_bits=8, value_bits=4)]
    cells.append(kvc.KVCompress(cache_size=32, codec=kvc.Tiered()))
    step = count_launches.summary(count_launches.count(str(tmp_path), tiny.prompt(100), cells, 2)[1], 0)
    assert step["launches"] <= BUDGETS["decode"][1] and step["waits"] <= BUDGETS["decode"][2]
