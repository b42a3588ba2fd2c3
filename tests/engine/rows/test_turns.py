"""Turns give what requests that share nothing give, and feed their common tokens once."""

import dataclasses

import pytest

import kvc
import kvc_baselines as baselines

import oracle
import tiny

PROMPT, NEW = tiny.prompt(90), 5
# The third turn rewrites the end of the second, and the last goes back further than its predecessor promised.
_TALK = tiny.prompt(70, seed=1)
QUESTIONS = [_TALK[:9], _TALK[:30], _TALK[:22] + _TALK[40:], _TALK[:12] + _TALK[50:]]
SHARED = [8, 22, 40, 31]
CELLS = [
    None,
    baselines.SnapKV(cache_size=48),
    baselines.SnapKV(cache_size=512),
    kvc.KVCompress(cache_size=32, compress_every=8),
    kvc.KVCompress(cache_size=32, key_bits=8, value_bits=4),
    baselines.Quest(cache_size=48),
    baselines.KIVI(),
]


def turns(methods, questions=QUESTIONS, shared=SHARED, **options):
    reach = max(map(len, questions)) + NEW - 1
    return [
        kvc.Request(PROMPT, methods, NEW, question_ids=ids, shares_prefill=0, turn=kvc.Turn(count, reach), **options)
        for ids, count in zip(questions, shared, strict=True)
    ]


def facts(output):
    return output.token_ids, output.kv_bytes, output.peak_kv_bytes, output.read_bytes


def count_fed(monkeypatch):
    from kvc.engine.feeding import Feeding

    fed, advance = [], Feeding.advance
    monkeypatch.setattr(Feeding, "advance", lambda op, count: fed.append(count) or advance(op, count))
    return fed


@pytest.mark.parametrize("family", ["llama", pytest.param("gemma3_text", marks=pytest.mark.slow)])
def test_turns_equal_requests_that_share_no_question(tiny_model, family):
    llm = tiny.engine(tiny_model(family))
    requests = turns(CELLS if family == "llama" else CELLS[:4], fidelity=True)
    together = tiny.answers(llm, requests)
    assert llm.counters.prefills == 1 and llm.used_bytes == 0
    alone = tiny.answers(llm, [dataclasses.replace(request, turn=None) for request in requests])
    for ours, theirs in zip(together, alone, strict=True):
        assert list(map(facts, ours)) == list(map(facts, theirs))
        assert [o.kl for o in ours] == pytest.approx([o.kl for o in theirs], abs=1e-3)


def test_turns_equal_the_dense_oracle_in_the_smallest_pool(tiny_model):
    llm = tiny.engine(tiny_model(), cache_tokens=160)
    found = tiny.answers(llm, turns([kvc.KVCompress(cache_size=32), None]))
    dense = oracle.Dense(tiny_model(), PROMPT)
    oracle.compress(dense, "kvc-w8-l2", 32)
    for token in QUESTIONS[-1]:
        dense.feed(token)
    assert found[-1][0].token_ids == dense.generate(NEW).argmax(-1).tolist() != found[-1][1].token_ids


def test_each_token_of_a_conversation_is_fed_once(tiny_model, monkeypatch):
    """It has more turns than are submitted at once."""
    llm, questions = tiny.engine(tiny_model()), [_TALK[:length] for length in range(2, 71, 2)]
    fed = count_fed(monkeypatch)
    tiny.answers(llm, turns([CELLS[1]], questions, [len(ids) - 1 for ids in questions]))
    assert sum(fed) == 69 + len(questions) * NEW and llm.counters.prefills == 1


def own_conversation(method, count):
    def turn(methods, ids, number):
        def then(output):
            later = [*ids, *output.token_ids, *_TALK[:7]]
            return turn([methods[output.cell]], later, number + 1) if number + 1 < count else None

        return kvc.Request(PROMPT, methods, NEW, question_ids=ids, tag=number, turn=kvc.Turn(len(ids) - 1, 60, then))

    return turn([None, method], _TALK[:7], 0)


@pytest.mark.parametrize("pool", [None, 160])
def test_a_turn_can_follow_from_its_cells_own_answer(tiny_model, monkeypatch, pool):
    llm, method = tiny.engine(tiny_model(), cache_tokens=pool), kvc.KVCompress(cache_size=32)
    fed = count_fed(monkeypatch)
    outputs = list(llm.stream([own_conversation(method, 4)]))
    assert len(outputs) == 8 and llm.used_bytes == 0
    assert pool or (llm.counters.prefills, sum(fed)) == (1, 2 * (7 + 3 * 12 - 1 + 4 * NEW))
    context = llm.prefill(PROMPT, [method]).compress(method)
    for output in (output for output in outputs if output.request.methods[output.cell] is method):
        expected = context.extend(_TALK[:7]).generate(NEW, ignore_eos=True)
        assert output.token_ids == expected.token_ids
        context = expected.context


def test_a_stream_that_is_closed_between_turns_frees_its_blocks(tiny_model):
    llm = tiny.engine(tiny_model())
    stream = llm.stream([own_conversation(kvc.KVCompress(cache_size=32), 4)])
    next(stream)
    assert llm.used_bytes
    stream.close()
    assert llm.used_bytes == 0


def test_a_turn_that_cannot_go_on_is_refused(tiny_model):
    llm = tiny.engine(tiny_model())
    with pytest.raises(kvc.KVCError, match="must leave the last"):
        llm.stream(turns([None], QUESTIONS[:1], [9]))
    other = kvc.Request(PROMPT[1:], [None], NEW, turn=kvc.Turn(0, 9))
    with pytest.raises(kvc.KVCError, match="same token_ids"):
        list(llm.stream([kvc.Request(PROMPT, [None], NEW, turn=kvc.Turn(0, 9, lambda output: other))]))
