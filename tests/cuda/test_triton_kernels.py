import pytest
import tiered_cases
import torch

import kvc
import kvc_baselines as baselines
from kvc.cache.pool import BlockPool
from kvc.kernels.check import compare_kernels
from kvc.kernels.cuda.backend import TritonKernels
from kvc.kernels.heads import PagedHeads
from kvc.kernels.reference import ReferenceKernels

import continual_cases
import narrow_cases
import tiny

# The interpreter's bfloat16 dot products are wrong.
DTYPES = [torch.float16, torch.bfloat16 if torch.cuda.is_available() else torch.float32]


def failures(device, *case):
    return [result for result in compare_kernels(TritonKernels(), device, *case) if not result.passed]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("group", "head_dim"), [(1, 64), (3, 64), (4, 128), (8, 128), (1, 80), (3, 96), (2, 256)])
def test_kernels_match_the_oracle(device, dtype, group, head_dim):
    assert failures(device, dtype, group, head_dim, (1, 16, 83)) == []


@pytest.mark.parametrize("programs", [2048, 3])
def test_long_heads_are_split_among_the_programs(device, programs, monkeypatch):
    monkeypatch.setattr("kvc.kernels.cuda.backend.MOST_PROGRAMS", programs)
    assert failures(device, torch.float16, 2, 64, (257, 600)) == []


def test_a_work_list_holds_the_stretches_there_are(device):
    lengths = [[10240, 0, *[128] * 300, 257], [8192, 8193, *[1] * 300, 70000]]
    readers = torch.tensor([(0, 1, reader % 3) for reader in range(303)], dtype=torch.int32, device=device)
    on_device = torch.tensor(lengths, dtype=torch.int32, device=device)
    heads = PagedHeads(readers, on_device.long(), on_device, readers, 70000, 1, 0, max(map(sum, lengths)))
    stretches = [[20, 0, *[1] * 300, 2], [32, 17, *[1] * 300, 31]]
    for work in (TritonKernels().list_work(heads), ReferenceKernels().list_work(heads)):
        for layer, counts in enumerate(stretches):
            expected = [32 * reader + split for reader, count in enumerate(counts) for split in range(count)]
            assert work.items[layer, : work.total[layer]].tolist() == expected
            scored = [length * (reader % 3 > 0) for reader, length in enumerate(lengths[layer])]
            assert work.logit_starts[layer].tolist() == [sum(scored[:reader]) for reader in range(303)]
    assert heads.most_splits < 2 * max(map(sum, stretches))


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_fp8_number_is_widened_exactly_inside_the_product(device, dtype):
    codes = torch.tensor([code for code in range(256) if code % 128 != 127], dtype=torch.uint8, device=device)
    weight = torch.stack([codes.roll(shift) for shift in range(70)]).view(torch.float8_e4m3fn)
    scales = 2.0 ** -(torch.arange(70, device=device) % 3)
    found = TritonKernels().fp8_product(torch.eye(254, dtype=dtype, device=device), weight, scales)
    assert torch.equal(found.float(), weight.float().T * scales)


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
    makers = [
        *tiny.METHODS.values(),
        *tiny.TODAYS,
        kvc.KVCLookahead,
        kvc.KVCCompact,
        baselines.StreamingLLM,
        baselines.Random,
    ]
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


@pytest.mark.parametrize("head_dim", [64, 80, 96, 128, 256])
def test_narrow_entries_equal_the_oracle(head_dim, triton_model, tiny_model):
    folder = tiny_model(head_dim=head_dim, num_hidden_layers=1, num_attention_heads=4, initializer_range=0.1)
    for pair in narrow_cases.PAIRS:
        narrow_cases.check_pair(folder, "triton", *pair, 3)


def test_tiered_entries_equal_the_oracle(tiny_model):
    folder = tiny_model(head_dim=80, num_hidden_layers=2, num_attention_heads=4, initializer_range=0.1)
    tiered_cases.check(folder, "triton", tiered_cases.Drawn(cache_size=16, widths=((1, (8, 5, 7, 3)),)), 3, 90)


def test_a_trigger_narrows_the_survivors_once(triton_model):
    narrow_cases.check_triggers(triton_model, "triton")


@pytest.mark.parametrize(("family", "head_dim"), [("gemma2", 256), ("gpt_oss", 64), ("phi3", 96)])
def test_the_second_path_gives_the_same_tokens(family, head_dim, triton_model, tiny_model):
    folder = tiny_model(family, head_dim=head_dim, num_attention_heads=4, initializer_range=0.1)
    request = kvc.Request(tiny.prompt(48), [None, kvc.KVCompress(cache_size=16)], 6)
    found, expected = (
        tiny.answers(kvc.LLM(folder, "float32", backend=name), [request])[0] for name in ("triton", "torch")
    )
    assert [output.token_ids for output in found] == [output.token_ids for output in expected]
