"""What a GPU needs of the engine's host code, checked on a CPU."""

import contextlib

import pytest
import torch
from torch.nn.attention import SDPBackend
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import kvc
import kvc_baselines as baselines
from benchmarks import count_launches
from kvc.kernels import fused_attention
from kvc.kernels.check import verify_kernels

import tiny


class NoStrayTensors(TorchFunctionMode):
    """Under a default device of meta, a tensor made without `device=` is a meta tensor."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        assert not any(isinstance(leaf, torch.Tensor) and leaf.is_meta for leaf in tree_leaves(result)), function
        return result


@contextlib.contextmanager
def strict_devices():
    with torch.device("meta"), NoStrayTensors():
        yield


def test_the_watch_sees_a_stray_tensor():
    with strict_devices(), pytest.raises(AssertionError):
        torch.arange(3)


@pytest.mark.parametrize("backend", ["torch", "triton"])
def test_kvzip_plus_and_triattention_keep_to_the_device_and_agree_with_the_cpu(triton_model, backend, tmp_path):
    (tmp_path / "text").write_text("A river runs past the stone.")
    methods = [
        baselines.KVzipPlus(cache_size=16),
        baselines.TriAttention(cache_size=16, compress_every=2),
        baselines.TriAttention(cache_size=16, compress_every=2, calibration_file=str(tmp_path / "text")),
    ]
    requests = [kvc.Request(tiny.prompt(24), methods, 5, shows_kept=True)]
    [expected] = tiny.answers(kvc.LLM(triton_model, "float32", "cpu"), requests)
    llm = kvc.LLM(triton_model, "float32", backend=backend, cache_tokens=192)
    with strict_devices():
        [found] = tiny.answers(llm, requests)
    assert [(o.token_ids, o.kept.tolist()) for o in found] == [(o.token_ids, o.kept.tolist()) for o in expected]


@pytest.mark.parametrize("backend", ["torch", "triton"])
def test_no_tensor_is_made_on_the_wrong_device(triton_model, backend):
    llm = kvc.LLM(triton_model, "float32", backend=backend, cache_tokens=192, preempt=True)
    methods = [
        None,
        baselines.AdaPyramidKV(cache_size=24, window=8, whole_blocks=True),
        baselines.SnapKV(cache_size=32),
        baselines.StreamingLLM(cache_size=16),
        baselines.Random(cache_size=16),
        kvc.KVCLookahead(cache_size=32, compress_every=1),
        kvc.KVCCompact(cache_size=32, compress_every=2),
        *(make(cache_size=40) for make in tiny.TODAYS[:-1]),
        baselines.RKV(cache_size=32, compress_every=2),
    ]
    requests = [
        kvc.Request(tiny.prompt(112), methods, 3, [0], False, [1, 2], fidelity=True),
        kvc.Request(tiny.prompt(20), [baselines.H2O(cache_size=32)], 2),
    ]
    with strict_devices():
        outputs = tiny.answers(llm, requests)
        if backend == "torch":
            verify_kernels(llm.kernels, llm.device, llm.dtype, llm.shape)
    assert [len(cells) for cells in outputs] == [14, 1]
    assert llm.counters.prefills > 2, "compression in place is covered too"


@pytest.mark.parametrize("every", [0, 1])
def test_a_step_of_the_torch_back_end_waits_twice(tiny_model, every):
    llm, operations = kvc.LLM(tiny_model(), "float32", "cpu", backend="torch"), count_launches.Operations()
    methods = [None, tiny.METHODS["snapkv"](cache_size=32), kvc.KVCompress(cache_size=32, compress_every=every)]
    results = llm.stream([kvc.Request(tiny.prompt(64, seed), methods, 3) for seed in range(7)])
    operations.clock = lambda: llm.counters.steps
    with torch.inference_mode(), operations, count_launches.Transfers(operations):
        assert len(list(results)) == 21
    assert count_launches.summary(operations.tallies[1], 0)["waits"] == 2


def test_prefill_attention_is_a_call_that_flash_takes(tiny_model, monkeypatch):
    calls, attend = [], torch.nn.functional.scaled_dot_product_attention

    def spy(query, key, value, **options):
        calls.append(
            (
                query.shape,
                key.shape,
                options,
                torch.backends.cuda.math_sdp_enabled(),
                {x.stride(-1) for x in (query, key, value)},
            )
        )
        return attend(query, key, value, **options)

    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", spy)
    kvc.LLM(tiny_model(), "float16", "cpu", backend="torch").generate(
        [tiny.prompt(40), tiny.prompt(70)], max_new_tokens=2
    )
    options = {"is_causal": True, "scale": 0.25, "enable_gqa": True}
    assert calls == [((1, 8, n, 16), (1, 2, n, 16), options, False, {1}) for n in (40, 70) for _ in range(3)]


@pytest.mark.parametrize(
    ("dtype", "capability", "flash"),
    [(torch.float16, (8, 0), True), (torch.float32, (9, 0), False), (torch.float16, (7, 5), False)],
)
def test_no_card_gets_the_quadratic_fallback(monkeypatch, dtype, capability, flash):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    backends = fused_attention.fused_backends(dtype, torch.device("cuda"))
    assert SDPBackend.MATH not in backends
    assert (SDPBackend.FLASH_ATTENTION if flash else SDPBackend.EFFICIENT_ATTENTION) in backends
