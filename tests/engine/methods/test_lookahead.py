"""kvc-lookahead against the rule as its docstring states it."""

import gc
import weakref

import pytest
import torch

import kvc

import oracle
import tiny

SPILLS = {0: 1, 1: 0.5, 3: 0.25, 8: 0.12, 16: 0.06}


def scores_by_the_rule(attention, values, drafted):
    scores = []
    for weights, value, draft in zip(attention, values, drafted, strict=True):
        length = weights.shape[-1]
        recent = (weights.square()[:, -32:].sum(1) + draft).tolist()
        spread = [
            [
                sum(w * max(row[max(j - reach, 0) : j + min(reach, 3) + 1]) for reach, w in SPILLS.items())
                for j in range(length)
            ]
            for row in recent
        ]
        history = weights.square().tril(-10).sum(1) / torch.tensor([max(length - j, 200) for j in range(length)])
        norms = value.norm(dim=-1).square()
        groups = (torch.tensor(spread) + 4 * draft + 32 * history).chunk(len(value))
        scores.append(
            [(group.sum(0) * norm / norms.mean()).tolist() for group, norm in zip(groups, norms, strict=True)]
        )
    return scores


def dense_lookahead(folder, prompt, cache_size):
    dense, length = oracle.Dense(folder, prompt), len(prompt)
    attention, values = dense.attention, dense.values
    oracle.evict_blocks(dense.kept, scores_by_the_rule(attention, values, [0] * dense.layers), cache_size, length - 32)
    dense.generate(17)  # feeds 16 tokens to the evicted cache
    drafted = []
    for query, key in zip(dense.queries, dense.keys, strict=True):
        logits = query @ key.repeat_interleave(dense.heads // dense.kv_heads, 0).mT / query.shape[-1] ** 0.5
        weights = logits.masked_fill(torch.ones_like(logits).triu(1).bool(), -torch.inf).softmax(-1)
        drafted.append(weights[:, length:, :length].square().sum(1))
    dense.restart()
    oracle.evict_blocks(dense.kept, scores_by_the_rule(attention, values, drafted), cache_size, length - 32)
    return dense


@pytest.mark.parametrize(("backend", "pool", "prefills"), [("torch", None, 1), ("cpu", None, 1), ("cpu", 256, 2)])
def test_logits_match_the_masked_model(tiny_model, backend, pool, prefills):
    llm, prompt = kvc.LLM(tiny_model(), backend=backend, device="cpu", cache_tokens=pool), tiny.prompt(250)
    output, logits = tiny.answer_with_logits(llm, kvc.Request(prompt, [kvc.KVCLookahead(cache_size=64)], 20))
    assert llm.counters.prefills == prefills
    torch.testing.assert_close(
        logits[1:], dense_lookahead(tiny_model(), prompt, 64).generate(20)[1:], atol=2e-4, rtol=0
    )
    assert output.kv_bytes == llm.generate([prompt], kvc.KVCompress(cache_size=64), 1)[0].kv_bytes


def is_draft(operation):
    return getattr(operation, "queries", None) is not None


def test_the_draft_decodes_within_the_budget_from_the_shared_prefill(tiny_model):
    llm = kvc.LLM(tiny_model())
    request = kvc.Request(tiny.prompt(250), [None, kvc.KVCLookahead(cache_size=64)], 40, fidelity=True)
    run, entries = tiny.answering(llm, [request]), []
    while not run.done:
        run.advance()
        entries += [op.now.caches[0].lengths.float().mean().item() for op in llm._scheduler.running if is_draft(op)]
    assert entries == list(range(64, 80)) and llm.counters.prefills == 1


def test_a_finished_draft_keeps_no_pool_alive(tiny_model):
    llm = kvc.LLM(tiny_model())
    gc.disable()
    try:
        llm.generate([tiny.prompt(100)], kvc.KVCLookahead(cache_size=48), 4)
        pool, llm._scheduler = weakref.ref(llm.pool), None
        assert pool() is None
    finally:
        gc.enable()
