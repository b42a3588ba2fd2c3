"""A request's `scored_ids`, against transformers and the dense oracles."""

import dataclasses

import pytest
import torch
from sparse_oracle import DenseQuest

import kvc
import kvc_baselines as baselines

import oracle
import tiny
from cached_oracle import Cached
from codec_cases import RESIDUAL

PROMPT, LAST, SCORED = tiny.prompt(120), tiny.prompt(1, 1), tiny.prompt(24, 2)


@pytest.fixture(scope="module")
def llm(tiny_model):
    return tiny.engine(tiny_model())


def scored_by(llm, methods, scored=SCORED, **options):
    return tiny.answers(llm, [kvc.Request(PROMPT, methods, question_ids=LAST, scored_ids=scored, **options)])[0]


def distributions(dense):
    return torch.stack([dense.feed(token) for token in LAST + SCORED[:-1]]).log_softmax(-1)


def chosen(log_probs):
    return pytest.approx(log_probs[range(len(SCORED)), SCORED].tolist(), abs=2e-4)


def test_log_probs_and_kl_equal_the_dense_oracles(llm, tiny_model, monkeypatch):
    monkeypatch.setattr("kvc.engine.decode.KNOWN_TOKENS_PER_STEP", 10)
    full, evicted = scored_by(llm, [None, kvc.KVCompress(cache_size=48)], fidelity=True, max_new_tokens=1)
    dense = oracle.Dense(tiny_model(), PROMPT)
    log_p = distributions(dense)
    dense.restart()
    oracle.compress(dense, "kvc-w8-l2", 48)
    log_q = distributions(dense)
    assert full.log_probs == chosen(log_p) and evicted.log_probs == chosen(log_q)
    assert evicted.step_kl == pytest.approx((log_p.exp() * (log_p - log_q)).sum(-1).tolist(), abs=1e-3)
    assert full.step_kl == [0] * 24 and (evicted.token_ids, evicted.cut_off) == ([], False)


def test_a_codec_and_quest_act_on_every_scored_token(llm, tiny_model):
    coded, sparse = scored_by(llm, [RESIDUAL, baselines.Quest(cache_size=48, dense_layers=1)])
    expected = RESIDUAL.dense(tiny_model(), PROMPT).log_probs(LAST + SCORED)[1:]
    assert coded.log_probs == pytest.approx(expected.tolist(), abs=2e-4)
    assert sparse.log_probs == chosen(distributions(DenseQuest(tiny_model(), PROMPT, 48, 1)))


def test_a_continual_method_cuts_as_while_decoding(llm, tiny_model):
    steps = oracle.continual(oracle.Dense(tiny_model(), PROMPT), 32, 20, range(0, 20, 5))
    first, *rest = steps.argmax(-1).tolist()
    method = kvc.KVCompress(cache_size=32, compress_every=5)
    [[output]] = tiny.answers(llm, [kvc.Request(PROMPT, [method], question_ids=[first], scored_ids=rest)])
    assert output.log_probs == pytest.approx(steps[1:].log_softmax(-1).amax(-1).tolist(), abs=2e-4)


@pytest.mark.parametrize("family", ["llama", "gemma3_text"])
def test_a_draft_sees_no_scored_token_and_one_token_tells_methods_apart(tiny_model, family):
    llm, cells = tiny.engine(tiny_model(family)), [None, kvc.KVCLookahead(cache_size=48)]
    (full, drafted), (_, alone) = (scored_by(llm, cells, ids, shows_kept=True) for ids in (SCORED, SCORED[:1]))
    [[generated]] = tiny.answers(llm, [kvc.Request(PROMPT, cells[1:], shows_kept=True)])
    assert drafted.kept.tolist() == alone.kept.tolist() == generated.kept.tolist()
    dense = Cached(tiny_model(family), PROMPT)
    dense.keep(drafted.kept)
    assert drafted.log_probs == chosen(distributions(dense))
    assert abs(alone.log_probs[0] - full.log_probs[0]) > 1e-3


def test_results_depend_on_neither_the_batch_nor_the_pool(llm, tiny_model):
    cells = [None, baselines.SnapKV(cache_size=500), baselines.RKV(cache_size=24, compress_every=8)]
    request = kvc.Request(PROMPT, cells, question_ids=LAST, scored_ids=tiny.prompt(150, 2))
    [alone] = tiny.answers(llm, [request])
    tight = tiny.engine(tiny_model(), cache_tokens=1200, preempt=True)
    crowded = tiny.answers(tight, [dataclasses.replace(request), dataclasses.replace(request)])[1]
    for one, other in zip(alone, crowded, strict=True):
        assert other.log_probs == pytest.approx(one.log_probs, abs=2e-4)
        assert (other.peak_kv_bytes, other.read_bytes) == (one.peak_kv_bytes, one.read_bytes)
    assert alone[1].log_probs == alone[0].log_probs, "a budget that evicts nothing"


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"scored_ids": SCORED}, "uncompressed prefill"),
        ({"scored_ids": [tiny.VOCAB], "question_ids": LAST}, "259"),
        ({"scored_ids": tiny.prompt(904), "question_ids": LAST}, "context of 1,024"),
    ],
)
def test_refusals(llm, fields, cause):
    with pytest.raises(kvc.KVCError, match=cause):
        llm.stream([kvc.Request(PROMPT, **fields)])
