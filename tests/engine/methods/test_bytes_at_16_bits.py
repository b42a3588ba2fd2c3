"""A float32 run's narrow cells against a run in bfloat16."""

from dataclasses import dataclass

import pytest
import torch

import kvc
import kvc_baselines as baselines

import tiny

NARROW = {"key_bits": 8, "value_bits": 4}
BLOCK_BYTES, PER_BLOCK, HEADER = 4096, 38, 4  # at a head size of 64


def scattered(positions):
    """Scores that no precision changes, and that favour some heads."""
    heads = torch.arange(positions[..., 0].numel()).view(*positions.shape[:2], 1)
    return ((positions * 7919 + heads * 104729) % 997 * (1 + heads)).float()


def with_fixed_scores(base):
    @dataclass(frozen=True, kw_only=True)
    class Fixed(base):
        def score(self, prompt):
            heads = prompt.shape.cache_heads(self.layout)
            return scattered(torch.arange(prompt.length).expand(prompt.shape.layers, heads, -1))

        def rescore(self, held):
            return scattered(held.positions)

    return Fixed


@pytest.fixture(scope="module")
def runs(tiny_model):
    blocks, adaptive, competing = map(with_fixed_scores, (kvc.KVCompress, baselines.AdaSnapKV, baselines.KVzip))
    cells = [blocks(cache_size=size, compress_every=every, **NARROW) for size in (16, 48, 64) for every in (0, 5)]
    cells += [adaptive(cache_size=48, whole_blocks=whole, **NARROW) for whole in (False, True)]
    cells += [competing(cache_size=32, **NARROW), baselines.KeyDiff(cache_size=16, **NARROW)]
    cells += [baselines.StreamingLLM(cache_size=16, compress_every=3, **NARROW), blocks(evicted_share=0, **NARROW)]
    request, folder = kvc.Request(tiny.prompt(250), cells, 18, shows_kept=True), tiny_model(head_dim=64)
    return [
        tiny.answers(kvc.LLM(folder, dtype, say=lambda *_: None), [request])[0] for dtype in ("float32", "bfloat16")
    ]


def test_a_float32_run_has_the_entries_and_the_bytes_of_a_16_bit_one(runs):
    for wide, half in zip(*runs, strict=True):
        assert torch.equal(wide.kept.sum(-1), half.kept.sum(-1)), wide.cell
        assert wide.at_16_bits == half.at_16_bits == (half.kv_bytes, half.peak_kv_bytes), wide.cell
    assert runs[0][0].kept.sum() == 6 * (PER_BLOCK - HEADER)


def test_kv_bytes_stays_the_blocks_that_are_held(runs):
    for output in runs[0]:
        blocks = ((output.kept.sum(-1) + HEADER) / (2 * PER_BLOCK)).ceil().sum()
        assert output.kv_bytes == blocks * 2 * BLOCK_BYTES
