"""The codec `tiered`: its numbers, its blocks, and what it offers a method."""

from dataclasses import dataclass, field

import numpy as np
import pytest
import tiered_cases
import torch
from tiered_cases import Drawn

import kvc
import kvc_baselines as baselines
from kvc.kernels.hadamard import rotation_matrix
from kvc.kernels.tiered import TieredForm, Widths

import tiny

TIERED, WIDENED = kvc.Tiered(), ((1, (8, 5, 7, 3)),)


@pytest.fixture(scope="module")
def llm(tiny_model):
    with kvc.LLM(tiny_model(), "float32") as opened:
        yield opened


def outputs(llm, cells, length=300):
    return tiny.answers(llm, [kvc.Request(tiny.prompt(length), cells, 3, shows_kept=True)])[0]


@pytest.mark.parametrize(("backend", "head_dim"), [("torch", 16), ("torch", 80), ("cpu", 64), ("cpu", 24)])
def test_it_equals_a_dense_oracle(tiny_model, backend, head_dim):
    output = tiered_cases.check(tiny_model(head_dim=head_dim), backend, Drawn(cache_size=32, widths=WIDENED))
    assert not output.kept.all() and not output.counted


def test_alone_it_keeps_all_and_the_first_and_the_latest_are_fine(tiny_model):
    scores = (torch.arange(100) + 100 * (torch.arange(100) < 4)).expand(3, 2, -1)
    assert tiered_cases.check(tiny_model(), "cpu", TIERED, length=100, scores=scores).kept.all()


def test_a_method_may_give_the_queries_size(tiny_model):
    rms = torch.linspace(0.2, 3, 16)

    @dataclass(frozen=True, kw_only=True)
    class Tuned(Drawn):
        def tune_tiers(self, prompt):
            return kvc.TierTuning(query_rms=rms.expand(3, 2, -1))

    tiered_cases.check(tiny_model(), "cpu", Tuned(compression_rate=1), length=90, query_rms=rms)


def test_a_refit_sees_the_keys_that_attention_will_read(llm):
    """Stored wide, those keys give the logits of the tiered cache, whose values lose next to nothing here."""
    seen, codec = {}, kvc.Tiered(value_bits=8, fine_value_bits=8)

    @dataclass(frozen=True, kw_only=True)
    class Refit(Drawn):
        replaces: bool = False

        def rewrite(self, kept, prompt):
            layers = range(3)[kept.layers]
            if self.codec:
                seen.update(zip(layers, kept.rounded_keys, strict=True))
            return torch.stack([seen[layer] for layer in layers]) if self.replaces else kept.keys, -kept.values

    def logits(**settings):
        request = kvc.Request(tiny.prompt(60), [Refit(compression_rate=1, **settings)], 2)
        return tiny.answer_with_logits(llm, request)[1][1]

    ours, same, unrounded = logits(codec=codec), logits(codec=None, replaces=True), logits(codec=None)
    assert (ours - same).abs().mean() < 0.1 * (ours - unrounded).abs().mean()


@pytest.mark.parametrize("length", [40, 300])
def test_every_ranking_method_stays_within_its_bytes(llm, length):
    makers = [*tiny.METHODS.values(), *tiny.TODAYS, Drawn]
    cells = [make(cache_size=32, codec=TIERED) for make in makers if not make(cache_size=32).triggers()]
    for output in outputs(llm, cells, length):
        heads = output.kept[..., 0].numel()
        assert output.at_16_bits[0] <= 2 * heads * llm.shape.block_bytes(2) and not output.counted
        assert output.kept.sum() >= min(length, 95) * heads, cells[output.cell]
    assert len(cells) > 10


def test_widened_layers_are_paid_for_and_precision_changes_no_count(llm, tiny_model):
    cells = [Drawn(cache_size=48), Drawn(cache_size=48, widths=WIDENED)]
    (plain, widened), halves = outputs(llm, cells), outputs(kvc.LLM(tiny_model(), "bfloat16"), cells)
    assert widened.kept.sum() < plain.kept.sum()
    for ours, half in zip((plain, widened), halves, strict=True):
        assert torch.equal(ours.kept, half.kept)
        assert ours.at_16_bits[0] == half.kv_bytes == llm.shape.blocks(48) * llm.shape.block_bytes(2)


def test_contexts_share_it_and_rebuild_it(llm):
    method, prompt, question = Drawn(cache_size=48), tiny.prompt(300), tiny.prompt(20, 1)
    [[expected]] = tiny.answers(llm, [kvc.Request(prompt, [method], 4, question_ids=question)])
    with llm.prefill(prompt, methods=[Drawn(cache_size=48, codec=None)]) as whole:
        small = whole.compress(method)
    assert llm.used_bytes == small.kv_bytes == expected.kv_bytes
    first, second = small.extend(question), small.extend(question)
    assert llm.used_bytes == first.kv_bytes + second.kv_bytes - small.kv_bytes
    tiny.assert_each_block_has_one_owner(llm)
    tiny.drop(llm, second), tiny.drop(llm, small)
    assert [c.generate(4, ignore_eos=True).token_ids for c in (first, second)] == [expected.token_ids] * 2
    with pytest.raises(kvc.KVCError, match="under Tiered already"):
        small.compress(method)
    for context in (first, second, small):
        context.close()


@pytest.mark.parametrize("dim", [16, 18, 64, 80, 96])
def test_records_never_overlap_or_cross_a_page(dim):
    random, page = np.random.default_rng(dim), 8 * dim
    assert np.allclose(rotation_matrix(dim) @ rotation_matrix(dim).T, np.eye(dim), atol=1e-5)
    for _ in range(40):
        widths, pages = Widths(*random.integers(2, 9, 4).tolist()), int(random.integers(1, 7))
        form, fine = TieredForm(widths, 0.2, dim), np.array([random.integers(0, 25 * pages)])
        count = form.fitting(widths, fine, pages)
        fine, entries = np.minimum(fine, count), torch.arange(count.item())
        starts = form.offsets(widths, torch.tensor(fine), entries)
        ends = starts + torch.where(entries < fine.item(), *(form.record_words(*tier) for tier in widths.tiers))
        assert starts[0] >= 3 * dim // 2 and (starts[1:] >= ends[:-1]).all() and ends[-1] <= pages * page
        assert torch.equal(starts // page, (ends - 1) // page)
        assert form.pages(widths, fine, count) == pages <= 2 * form.blocks(count)


def test_encode_and_decode_work_without_the_engine():
    keys, values = torch.randn(2, 3, 50, 24, generator=torch.Generator().manual_seed(0))
    for given, found in zip((keys, values), TIERED.decode(TIERED.encode(keys, values, 0), 0), strict=True):
        errors = (found - given).square().mean((0, 2))
        assert errors[40:].max() < errors[:40].min() and errors.max() < 0.3
    errors = [
        (TIERED.rounded_keys(keys + 100, torch.ones(3, 24), bits) - 100 - keys).square().mean() for bits in (3, 6)
    ]
    assert 20 * errors[1] < errors[0] < 0.06


def test_what_it_cannot_do_is_refused(llm):
    @dataclass(frozen=True, kw_only=True)
    class Tuned(Drawn):
        tuning: dict = field(default_factory=dict)

        def tune_tiers(self, prompt):
            return kvc.TierTuning(**self.tuning)

    def tuned(**tuning):
        return lambda: llm.generate([tiny.prompt(50)], Tuned(cache_size=16, tuning=tuning), 1)

    for make, message in [
        (lambda: kvc.KVCompress(cache_size=32, compress_every=1, codec=TIERED), "compresses while it decodes"),
        (lambda: kvc.KVCompress(cache_size=32, compress_on_pressure=True, codec=TIERED), "compress_on_pressure=false"),
        (lambda: kvc.KVCReplay(cache_size=32, key_bits=8), "either codec or both bits to null"),
        (lambda: baselines.Quest(cache_size=32, codec=TIERED), "picks blocks to read"),
        (lambda: kvc.Tiered(key_bits=1), "from 2 to 8"),
        (lambda: kvc.Tiered(fine_share=2), "from 0 to 1"),
        (lambda: TIERED.narrow_form(10, 2), "head size of 16"),
        (tuned(widths={3: (8, 8, 8, 8)}), "layers are 0 to 2"),
        (tuned(widths={0: (9, 8, 8, 8)}), "from 2 to 8"),
        (tuned(query_rms=torch.full((3, 2, 16), torch.nan)), "must be finite"),
    ]:
        with pytest.raises(kvc.KVCError, match=message):
            make()
