import pytest
import torch

import kvc
import kvc_baselines as baselines
from kvc.cache.pool import BlockPool
from kvc.kernels.check import compare_kernels
from kvc.kernels.cuda.backend import TritonKernels
from kvc.kernels.interface import PagedHeads

import continual_cases
import tiny

# The interpreter's bfloat16 dot products are wrong.
DTYPES = [torch.float16, torch.bfloat16 if torch.cuda.is_available() else torch.float32]


def failures(device, *case):
    return [result for result in compare_kernels(TritonKernels(), device, *case) if not result.passed]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("group", "head_dim"), [(1, 64), (3, 64), (4, 128), (8, 128)])
def test_kernels_match_the_oracle(device, dtype, group, head_dim):
    assert failures(device, dtype, group, head_dim, (1, 16, 83)) == []


@pytest.mark.parametrize("splits", [32, 2])
def test_long_heads_are_split(device, splits, monkeypatch):
    monkeypatch.setattr("kvc.kernels.cuda.backend.MAX_SPLITS", splits)
    assert failures(device, torch.float16, 2, 64, (257, 600)) == []


def test_offsets_pass_two_to_the_31(device):
    if device.type == "cuda" and torch.cuda.mem_get_info()[0] < 10 << 30:
        pytest.skip("needs 10 GiB free on the GPU")
    pool, kernels = (
        BlockPool(2**20 + 1, 128, torch.float16, device),
        TritonKernels(),
    )  # untouched pages cost a CPU nothing
    key, value = torch.randn(2, 1, 128, device=device).half()
    slot = torch.tensor([2**24], device=device)
    kernels.copy_rows(key, value, torch.tensor([0], device=device), pool, slot)
    table, lengths, readers = (torch.tensor(x, dtype=torch.int32, device=device) for x in ([2**20], [1], [[0, 1, 0]]))
    heads = PagedHeads(table, torch.tensor([0], device=device), lengths, readers, 1, 1, 0)
    assert torch.equal(pool.values[slot], value)
    assert torch.equal(kernels.paged_attention(key[None], pool, heads, 0.1)[0], value)


def test_the_whole_engine_gives_the_oracles_tokens_for_every_method(triton_model):
    makers = [*tiny.METHODS.values(), kvc.KVCLookahead, baselines.StreamingLLM, baselines.Random]
    requests = [
        kvc.Request(tiny.prompt(100), [None, *(make(cache_size=48) for make in makers)], 5),
        kvc.Request(tiny.prompt(70, 1), [kvc.KVCompress(cache_size=32)], 3, question_ids=[4, 5, 6], fidelity=True),
    ]
    found, expected = (
        [
            output
            for outputs in tiny.answers(kvc.LLM(triton_model, "float32", backend=backend), requests)
            for output in outputs
        ]
        for backend in ("triton", "torch")
    )
    assert [(o.token_ids, o.kv_bytes) for o in found] == [(o.token_ids, o.kv_bytes) for o in expected]
    assert found[-1].kl == pytest.approx(expected[-1].kl, abs=1e-4)
    assert len({tuple(output.token_ids) for output in found}) > 5


@pytest.mark.parametrize("trigger", continual_cases.TRIGGERS)
def test_continual_compression_matches_the_masked_model(triton_model, trigger):
    continual_cases.check_trigger(triton_model, "triton", trigger)
