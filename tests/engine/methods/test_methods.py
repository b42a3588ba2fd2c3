"""Each method against a dense model whose evicted entries are masked."""

from dataclasses import dataclass

import pytest
import torch

import kvc
import kvc_baselines as baselines

import continual_cases
import oracle
import tiny

BLOCK_BYTES = 2 * 16 * 16 * 4
CASES = [(name, False) for name in tiny.METHODS] + [(name, True) for name in tiny.METHODS if "kvc" not in name]


@pytest.mark.parametrize("backend", ["torch", "cpu"])
@pytest.mark.parametrize(("name", "grouped"), CASES)
def test_logits_match_the_masked_model(tiny_model, name, grouped, backend):
    prompt = tiny.prompt(150)
    method = tiny.METHODS[name](cache_size=56, **({"layout": "grouped"} if grouped else {}))
    llm = kvc.LLM(tiny_model(), backend=backend, device="cpu")
    output, logits = tiny.answer_with_logits(llm, kvc.Request(prompt, [method], 8))
    dense = oracle.Dense(tiny_model(), prompt)
    oracle.compress(dense, name, 56, grouped)
    assert output.kv_bytes == dense.blocks() * BLOCK_BYTES
    # The dense model feeds position 150 next, so this also shows that positions do not restart.
    torch.testing.assert_close(logits, dense.generate(8), atol=2e-4, rtol=0)


@pytest.mark.parametrize("backend", ["torch", "cpu"])
@pytest.mark.parametrize("trigger", continual_cases.TRIGGERS)
def test_continual_compression_matches_the_masked_model(tiny_model, trigger, backend):
    continual_cases.check_trigger(tiny_model(), backend, trigger)


def test_streaming_llm_keeps_the_first_and_the_latest(tiny_model):
    prompt = tiny.prompt(100)
    _, logits = tiny.answer_with_logits(
        kvc.LLM(tiny_model()), kvc.Request(prompt, [baselines.StreamingLLM(cache_size=20)], 5)
    )
    dense = oracle.Dense(tiny_model(), prompt)
    dense.kept = [[{*range(4), *range(84, 100)} for _ in heads] for heads in dense.kept]
    torch.testing.assert_close(logits, dense.generate(5), atol=2e-4, rtol=0)


def test_random_depends_on_its_seed_alone(tiny_model):
    methods = [baselines.Random(cache_size=32, seed=seed) for seed in (0, 1)]
    first, again = tiny.answers(kvc.LLM(tiny_model()), [kvc.Request(tiny.prompt(150), methods, 8) for _ in range(2)])
    assert [o.token_ids for o in first] == [o.token_ids for o in again]
    assert first[0].token_ids != first[1].token_ids


def test_kv_bytes_tells_the_truth_in_both_layouts(tiny_model):
    methods = [None, baselines.SnapKV(cache_size=64), baselines.SnapKV(cache_size=64, layout="grouped")]
    long, short = tiny.answers(kvc.LLM(tiny_model()), [kvc.Request(tiny.prompt(n), methods, 2) for n in (160, 48)])
    token_bytes = 3 * 2 * BLOCK_BYTES // 16
    assert [output.kv_bytes // token_bytes for output in long] == [160, 4 * 64, 64]
    assert [output.kv_bytes // token_bytes for output in short] == [48, 4 * 48, 48]


@pytest.mark.parametrize("name", ["h2o", "snapkv", "pyramidkv", "ada-snapkv", "ada-pyramidkv"])
def test_whole_blocks_hold_the_bytes_of_kvc(tiny_model, name):
    methods = [
        m
        for c in (48, 72, 128)
        for m in (tiny.METHODS[name](cache_size=c, layout="grouped", whole_blocks=True), kvc.KVCompress(cache_size=c))
    ]
    [outputs] = tiny.answers(kvc.LLM(tiny_model()), [kvc.Request(tiny.prompt(200), methods, 1)])
    assert [output.kv_bytes for output in outputs[::2]] == [output.kv_bytes for output in outputs[1::2]]


@pytest.mark.parametrize(
    ("length", "rate", "size"), [(6000, 2, 2992), (4096, 2, 2032), (4000, 64, 128), (500, 1, None)]
)
def test_a_rate_gives_the_papers_cache_size(length, rate, size):
    assert kvc.KVCompress(compression_rate=rate).budget(length) == size


@pytest.mark.parametrize("name", tiny.METHODS)
def test_one_layer_tiny_prompts_and_the_least_budget(tiny_model, name):
    folder, least = tiny_model(num_hidden_layers=1), tiny.METHODS[name](cache_size=64).least_cache_size()
    for length in (1, 33, 70):
        prompt = tiny.prompt(length)
        _, logits = tiny.answer_with_logits(
            kvc.LLM(folder), kvc.Request(prompt, [tiny.METHODS[name](cache_size=least)], 3)
        )
        dense = oracle.Dense(folder, prompt)
        if length > least:
            oracle.compress(dense, name, least)
        torch.testing.assert_close(logits, dense.generate(3), atol=2e-4, rtol=0)
    with pytest.raises(kvc.KVCError, match=f"least budget is {least}|at least 1"):
        tiny.METHODS[name](cache_size=least - 1)


def test_protection_is_a_rule_and_ties_go_to_the_later_position():
    scores = torch.tensor([[[1.0] * 6, [torch.inf, 3.0, -0.0, 0.0, -9.0, -torch.inf]]])
    assert kvc.Ranking(scores, protected=2).best(6).tolist() == [[[5, 4, 3, 2, 1, 0], [5, 4, 0, 1, 3, 2]]]
    assert kvc.Ranking(-torch.arange(4.0).view(1, 1, 4), protected=0).best(4).tolist() == [[[0, 1, 2, 3]]]


def test_nothing_leaks_from_one_prompt_to_the_next(tiny_model):
    llm, method = kvc.LLM(tiny_model()), kvc.KVCompress(cache_size=32, compress_every=1)
    outputs = [llm.generate([tiny.prompt(120, seed)], method, 20)[0] for seed in (1, 2, 1)]
    assert {output.kv_bytes for output in outputs} == {2 * 3 * 2 * BLOCK_BYTES}
    assert outputs[0].token_ids == outputs[2].token_ids != outputs[1].token_ids


@dataclass(frozen=True, kw_only=True)
class WrongShape(kvc.Method):
    def score(self, prompt):
        return torch.zeros(prompt.length)


def test_a_broken_method_fails_alone(tiny_model):
    llm = kvc.LLM(tiny_model())
    request = kvc.Request(tiny.prompt(80), [WrongShape(cache_size=16), None, kvc.KVCompress(cache_size=16)], 3)
    results = {result.cell: result for result in llm.stream([request])}
    assert "layout needs (3, 2, 80)" in str(results[0].error)
    assert [len(results[cell].token_ids) for cell in (1, 2)] == [3, 3]
    assert llm.pool.used == 0
