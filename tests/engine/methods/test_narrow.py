import dataclasses

import pytest
import torch

import kvc
import kvc_baselines as baselines
from kvc.kernels.narrow import NarrowForm

import narrow_cases
import tiny
from cached_oracle import Cached

NARROW = {"key_bits": 8, "value_bits": 4}


@pytest.mark.parametrize("backend", ["torch", "cpu"])
@pytest.mark.parametrize("head_dim", [64, 80, 96, 128, 256])
def test_each_pair_of_widths_equals_the_oracle(backend, head_dim, tiny_model):
    for pair in narrow_cases.PAIRS:
        narrow_cases.check_pair(
            tiny_model(head_dim=head_dim, num_hidden_layers=2, initializer_range=0.1), backend, *pair, 3
        )


@pytest.mark.parametrize("backend", ["torch", "cpu"])
def test_a_trigger_narrows_the_survivors_once(backend, tiny_model):
    narrow_cases.check_triggers(tiny_model(), backend)


def test_narrow_entries_gain_scores_and_are_evicted_by_them(tiny_model):
    """With 8 bits and a fixed count of entries, the choices are those of the wide cell."""
    seen = {None: [], 8: []}

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Counted(kvc.KVCompress):
        def allocate(self, ranking, cache_size):
            return ranking.by_layer([60] * ranking.layers)

        def rescore(self, held):
            seen[self.key_bits].append((held.positions, held.scores))
            return held.scores

    cells = [Counted(cache_size=32, compress_every=4, key_bits=bits) for bits in seen]
    tiny.answers(
        kvc.LLM(tiny_model(initializer_range=0.1)),
        [kvc.Request(tiny.prompt(90), cells, 1, question_ids=tiny.prompt(13))],
    )
    assert len(seen[8]) == 3 and seen[8][0][0].shape[2] == 64
    torch.testing.assert_close(seen[8][0], seen[None][0], atol=0.01, rtol=0.05)
    assert (seen[8][2][0] == seen[None][2][0]).float().mean() > 0.9


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_constants_and_outliers_stay_finite(dtype):
    x = torch.randn(6, 64, generator=torch.Generator().manual_seed(0))
    x[0], x[1], x[2, 5] = 0, -3.5, torch.finfo(dtype).max / (1 if dtype == torch.float16 else 1e8)
    for keys in (x.to(dtype), x[1:2].to(dtype)):
        form = NarrowForm(4, 4, 64)
        scaling = form.scaling_of(keys, torch.ones(len(keys)))
        restored = form.decode(form.encode(keys, keys, scaling), scaling)
        assert all(part.isfinite().all() for part in restored)
        assert ((restored[1] - keys).abs().amax(1) <= keys.float().abs().amax(1) / 14).all()


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_the_pool_shows_the_saving(dtype, tiny_model):
    llm, used = kvc.LLM(tiny_model(head_dim=64), dtype, say=lambda *_: None), []
    for cell in (None, kvc.KVCompress(compression_rate=1, **NARROW), kvc.KVCompress(cache_size=128, **NARROW)):
        request = kvc.Request(tiny.prompt(600), [cell], 3, shows_kept=True)
        run = tiny.answering(llm, [request])
        run.advance()
        held = llm.pool.used * llm.shape.block_bytes(2)
        [output] = [result for _ in range(2) for result in run.advance()]
        assert output.kv_bytes == held < output.peak_kv_bytes + 1 and llm.pool.used == 0
        used.append((held // llm.shape.blocks(1) // 4096, output.kept.sum(-1).float().mean()))
    assert used == [(38, 600), (16, 600), (8, pytest.approx(300, abs=1))]  # 38 entries of 104 bytes a block


def test_narrow_and_wide_cells_share_a_prefill_and_do_not_depend_on_the_pool(tiny_model):
    makers = kvc.KVCCompact, baselines.SnapKV, baselines.KVzip, baselines.AdaPyramidKV
    cells = [None, kvc.KVCompress(cache_size=32), *(make(cache_size=48, **NARROW) for make in makers)]
    cells += [
        kvc.KVCCompact(cache_size=32, compress_every=5),
        baselines.RKV(cache_size=16, compress_every=4, key_bits=4),
    ]
    requests = [kvc.Request(tiny.prompt(200, seed), cells, 12, fidelity=True) for seed in range(2)]
    roomy, tight = (kvc.LLM(tiny_model(), cache_tokens=tokens) for tokens in (8192, 448))
    found = [
        [(o.token_ids, o.kv_bytes) for outputs in tiny.answers(llm, requests) for o in outputs]
        for llm in (roomy, tight)
    ]
    assert (
        found[0] == found[1] and roomy.counters.prefills == 2 and roomy.counters.max_batch >= 8 and tight.pool.used == 0
    )


def test_a_method_rewrites_what_it_keeps(tiny_model):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Merging(baselines.KVzip):
        def rewrite(self, kept, prompt):
            means = torch.stack([prompt.values(layer).mean(0) for layer in range(3)[kept.layers]])
            return kept.keys / 2, kept.values + means[:, :, None] * (kept.positions[..., None] % 2)

    request = kvc.Request(tiny.prompt(80), [Merging(cache_size=30)], 6, shows_kept=True)
    (output, logits), dense = (
        tiny.answer_with_logits(kvc.LLM(tiny_model()), request),
        Cached(tiny_model(), tiny.prompt(80)),
    )
    dense.keep(output.kept)
    for layer, values in dense.values.items():
        dense.keys[layer] /= 2
        values[:, 1::2] += values.mean(1, keepdim=True)
    torch.testing.assert_close(logits, dense.generate(6), atol=2e-4, rtol=1e-3)


def test_the_refit_brings_the_output_nearer(tiny_model):
    cells = [kvc.KVCCompact(cache_size=32, ridge=ridge, key_bits=None, value_bits=None) for ridge in (None, 0.01)]
    request = kvc.Request(tiny.prompt(200), cells, 2, fidelity=True)
    plain, refitted = tiny.answers(kvc.LLM(tiny_model()), [request])[0]
    assert refitted.kl < 0.7 * plain.kl  # the first step's queries are the draft's first
