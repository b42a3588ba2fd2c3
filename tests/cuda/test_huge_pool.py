"""Addresses in a large card's pool pass 32 bits."""

import pytest
import torch

import kvc
from kvc.cache.pool import BlockPool

import tiny

BLOCKS = 2**21 + 2**12  # of 16 entries of 64: the last ones begin past element 2**31 of the keys, and of the values


def test_the_last_blocks_of_a_huge_pool_give_the_tokens_of_a_small_one(triton_model, device, monkeypatch):
    if device.type == "cuda" and torch.cuda.mem_get_info()[0] < 20 << 30:
        pytest.skip("needs 20 GiB free on the GPU")
    methods = [None, kvc.KVCompress(cache_size=32, compress_every=1), kvc.KVCompress(cache_size=32, key_bits=4)]
    methods.append(kvc.KVCompress(cache_size=16, codec=kvc.Tiered()))

    def tokens(cache_tokens):
        with kvc.LLM(triton_model, "float16", backend="triton", cache_tokens=cache_tokens, eager=True) as llm:
            [outputs] = tiny.answers(llm, [kvc.Request(tiny.prompt(70), methods, 4)])
            return [output.token_ids for output in outputs]

    expected, handed_out, allocate = tokens(1024), [], BlockPool.allocate

    def from_the_end(pool, count):
        if not handed_out:
            pool.free_blocks().copy_(pool.free_blocks().flip(0))
        handed_out.extend((blocks := allocate(pool, count)).tolist())
        return blocks

    monkeypatch.setattr(BlockPool, "allocate", from_the_end)
    assert tokens(BLOCKS // 4 * kvc.BLOCK_SIZE) == expected  # untouched pages cost a CPU nothing
    assert min(handed_out) * kvc.BLOCK_SIZE * 64 > 2**31
