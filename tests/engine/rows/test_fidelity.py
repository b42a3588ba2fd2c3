"""KL from the full cache, and questions that are hidden from the method."""

from dataclasses import dataclass

import pytest
import torch

import kvc

import oracle
import tiny


def dense_steps(folder, prompt, name, question, answer):
    """The logits of each decoding step that chooses a token, when the cache is fed `answer`."""
    dense = oracle.Dense(folder, prompt)
    if name:
        oracle.compress(dense, name, 48)
    logits = [dense.feed(token) for token in question + answer[:-1]]
    return torch.stack(logits[max(len(question) - 1, 0) :]).double()


@pytest.mark.parametrize("backend", ["torch", "cpu"])
@pytest.mark.parametrize("question", [[], tiny.prompt(7, 3)], ids=["visible", "hidden"])
def test_kl_equals_the_dense_oracles(tiny_model, backend, question, monkeypatch):
    monkeypatch.setattr("kvc.engine.decode.KNOWN_TOKENS_PER_STEP", 10)
    llm, prompt, names = (
        kvc.LLM(tiny_model(), backend=backend, device="cpu"),
        tiny.prompt(120),
        ["kvc-w8-l2", "ada-snapkv"],
    )
    methods = [None, *(tiny.METHODS[name](cache_size=48) for name in names)]
    plain, probed = tiny.answers(
        llm, [kvc.Request(prompt, methods, 12, question_ids=question, fidelity=f) for f in (False, True)]
    )
    assert llm.counters.prefills == 2
    assert [output.token_ids for output in probed] == [output.token_ids for output in plain]
    reference = dense_steps(tiny_model(), prompt, None, question, plain[0].token_ids).log_softmax(-1)
    for name, output in zip(names, probed[1:], strict=True):
        theirs = dense_steps(tiny_model(), prompt, name, question, plain[0].token_ids).log_softmax(-1)
        kl = torch.nn.functional.kl_div(theirs, reference, log_target=True, reduction="none").sum(-1)
        assert output.step_kl == pytest.approx(kl.tolist(), abs=1e-3)
        assert output.kl == pytest.approx(kl.mean().item(), abs=1e-3) and output.kl > 0.01
        assert output.top1_agreement == pytest.approx(
            (theirs.argmax(-1) == reference.argmax(-1)).double().mean().item()
        )


@dataclass(frozen=True, kw_only=True)
class NeverFits(kvc.KVCompress):
    """Is forked and probed even where it keeps everything."""

    def fits(self, length, cache_size):
        return False


def test_kl_is_zero_where_everything_is_kept(tiny_model):
    methods = [None, kvc.KVCompress(cache_size=128), kvc.KVCompress(compression_rate=1), NeverFits(cache_size=128)]
    [outputs] = tiny.answers(
        kvc.LLM(tiny_model(), device="cpu"), [kvc.Request(tiny.prompt(90), methods, 9, fidelity=True)]
    )
    assert [(output.kl, output.top1_agreement, len(output.step_kl)) for output in outputs] == [(0, 1, 8)] * 4


@pytest.mark.parametrize("name", ["kvc-w8-l2", "kvc-full-l2", "pyramidkv"])
def test_a_hidden_question_matches_the_masked_model(tiny_model, name):
    prompt, question = tiny.prompt(120), tiny.prompt(21, 1)
    request = kvc.Request(prompt, [tiny.METHODS[name](cache_size=48)], 6, question_ids=question)
    output, logits = tiny.answer_with_logits(kvc.LLM(tiny_model()), request)
    expected = dense_steps(tiny_model(), prompt, name, question, output.token_ids)
    torch.testing.assert_close(logits, expected.float(), atol=2e-4, rtol=0)
    assert output.token_ids == expected.argmax(-1).tolist()


@pytest.mark.parametrize("make", [kvc.KVCompress, kvc.KVCLookahead, tiny.METHODS["ada-snapkv"]])
def test_what_is_kept_does_not_change_with_a_hidden_question(tiny_model, make):
    llm, kept = kvc.LLM(tiny_model()), []
    for question in (tiny.prompt(5, 1), tiny.prompt(30, 2)):
        request = kvc.Request(tiny.prompt(150), [make(cache_size=48)], 20, question_ids=question, shows_kept=True)
        kept.append(tiny.answers(llm, [request])[0][0].kept.tolist())
    assert kept[0] == kept[1]
