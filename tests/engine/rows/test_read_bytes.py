"""The bytes that a decoding step reads, of caches that are read whole."""

from statistics import fmean

import pytest

import kvc
import kvc_baselines as baselines

import tiny

BLOCKS_BYTES = 3 * 2 * 2048  # one block in each of 3 layers' 2 heads


def test_a_step_reads_every_block_of_its_cache(tiny_model):
    cells = [None, baselines.SnapKV(cache_size=48), baselines.SnapKV(cache_size=512, layout="repeated")]
    requests = [kvc.Request(tiny.prompt(100), cells, count, question_ids=[1, 2, 3]) for count in (30, 1)]
    long, short = tiny.answers(kvc.LLM(tiny_model(), "float32"), requests)
    for many, one, held, copies in zip(long, short, (103, 51, 103), (1, 4, 4), strict=True):
        blocks = fmean(-(-(held + step) // 16) for step in range(1, 30))
        assert many.read_bytes == pytest.approx(blocks * copies * BLOCKS_BYTES)
        assert many.read_bytes_16bit == many.read_bytes / 2
        assert one.read_bytes == -(-held // 16) * copies * BLOCKS_BYTES


def test_a_preempted_answer_counts_each_step_once(tiny_model):
    cells = [None, baselines.StreamingLLM(cache_size=32, key_bits=8)]
    requests = [kvc.Request(tiny.prompt(60, seed), cells, 50) for seed in range(3)]
    tight = kvc.LLM(tiny_model(), "float32", cache_tokens=192, preempt=True)
    found, expected = (tiny.answers(llm, requests) for llm in (tight, kvc.LLM(tiny_model(), "float32")))
    assert tight.counters.preemptions
    assert [[o.read_bytes for o in row] for row in found] == [[o.read_bytes for o in row] for row in expected]
