"""The C++ kernels on every instruction set that this CPU has, and the PyTorch oracle against dense attention."""

import logging

import pytest
import torch

import kvc
from kvc.kernels.check import compare_kernels, verify_kernels
from kvc.kernels.cpu.backend import CpuKernels
from kvc.kernels.cpu.library import INSTRUCTION_SETS, load_library, runnable_instruction_sets
from kvc.kernels.heads import ShortTables
from kvc.kernels.reference import ReferenceKernels
from kvc.llm import _warn_once

import tiny

CPU = torch.device("cpu")
STATISTICS = [kvc.AttentionSum(1), kvc.AttentionSum(2, 8), kvc.AttentionSum(2, None, 10), kvc.AttentionSum(1, 50, 3)]


@pytest.fixture(params=INSTRUCTION_SETS)
def kernels(request):
    available = runnable_instruction_sets()
    assert available, "the C++ kernels were not built"
    if request.param not in available:
        pytest.skip(f"this CPU lacks {request.param}")
    return CpuKernels(load_library(request.param))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("group", "head_dim"), [(1, 64), (3, 64), (4, 128), (8, 10), (7, 80), (2, 96), (2, 256)])
def test_kernels_match_the_oracle(kernels, dtype, group, head_dim):
    results = list(compare_kernels(kernels, CPU, dtype, group, head_dim, (1, 15, 16, 17, 250)))
    assert [result for result in results if not result.passed] == []


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_products_row_does_not_depend_on_its_batch(kernels, dtype, monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: False)
    torch.manual_seed(0)
    x, weight = torch.randn(401, 202).to(dtype), torch.randn(101, 202).to(dtype)
    linear = kernels.linear([weight], [None])
    whole = linear(x)
    torch.testing.assert_close(
        whole, (x.double() @ weight.double().T).to(dtype), atol=1e-4, rtol=8e-3 if dtype == torch.bfloat16 else 1e-5
    )
    for rows in range(1, 19):
        assert torch.equal(linear(x[-rows:]), whole[-rows:])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("count", "head_dim"), [(1, 128), (3, 64), (6, 10), (4, 96)])
def test_block_dots_equal_dense_products(kernels, dtype, count, head_dim):
    torch.manual_seed(0)
    rows, vectors = torch.randn(9 * 16 + 1, head_dim).to(dtype), torch.randn(2, count, head_dim)
    table = torch.tensor([[8, 0, 3], [5, 5, 1]], dtype=torch.int32)
    slots = (16 * table[..., None] + torch.arange(16)).flatten(1)
    expected = (vectors.double() @ rows[slots].double().mT).float()
    for back_end in (kernels, ReferenceKernels()):
        torch.testing.assert_close(back_end.block_dots(vectors, rows, table), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("most", [1, 4, 9])
def test_the_best_blocks_are_picked_and_the_later_of_equal_ones(kernels, most):
    torch.manual_seed(0)
    scores = torch.tensor([-torch.inf, -2, -1, -0.0, 0, 1, torch.inf])[torch.randint(7, (4, 12))]
    own, starts = torch.tensor([12, 0, 3, 10]), torch.tensor([0, 13, 14, 18])
    scores[2, 3] = torch.nan  # past that head's end
    expected = []
    for row, count, start in zip(scores.tolist(), own.tolist(), starts.tolist(), strict=True):
        best = sorted(sorted(range(count), key=lambda block: (row[block], block), reverse=True)[: most - 1])
        expected += [100 + start + block for block in best + [count] * (most - len(best))]
    for back_end in (kernels, ReferenceKernels()):
        table, has_nan = torch.arange(100, 129 + 4 * most, dtype=torch.int32), torch.tensor(False)
        back_end.pick_blocks(scores, ShortTables(table, starts, own, 29, most), has_nan)
        assert table[29:].tolist() == expected and not has_nan
        back_end.pick_blocks(scores.sqrt(), ShortTables(table, starts, own, 29, most), has_nan)
        assert has_nan


@pytest.mark.parametrize("length", [1, 16, 49, 300])
@pytest.mark.parametrize("make", [ReferenceKernels, CpuKernels])
def test_statistics_equal_dense_causal_attention(make, length):
    torch.manual_seed(length)
    query, key, value = 3 * torch.randn(length, 4, 32), torch.randn(length, 2, 32), torch.randn(length, 2, 32)
    logits = torch.einsum("ihd,jhd->hij", query.double(), key.double().repeat_interleave(2, 1)) * 0.2
    attention = logits.masked_fill(torch.ones(length, length).triu(1).bool(), -torch.inf).softmax(-1)
    expected = torch.stack([(attention**s.power).tril(-s.skip)[:, -(s.window or length) :].sum(1) for s in STATISTICS])
    mixed = torch.einsum("hij,jhd->ihd", attention, value.double().repeat_interleave(2, 1)).float()
    for last_only in (False, True):
        out, sums = make().prefill(query, key, value, 0.2, STATISTICS, last_only)
        torch.testing.assert_close(sums, expected.float(), rtol=1e-4, atol=1e-20)
        torch.testing.assert_close(out, mixed[-1:] if last_only else mixed, rtol=0, atol=2e-5)


def test_a_statistic_has_the_same_bits_whatever_else_is_asked(kernels):
    torch.manual_seed(0)
    query, key, threads = torch.randn(900, 3, 16), torch.randn(900, 1, 16), torch.get_num_threads()
    together = kernels.prefill(query, key, key, 0.3, STATISTICS, False)[1]
    torch.set_num_threads(3)
    try:
        alone = torch.cat([kernels.attention_sums(query, key, 0.3, [statistic]) for statistic in STATISTICS])
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(together, alone)


def test_the_whole_engine_agrees_on_each_forced_instruction_set(kernels, tiny_model, monkeypatch):
    monkeypatch.setenv("KVC_CPU_ISA", kernels.library.instruction_set)
    forced, plain = (kvc.LLM(tiny_model(), backend=backend, device="cpu") for backend in ("cpu", "torch"))
    assert forced.kernels.library is kernels.library
    request = kvc.Request(tiny.prompt(140), [None, *(make(cache_size=48) for make in tiny.METHODS.values())], 8)
    found, expected = ([output.token_ids for output in tiny.answers(llm, [request])[0]] for llm in (forced, plain))
    assert found == expected


def test_without_the_library_the_engine_says_so_once(tiny_model, monkeypatch, caplog):
    monkeypatch.setattr("kvc.kernels.cpu.library._open", lambda name: None)
    _warn_once.cache_clear()
    with caplog.at_level(logging.WARNING, "kvc"):
        assert [kvc.LLM(tiny_model(), device="cpu").kernels.name for _ in range(2)] == ["torch", "torch"]
    assert caplog.text.count("PyTorch back end") == 1


def test_the_check_before_a_run_stops_a_wrong_kernel():
    class OffByOneScale(ReferenceKernels):
        def paged_attention(self, query, pool, heads, scale, *rule):
            return super().paged_attention(query, pool, heads, scale * 1.1, *rule)

    shape = kvc.ModelShape(1, 8, 2, 64, 0, 48, 80, 0)
    verify_kernels(ReferenceKernels(), CPU, torch.bfloat16, shape)
    with pytest.raises(kvc.KVCError, match=r"paged attention is wrong.*engine\.backend=torch"):
        verify_kernels(OffByOneScale(), CPU, torch.bfloat16, shape)
