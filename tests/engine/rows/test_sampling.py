"""Sampling, questions that share a prefill, and the room that a long answer reserves."""

import math
from collections import Counter

import pytest
import torch
import transformers

import kvc
from kvc.sampling import Draw, choose_tokens, draw_key

import oracle
import tiny

WARM = kvc.Sampling(temperature=1.5, seed=3)


def tokens(llm, requests):
    return [[output.token_ids for output in outputs] for outputs in tiny.answers(llm, requests)]


def chi_square_z(counts, probabilities):
    """Pearson's statistic as a standard normal number (Wilson and Hilferty). Rare outcomes are pooled."""
    total = sum(counts.values())
    assert all(probabilities.get(outcome, 0) > 0 for outcome in counts), "an outcome outside the support"
    common = {outcome: p * total for outcome, p in probabilities.items() if p * total >= 5}
    pairs = [(counts[outcome], expected) for outcome, expected in common.items()]
    if (rest := total - sum(common.values())) > 1:
        pairs.append((total - sum(found for found, _ in pairs), rest))
    freedom, statistic = len(pairs) - 1, sum((found - expected) ** 2 / expected for found, expected in pairs)
    return ((statistic / freedom) ** (1 / 3) - 1 + 2 / (9 * freedom)) / math.sqrt(2 / (9 * freedom))


def warped(logits, temperature, top_p=1.0, top_k=0, seed=0):
    """transformers' own distribution."""
    warpers = [transformers.TemperatureLogitsWarper(temperature), transformers.TopPLogitsWarper(top_p)]
    warpers[1:1] = [transformers.TopKLogitsWarper(top_k)] if top_k else []
    scores = transformers.LogitsProcessorList(warpers)(None, logits[None].clone())
    return dict(enumerate(scores[0].double().softmax(-1).tolist()))


@pytest.mark.parametrize("settings", [(1.0,), (0.6, 0.95, 20), (1.4, 0.7), (2.0, 1.0, 5)])
def test_draws_follow_transformers_distribution(settings):
    logits = 1.5 * torch.randn(300, generator=torch.Generator().manual_seed(0))
    draws = [Draw((), kvc.Sampling(*settings), draw_key(0, "record", sample, 0)) for sample in range(20000)]
    counts = Counter(choose_tokens(logits.expand(len(draws), -1), draws))
    assert abs(chi_square_z(counts, warped(logits, *settings))) < 3.3
    assert (
        chi_square_z(counts, {t: p + 1e-12 for t, p in warped(logits, 1.15 * settings[0], *settings[1:]).items()}) > 3.3
    )


def test_whole_answers_follow_the_model(tiny_model):
    settings, prompt = (1.0, 1.0, 4), tiny.prompt(20)
    llm, dense = kvc.LLM(tiny_model()), oracle.Dense(tiny_model(), prompt)
    [answers] = tokens(llm, [kvc.Request(prompt, [None], 2, sampling=kvc.Sampling(*settings), samples=1500)])
    expected = {}
    for first, p in warped(dense.logits, *settings).items():
        if p:
            dense.restart()
            expected |= {(first, second): p * q for second, q in warped(dense.feed(first), *settings).items()}
    assert abs(chi_square_z(Counter(map(tuple, answers)), expected)) < 3.3 and llm.counters.prefills == 1


def test_a_sample_depends_on_its_seed_name_and_number_alone(tiny_model):
    llm, methods = kvc.LLM(tiny_model(), device="cpu"), [None, kvc.KVCompress(cache_size=48, compress_every=4)]

    def request(**changes):
        return kvc.Request(tiny.prompt(90), methods, 12, **{"sampling": WARM, "samples": 4, "name": "a"} | changes)

    [all_eight] = tokens(llm, [request()])
    assert len(set(map(tuple, all_eight))) == 8
    assert [answer[0] for answer in all_eight[:4]] == [answer[0] for answer in all_eight[4:]], "the cells are paired"
    assert tokens(llm, [request(skipped={(0, 0), (0, 1), (1, 1)})]) == [all_eight[2:5] + all_eight[6:]]
    for settings in ({"cache_tokens": 112}, {"max_sequences": 1}, {"cache_tokens": 224, "preempt": True}):
        [_, found] = tokens(kvc.LLM(tiny_model(), device="cpu", **settings), [request(name="b"), request()])
        assert found[:4] == all_eight[:4] and (found == all_eight or "preempt" in settings)
    for other in (request(name="b"), request(sampling=kvc.Sampling(1.5, seed=4))):
        assert not set(map(tuple, tokens(llm, [other])[0])) & set(map(tuple, all_eight))


def test_fidelity_follows_the_full_caches_first_sample(tiny_model):
    prompt, method = tiny.prompt(100), kvc.KVCompress(cache_size=48)
    request = kvc.Request(prompt, [None, method], 6, fidelity=True, sampling=WARM, samples=2)
    [[full, _, first, second]] = tiny.answers(kvc.LLM(tiny_model()), [request])
    whole, evicted = oracle.Dense(tiny_model(), prompt), oracle.Dense(tiny_model(), prompt)
    oracle.compress(evicted, "kvc-w8-l2", 48)
    steps = [(whole.feed(token).log_softmax(-1), evicted.feed(token).log_softmax(-1)) for token in full.token_ids[:-1]]
    assert first.step_kl == pytest.approx([float((p.exp() * (p - q)).sum()) for p, q in steps], abs=1e-3)
    assert second.step_kl is None


@pytest.mark.parametrize("pool", [None, 320])
def test_ten_questions_share_a_prefill_and_its_compression(tiny_model, monkeypatch, pool):
    llm, scored = kvc.LLM(tiny_model(), device="cpu", cache_tokens=pool), []
    methods = [None, tiny.METHODS["ada-snapkv"](cache_size=40, layout="grouped"), kvc.KVCLookahead(cache_size=48)]

    def requests(key):
        return [
            kvc.Request(
                tiny.prompt(150), methods, 20 + n, question_ids=tiny.prompt(3 + n, n), fidelity=True, shares_prefill=key
            )
            for n in range(10)
        ]

    alone = [[(o.token_ids, o.step_kl, o.kv_bytes) for o in outputs] for outputs in tiny.answers(llm, requests(None))]
    monkeypatch.setattr(
        kvc.KVCLookahead, "score", lambda *a, score=kvc.KVCLookahead.score: scored.append(1) or score(*a)
    )
    shared = [
        [(o.token_ids, o.step_kl, o.kv_bytes) for o in outputs] for outputs in tiny.answers(llm, requests("text"))
    ]
    assert shared == alone and llm.counters.prefills == 1 and llm.pool.used == 0
    assert len(scored) == 2, "once before its draft and once after"
    with pytest.raises(kvc.KVCError, match="differ in their token_ids"):
        llm.stream([kvc.Request([token], shares_prefill="text") for token in (1, 2)])


def test_a_first_stop_token_can_stand(tiny_model):
    llm, prompt = kvc.LLM(tiny_model()), tiny.prompt(30)
    [[free]] = tokens(llm, [kvc.Request(prompt, max_new_tokens=4)])
    assert tokens(llm, [kvc.Request(prompt, [None], 4, [free[0], free[2]], ignore_first_stop=True)]) == [[free[:3]]]


def test_a_cell_that_compresses_while_decoding_reserves_its_budget(tiny_model):
    method = kvc.KVCompress(cache_size=32, compress_every=16)
    llm = kvc.LLM(tiny_model(), cache_tokens=16 + 4 * 48)
    [outputs] = tiny.answers(llm, [kvc.Request(tiny.prompt(10), [method], 300, sampling=WARM, samples=4)])
    assert llm.counters.max_batch == 4 and all(len(output.token_ids) == 300 and output.cut_off for output in outputs)
    assert {output.peak_kv_bytes for output in outputs} == {llm.shape.blocks(48) * llm.shape.block_bytes(4)}
