"""What a GPU needs of the engine's host code, checked on a CPU."""

import contextlib
from collections import Counter

import pytest
import torch
from torch.nn.attention import SDPBackend
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import kvc
import kvc_baselines as baselines
from kvc import memory
from kvc.kernels import fused_attention
from kvc.kernels.check import verify_kernels
from kvc.kernels.cuda.backend import TritonKernels
from kvc.model.configuration import read_shape
from kvc.scheduler.scheduler import Scheduler

import tiny
from support import ROOT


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
def test_no_tensor_is_made_on_the_wrong_device(triton_model, backend):
    llm = kvc.LLM(triton_model, "float32", backend=backend, cache_tokens=192, preempt=True)
    methods = [
        None,
        baselines.AdaPyramidKV(cache_size=24, window=8, whole_blocks=True),
        baselines.SnapKV(cache_size=32),
        baselines.StreamingLLM(cache_size=16),
        baselines.Random(cache_size=16),
        kvc.KVCLookahead(cache_size=32, compress_every=1),
    ]
    requests = [
        kvc.Request(tiny.prompt(112), methods, 3, [0], False, [1, 2], fidelity=True),
        kvc.Request(tiny.prompt(20), [baselines.H2O(cache_size=32)], 2),
    ]
    with strict_devices():
        outputs = tiny.answers(llm, requests)
        if backend == "torch":
            verify_kernels(llm.kernels, llm.device, llm.dtype, llm.shape)
    assert [len(cells) for cells in outputs] == [6, 1]
    assert llm.counters.prefills > 2, "compression in place is covered too"


class Waits(TorchDispatchMode):
    """Counts the operations that make a GPU's host wait, and the copies from the host."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()
        self.functions = WaitingFunctions(self.counts)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.__name__.partition(".")[0]
        masks = (
            name.startswith("index")
            and isinstance(args[1], list | tuple)
            and any(i is not None and i.dtype == torch.bool for i in args[1])
        )
        unsized = (
            function.__name__ in ("repeat_interleave.Tensor", "repeat_interleave.self_Tensor")
            and not (kwargs or {}).get("output_size", -1) >= 0
        )
        if masks or unsized or name in ("_local_scalar_dense", "item", "is_nonzero", "nonzero", "masked_select"):
            self.counts[name] += 1
        return function(*args, **kwargs or {})


class WaitingFunctions(TorchFunctionMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        if name in ("tolist", "cpu", "numpy", "tensor", "as_tensor"):
            self.counts["from host" if "tensor" in name else name] += 1
        return function(*args, **kwargs or {})


class HostSideOnly(TritonKernels):
    """The Triton back end's Python, without the interpreter's own reads of the tensors."""

    def run(self, kernel, grid, arguments, settings):
        if kernel.__name__ == "join_splits":
            arguments[0].fill_(0.5)


def waits_of_a_step(folder, sequences, method, backend):
    llm = kvc.LLM(folder, "float32", "cpu", backend="torch")
    requests = [
        kvc.Request(tiny.prompt(64, seed), [None, tiny.METHODS["snapkv"](cache_size=32), method], 2)
        for seed in range(sequences)
    ]
    scheduler = Scheduler(llm.runner, llm.prepare(requests), llm.policy, requests)
    while scheduler.waiting:
        scheduler.advance()
    for sequence in scheduler.running:
        sequence.job.room += sequence.triggers is not None  # these go on and are compressed; the others finish
    if backend == "triton":
        llm.runner.kernels = HostSideOnly()
    with Waits() as waits, waits.functions:
        finished = scheduler.advance()
    assert scheduler.counters.steps == 1 and len(finished) >= 2 * sequences
    return waits.counts


@pytest.mark.parametrize("backend", ["torch", "triton"])
@pytest.mark.parametrize(("every", "waits"), [(0, 2), (1, 4)])
def test_a_step_waits_for_the_host_a_fixed_number_of_times(tiny_model, backend, every, waits):
    method = kvc.KVCompress(cache_size=32, compress_every=every)
    small = waits_of_a_step(
        tiny_model(num_hidden_layers=1, num_attention_heads=2, num_key_value_heads=1), 1, method, backend
    )
    large = waits_of_a_step(tiny_model(num_hidden_layers=5), 7, method, backend)
    assert small == large
    assert small.total() - small["from host"] == waits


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


def test_a_gpus_pool_takes_what_is_left(tiny_model, monkeypatch):
    llm = kvc.LLM(tiny_model(), "float16", "cpu", backend="torch", memory_utilization=0.9)
    llm.device = torch.device("cuda")
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (400 << 20, 1000 << 20))
    sizes = []
    for length in (100, 1000):
        requests = [kvc.Request(tiny.prompt(length), [tiny.METHODS["h2o"](cache_size=64)], 8)]
        activations = memory.activation_bytes(llm.shape, 2, memory.Workload.of(requests, 256))
        sizes.append(llm._automatic_pool(requests) * memory.pool_block_bytes(llm.shape, 2) + activations)
    assert sizes == pytest.approx([300 << 20] * 2, abs=2000)


def test_weights_are_counted_as_transformers_counts_them():
    for family, sizes in (("llama", {}), ("qwen3", {"tie_word_embeddings": True})):
        model = tiny.model(family, **sizes)
        matrices = sum(parameter.numel() for parameter in model.parameters() if parameter.ndim == 2)
        assert memory.weight_bytes(model.config, read_shape(model.config), 2) == 2 * matrices


EIGHT_B = {"hidden_size": 4096, "intermediate_size": 14336, "num_hidden_layers": 32, "num_attention_heads": 32}
SEVENTY_B = {"hidden_size": 8192, "intermediate_size": 28672, "num_hidden_layers": 80, "num_attention_heads": 64}
FP8_WEIGHTS = {"weights": {"type": "float", "num_bits": 8, "strategy": "tensor"}}
FP8 = {"quantization_config": {"quant_method": "compressed-tensors", "config_groups": {"all": FP8_WEIGHTS}}}


@pytest.mark.parametrize(
    ("name", "sizes", "prompt", "usable_gib"),
    [
        ("Mistral-7B", EIGHT_B | {"vocab_size": 32000}, 31500, 0.92 * 22.0),
        ("Llama-3.1-8B", EIGHT_B | {"vocab_size": 128256}, 130000, 0.92 * 44.3),
        ("Llama-3.1-70B-FP8", SEVENTY_B | FP8 | {"vocab_size": 128256}, 28000, 0.99 * 79.1),
        ("Llama-3.1-70B-FP8", SEVENTY_B | FP8 | {"vocab_size": 128256}, 32000, 0.99 * 93.0),
    ],
)
def test_the_documented_memory_follows_from_the_configs(name, sizes, prompt, usable_gib):
    config = tiny.config(num_key_value_heads=8, head_dim=128, **sizes)
    parts = [size / 2**30 for size in memory.needed_bytes(config, read_shape(config), 2, prompt + 512).values()]
    row = " | ".join([name, f"{prompt:,}", *(f"{size:.1f}" for size in [*parts, sum(parts)])])
    assert row in (ROOT / "docs/gpu.md").read_text()
    assert sum(parts) < usable_gib
