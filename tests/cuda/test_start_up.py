"""What the engine chooses for a card, and what it plans, checked against stand-ins."""

import pytest
import torch
from torch.nn import functional
from torch.nn.attention import SDPBackend

import kvc
import kvc_baselines as baselines
from kvc import memory
from kvc.checkpoint.configuration import read_shape
from kvc.kernels import fused_attention, interface
from kvc.kernels.check import verify_kernels
from kvc.kernels.reference import ReferenceKernels

import tiny
from cards import CARDS, Watch, plug_in

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
FLASH, EFFICIENT = SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION


@pytest.mark.parametrize(
    ("card", "dtype", "head_dim", "allowed"),
    [
        ("H100", torch.bfloat16, 128, [FLASH]),
        ("B200", torch.float16, 256, [FLASH]),
        ("A100", torch.bfloat16, 512, [EFFICIENT]),
        ("H100", torch.float32, 128, [EFFICIENT]),
        ("T4", torch.float16, 64, [EFFICIENT]),
        ("T4", torch.float16, 100, []),
        ("T4", torch.bfloat16, 64, []),
    ],
)
def test_a_card_is_allowed_one_attention_kernel_that_it_can_run(card, dtype, head_dim, allowed, monkeypatch):
    plug_in(monkeypatch, CARDS[card])
    assert fused_attention.fused_backends(dtype, CUDA, head_dim) == allowed


def test_bfloat16_on_a_t4_takes_the_tiled_path(monkeypatch):
    plug_in(monkeypatch, CARDS["T4"])
    assert kvc.resolve_dtype("bfloat16", CUDA) == torch.bfloat16
    query, key, value = torch.randn(3, 150, 2, 64, generator=torch.Generator().manual_seed(0)).bfloat16()
    by_head = (x.transpose(0, 1).float() for x in (query, key, value))
    expected = functional.scaled_dot_product_attention(*by_head, is_causal=True).transpose(0, 1)
    on_the_card = fused_attention.fused_backends
    monkeypatch.setattr(interface, "fused_backends", lambda dtype, _, head_dim: on_the_card(dtype, CUDA, head_dim))
    monkeypatch.delattr(functional, "scaled_dot_product_attention")
    found, _ = ReferenceKernels().prefill(query, key, value, 0.125, (), False)
    torch.testing.assert_close(found.float(), expected, atol=0.02, rtol=0)


class RoundsLikeTf32(ReferenceKernels):
    """Its attention loses the bits that a card's products would, whenever torch allows that."""

    def paged_attention(self, query, *rest):
        if torch.backends.cuda.matmul.allow_tf32:
            query = (query.contiguous().view(torch.int32) & -(1 << 13)).view(torch.float32)
        return super().paged_attention(query, *rest)


@pytest.fixture
def tf32():
    torch.backends.cuda.matmul.allow_tf32 = True  # what TORCH_ALLOW_TF32_CUBLAS_OVERRIDE=1 does
    yield
    torch.backends.cuda.matmul.allow_tf32 = False


def test_tf32_is_off_in_the_check_and_in_a_run_and_on_again_after(tiny_model, tf32):
    llm = kvc.LLM(tiny_model(), "float32", "cpu", backend="torch")
    verify_kernels(RoundsLikeTf32(), CPU, torch.float32, llm.shape)
    seen, attend = [], llm.kernels.paged_attention
    llm.kernels.paged_attention = lambda *given: seen.append(torch.backends.cuda.matmul.allow_tf32) or attend(*given)
    llm.generate([tiny.prompt(20)], max_new_tokens=3)
    assert set(seen) == {False} and torch.backends.cuda.matmul.allow_tf32


def test_tf32_that_torch_cannot_turn_off_is_named(tf32, monkeypatch):
    monkeypatch.setattr("kvc.kernels.check.without_tf32", torch.no_grad)
    monkeypatch.setenv("NVIDIA_TF32_OVERRIDE", "1")
    with pytest.raises(kvc.KVCError, match="NVIDIA_TF32_OVERRIDE=1 rounds"):
        verify_kernels(RoundsLikeTf32(), CPU, torch.float32, read_shape(tiny.config()))


@pytest.mark.parametrize(
    ("family", "sizes"),
    [
        ("qwen3_moe", {"num_experts": 16, "num_experts_per_tok": 8, "moe_intermediate_size": 96}),
        ("qwen3_moe", {"num_experts": 16, "num_experts_per_tok": 8, "moe_intermediate_size": 16}),
        ("mixtral", {"num_experts_per_tok": 2, "intermediate_size": 896}),
        ("gpt_oss", {"num_local_experts": 8, "num_experts_per_tok": 4, "intermediate_size": 256}),
        ("ernie4_5_moe", {"moe_num_experts": 16, "moe_k": 6, "moe_intermediate_size": 96}),
    ],
)
def test_the_plan_holds_each_tokens_copies_for_its_experts(family, sizes):
    model, tokens = tiny.model(family, hidden_size=256, **sizes).bfloat16(), 400
    hidden = torch.randn(1, tokens, 256).bfloat16()
    with torch.inference_mode(), Watch() as watch:
        model.model.layers[-1].mlp(hidden)
    shape = read_shape(model.config)
    planned, twice = (memory.activation_bytes(shape, 2, memory.Workload(n * tokens, sequences=0)) for n in (10, 20))
    assert watch.peak <= (twice - planned) / 10 <= 2.2 * watch.peak


def test_rkvs_tiles_on_a_card_are_few_and_within_the_plan():
    length, shape = 16_000, kvc.ModelShape(32, 8, 8, 128, 131072, 0, 0, 0)
    keys = torch.empty(shape.kv_heads, length, shape.head_dim, device="meta")
    with Watch() as watch:
        baselines.RKV(cache_size=128)._redundancy(keys)
    assert watch.products == length // shape.head_dim, "a CPU's tiles would be 500"
    assert watch.peak + keys.nbytes <= memory._COSINE_BYTES_PER_CHANNEL * keys.numel()
