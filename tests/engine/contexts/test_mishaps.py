"""Misuse, errors and Ctrl-C leave the engine usable, and its blocks free."""

import gc
import pickle
import weakref
from dataclasses import dataclass

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import kvc
import kvc_baselines as baselines

import tiny

EVICTING = kvc.KVCompress(cache_size=48)


def test_misuse_names_its_remedy_and_leaves_the_engine_usable(tiny_model):
    llm = tiny.engine(tiny_model(max_position_embeddings=256), cache_tokens=384)
    whole = llm.prefill(tiny.prompt(200), [EVICTING, baselines.StreamingLLM(cache_size=8)])
    small, closed = whole.compress(kvc.KVCompress(cache_size=32)), whole.extend([1])
    expected, streaming = small.generate(5).token_ids, whole.compress(baselines.StreamingLLM(cache_size=16))
    closed.close()
    for misuse, remedy in [
        (closed.generate, "closed.*make it again"),
        (lambda: whole.compress(baselines.SnapKV(cache_size=64)), r"not told of this SnapKV.*methods=\[method\]"),
        (lambda: whole.compress("snapkv"), "not a method"),
        (lambda: small.compress(EVICTING), "cannot compress a second time.*uncompressed context"),
        (lambda: streaming.compress(EVICTING), "only the same StreamingLLM"),
        (lambda: small.extend(tiny.prompt(57)), "pass the model's context of 256.*Ask for fewer"),
        (lambda: small.generate(57), "pass the model's context of 256"),
        (lambda: small.log_probs([tiny.VOCAB]), "outside the model's"),
        (lambda: small.extend([0.5]), "whole numbers"),
        (lambda: small.generate(temperature=0.5), "sampling=kvc.Sampling"),
        (lambda: small.generate(sampling=0.5), "such as kvc.Sampling"),
        (lambda: small.generate(stop_token_ids="\n"), "For text, use stop_when"),
        (lambda: llm.stream([[1, 2]]), "Wrap a prompt's ids"),
        (lambda: pickle.dumps(small), "Save its token_ids"),
        (lambda: llm.prefill([]), "empty"),
        (lambda: llm.prefill(tiny.prompt(257)), "passes the model's context"),
        (lambda: llm.prefill(tiny.prompt(200)), "Open contexts hold 256 of the pool's 384.*Close some"),
        (lambda: llm.generate([tiny.prompt(200)], None, 2), "Open contexts hold"),
        (lambda: small.generate(3, stop_when=lambda _: llm.step()), "has called the engine that runs it"),
    ]:
        with pytest.raises(kvc.KVCError, match=remedy):
            misuse()
        assert small.generate(5).token_ids == expected
        tiny.assert_each_block_has_one_owner(llm)
    llm.close()
    with pytest.raises(kvc.KVCError, match="LLM is closed"):
        small.generate()


def test_ctrl_c_at_any_point_loses_nothing(tiny_model):
    class Interrupting(TorchDispatchMode):
        left = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.left -= 1
            if self.left == 0:
                raise KeyboardInterrupt
            return function(*args, **kwargs or {})

    llm, method = (
        tiny.engine(tiny_model(), cache_tokens=1024),
        kvc.KVCLookahead(cache_size=32, draft_tokens=2, compress_every=2),
    )
    whole = llm.prefill(tiny.prompt(70), [method])
    asked = whole.compress(method).extend([1, 2])
    expected = [asked.generate(6).token_ids, whole.compress(method).generate(3).token_ids]
    interruptions = 0
    for point in range(1, 2400, 97):
        beside, interrupting = asked.start_generate(6), Interrupting()
        interrupting.left = point
        try:
            with interrupting:
                whole.compress(method).generate(3)
        except KeyboardInterrupt:
            interruptions += 1
        assert [beside.wait().token_ids, whole.compress(method).generate(3).token_ids] == expected
        tiny.assert_each_block_has_one_owner(llm)
    del whole, asked, beside
    gc.collect()
    assert llm.used_bytes == 0 and interruptions > 15


def test_hooks_that_ctrl_c_leaves_on_a_model_are_removed(tiny_model, monkeypatch):
    llm = tiny.engine(tiny_model("gemma2"))
    whole = llm.prefill(tiny.prompt(30))
    expected = whole.generate(4).token_ids

    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(torch.utils.hooks.RemovableHandle, "remove", interrupt)
        whole.generate(4)
    assert whole.generate(4).token_ids == expected


def test_a_rebuild_may_drop_an_open_context(tiny_model):
    llm = tiny.engine(tiny_model(), cache_tokens=512)
    with llm.prefill(tiny.prompt(440), [EVICTING]) as whole:
        small = whole.compress(EVICTING)
    other = llm.prefill(tiny.prompt(200))
    expected = [context.generate(3).token_ids for context in (small, other)]
    tiny.drop(llm, small)
    assert [context.generate(3).token_ids for context in (small, other)] == expected


def test_outputs_can_pile_up_and_be_saved(tiny_model):
    llm = tiny.engine(tiny_model(), cache_tokens=160)
    whole = llm.prefill(tiny.prompt(60))
    outputs = [whole.extend([n]).generate(20, ignore_eos=True) for n in range(8)]
    longer = whole.extend([0]).generate(23, ignore_eos=True).token_ids
    assert outputs[0].token_ids + outputs[0].context.generate(3, ignore_eos=True).token_ids == longer
    assert pickle.loads(pickle.dumps(outputs[0])).token_ids == longer[:20]


@dataclass(frozen=True, kw_only=True)
class Faulty(kvc.Method):
    def score_layer(self, layer):
        raise ZeroDivisionError("its own")


def test_nothing_is_kept_alive_by_an_error_a_rule_or_a_paused_prefill(tiny_model):
    llm, method = tiny.engine(tiny_model(), cache_tokens=1024), Faulty(cache_size=16)

    class Talk:
        def __init__(self):
            self.context = llm.prefill(tiny.prompt(40)).generate(3, stop_when=self.stops).context

        def stops(self, tokens):
            return False

    def fail():
        whole = llm.prefill(tiny.prompt(600), [method])
        with pytest.raises(ZeroDivisionError, match="its own"):
            whole.compress(method)

    Talk(), fail(), fail()
    gc.collect()
    assert llm.used_bytes == 0
    paused, pool = llm.start_prefill(tiny.prompt(1000)), weakref.ref(llm.pool)
    assert llm.step() and not paused.done
    paused = llm = None
    gc.collect()
    assert pool() is None


def test_those_that_outlast_a_preemption_feed_more_tokens_a_step_and_still_fit(tiny_model):
    """Three feed 85 tokens each, for which the pool has no room. Two feed 128 each, for which it has none either."""
    llm = tiny.engine(tiny_model(), cache_tokens=256, preempt=True)
    contexts, tokens = [llm.prefill(tiny.prompt(16, seed)) for seed in range(3)], tiny.prompt(200)
    expected = [context.log_probs(tokens) for context in contexts]
    scorings = [context.start_log_probs(tokens) for context in contexts]
    del contexts
    torch.testing.assert_close([scoring.wait() for scoring in scorings], expected, atol=1e-4, rtol=0)
    assert llm.counters.preemptions >= 2 and llm.used_bytes == 0
