"""Operations, closes and aborts in any order, in tight pools, against the dense oracle.

KVC_EXAMPLES sets the number of runs for each kind of cache.
"""

import copy
import dataclasses
import os

import pytest
import torch
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import kvc
import kvc_baselines as baselines

import oracle
import tiny
from codec_cases import RESIDUAL, blur
from narrow_cases import Rounded

SINKS_AND_LATEST = baselines.StreamingLLM(cache_size=20)
METHODS = {
    "evicted": kvc.KVCompress(cache_size=32),
    "narrow": dataclasses.replace(SINKS_AND_LATEST, cache_size=16, key_bits=8, value_bits=8),
    "recut": dataclasses.replace(SINKS_AND_LATEST, compress_every=6),
    "continual": kvc.KVCompress(cache_size=32, compress_every=5),
    "codec": RESIDUAL,
}
SETTINGS = settings(
    max_examples=int(os.environ.get("KVC_EXAMPLES", 8)),
    stateful_step_count=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
tokens = st.builds(tiny.prompt, st.sampled_from([1, 2, 7, 16, 23]), st.integers(0, 9))
index = st.integers(0, 99)


class Twin:
    """The dense oracle's side of a context."""

    def __init__(self, dense, prompt):
        self.dense, self.kind, self.scores, self.fed = copy.copy(dense), None, None, 0
        self.dense.length = 0
        self._own_state()
        self.dense.feed(*prompt)

    def child(self):
        twin = copy.copy(self)
        twin.dense, twin.scores = copy.copy(self.dense), copy.deepcopy(self.scores)
        twin._own_state()
        return twin

    def compress(self, kind):
        dense, self.kind = self.dense, kind
        if kind == "codec":
            self.encoded = 0, 0
            return self._encode()
        if kind in ("evicted", "continual"):
            self.scores = oracle.kvc_scores([dense.attention[layer] for layer in dense.full], 2)
        self._cut()
        if kind == "narrow":
            sliding = {layer: dense.kept.pop(layer) for layer in list(dense.kept) if layer not in dense.full}
            dense.keys, dense.values = ({k: x.clone() for k, x in held.items()} for held in (dense.keys, dense.values))
            dense.scalings, dense.rounded_to = {}, 0
            dense.narrow(8, 8)
            dense.kept |= sliding
        return self

    def feed(self, token):
        """The token's log-probability, and how far the likeliest is ahead of it."""
        before = self.dense.logits.log_softmax(-1)
        self.dense.feed(token)
        self.fed += 1
        if self.kind == "continual":
            for layer, heads in zip(self.dense.full, self.scores, strict=True):
                for scores, group in zip(heads, self.dense.attention[layer][:, -1].square().chunk(2), strict=True):
                    for position, gain in enumerate(group.sum(0).tolist()):
                        scores[position] = scores.get(position, 0.0) + gain
        if self.kind == "codec":
            self._encode()
        if self.kind in ("recut", "continual") and self.fed % METHODS[self.kind].compress_every == 0:
            self._cut()
        return float(before[token]), float(before.max() - before[token])

    def _encode(self):
        dense = self.dense
        ends = dense.length // RESIDUAL.keys_at_once * RESIDUAL.keys_at_once, dense.length - RESIDUAL.wide_values
        for layer in dense.full:
            for held, first, end in zip((dense.keys, dense.values), self.encoded, ends, strict=True):
                held[layer] = held[layer].clone()
                blur(held[layer][:, first:end], layer)
        self.encoded = ends
        return self

    def _cut(self):
        dense, size = self.dense, METHODS[self.kind].entries(0, 16)
        kept = [[set(head.nonzero()[:, 0].tolist()) for head in dense.kept[layer]] for layer in dense.full]
        if self.scores:
            oracle.evict_blocks(kept, self.scores, size, dense.length - 8)
        else:
            kept = [[{*range(4), *sorted(head)[4 - size :]} for head in heads] for heads in kept]
        dense.keep(torch.tensor([[[j in head for j in range(dense.length)] for head in heads] for heads in kept]))

    def _own_state(self):
        for name in ("keys", "values", "queries", "kept", "attention"):
            setattr(self.dense, name, dict(getattr(self.dense, name)))


class Engine(RuleBasedStateMachine):
    def __init__(self, llms, dense, kinds, totals):
        super().__init__()
        self.llms, self.dense, self.kinds, self.totals = llms, dense, kinds, totals
        self.open, self.pending, self.llm = [], [], None

    @initialize(preempt=st.booleans(), pool=st.sampled_from([176, 256]), seed=index)
    def begin(self, preempt, pool, seed):
        self.llm = self.llms[preempt]
        self.llm.cache_tokens = pool
        self.prefill(70, seed)
        self.llm.pool.keys.fill_(torch.nan), self.llm.pool.values.fill_(torch.nan)

    @rule(length=st.sampled_from([9, 48, 70]), seed=index)
    def prefill(self, length, seed):
        prompt = tiny.prompt(length, seed)
        self.open.append((self.llm.start_prefill(prompt, METHODS.values()), Twin(self.dense, prompt)))

    @rule(which=index, kind=index)
    def compress(self, which, kind):
        if self.kinds and (wholes := [pair for pair in self.open if not (pair[1].kind or pair[1].fed)]):
            (context, twin), kind = wholes[which % len(wholes)], self.kinds[kind % len(self.kinds)]
            self.open.append((context.start_compress(METHODS[kind]), twin.child().compress(kind)))

    @precondition(lambda self: self.open)
    @rule(which=index, more=tokens)
    def extend(self, which, more):
        context, twin = self._pick(which)
        if context.length < 110:
            [*map(twin.feed, more)]
            self.open.append((context.start_extend(more), twin))

    @precondition(lambda self: self.open)
    @rule(which=index, more=tokens)
    def log_probs(self, which, more):
        context, twin = self._pick(which)
        self.pending.append((context.start_log_probs(more), twin, more))

    @precondition(lambda self: self.open)
    @rule(which=index, count=st.sampled_from([1, 4, 20]))
    def generate(self, which, count):
        context, twin = self._pick(which)
        if context.length < 110:
            self.pending.append((context.start_generate(count, ignore_eos=True), twin, None))

    @rule(count=st.integers(1, 6))
    def step(self, count):
        for _ in range(count):
            self.llm.step()

    @precondition(lambda self: self.open)
    @rule(which=index)
    def close(self, which):
        self.open.pop(-1 - which % len(self.open))[0].close()

    @precondition(lambda self: self.pending)
    @rule(which=index)
    def abort(self, which):
        self.pending.pop(which % len(self.pending))[0].abort()

    @precondition(lambda self: self.pending)
    @rule()
    def collect(self):
        pending, twin, scored = self.pending.pop(0)
        if (result := self._unless_full(pending.wait)) is None:
            return
        tolerance = 0.05 if twin.kind == "narrow" else 5e-4  # a number at the edge of two codes may fall either way
        expected = [twin.feed(token) for token in scored or result.token_ids]
        if scored:
            assert result.tolist() == pytest.approx([log_prob for log_prob, _ in expected], abs=tolerance)
        else:
            assert max(lead for _, lead in expected) <= tolerance
            self.open.append((result.context, twin))
        self.totals["checked"] += 1

    @precondition(lambda self: self.open)
    @rule(which=index)
    def drop_and_rebuild(self, which):
        context, _ = self._pick(which)
        if (before := self._unless_full(lambda: context.log_probs([1, 2, 3]))) is not None:
            size = context.kv_bytes
            tiny.drop(self.llm, context)
            if (after := self._unless_full(lambda: context.log_probs([1, 2, 3]))) is not None:
                assert torch.equal(before, after) and context.kv_bytes == size
                self.totals["rebuilt"] += 1

    @invariant()
    def each_block_has_one_owner(self):
        if self.llm:
            tiny.assert_each_block_has_one_owner(self.llm)

    def teardown(self):
        try:
            while self.pending:
                self.collect()
        finally:
            self.open, self.pending = [context.close() for context, _ in self.open], []
        if self.llm:
            assert self.llm.used_bytes == 0 and not self.llm.step()
            assert sorted(self.llm.pool.free_blocks().tolist()) == list(range(self.llm.pool.size))

    def _pick(self, which):
        context, twin = self.open[-1 - which % len(self.open)]
        return context, twin.child()

    def _unless_full(self, work):
        try:
            return work()
        except kvc.KVCError as error:
            assert not self.llm.policy.preempt and "Open contexts hold" in str(error)
            return None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "sizes", "kinds"),
    [
        ("llama", {}, ["evicted", "narrow"]),
        ("llama", {}, ["recut", "continual"]),
        ("qwen2", {"use_sliding_window": True, "sliding_window": 20, "max_window_layers": 2}, list(METHODS)),
        ("mistral", {"sliding_window": 20}, []),
    ],
    ids=["full and narrow", "continual", "mixed layers", "sliding"],
)
def test_any_order_gives_the_oracles_results(tiny_model, monkeypatch, family, sizes, kinds):
    monkeypatch.setattr("kvc.engine.prefill.TOKENS_PER_TURN", 30)
    folder, totals = tiny_model(family, **sizes), {"checked": 0, "rebuilt": 0}
    llms = [kvc.LLM(folder, device="cpu", preempt=on, max_sequences=3, say=lambda *_: None) for on in (False, True)]
    dense = Rounded(folder, [1])
    dense.full = dense.full if kinds else []
    run_state_machine_as_test(lambda: Engine(llms, dense, kinds, totals), settings=SETTINGS)
    assert min(totals.values()) > 0
