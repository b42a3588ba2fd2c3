"""TurboQuant against vLLM's own store kernel, in Triton's interpreter. Only that file and its centroids are loaded."""

import importlib.util
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import triton

from kvc_baselines import TurboQuant

from support import ROOT


def load(relative):
    """From the environment of `make test-vllm`, or from the package's folder that KVC_VLLM_SOURCE names."""
    folder = os.environ.get("KVC_VLLM_SOURCE") or next(ROOT.glob(".cache/vllm-env/lib/*/site-packages/vllm"))
    spec = importlib.util.spec_from_file_location(Path(relative).stem, Path(folder) / relative)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@pytest.mark.parametrize(("key_bits", "value_bits"), [(4, 4), (3, 4), (3, 3)])
def test_every_stored_byte_is_vllms(monkeypatch, key_bits, value_bits):
    assert os.environ.get("TRITON_INTERPRET") == "1", "make test-vllm sets it, before Triton is imported"
    monkeypatch.setitem(sys.modules, "vllm.triton_utils", SimpleNamespace(triton=triton, tl=triton.language))
    decoding = SimpleNamespace(_use_fp8_e4b15=None)
    monkeypatch.setitem(sys.modules, "vllm.v1.attention.ops.triton_turboquant_decode", decoding)
    store = load("v1/attention/ops/triton_turboquant_store.py").triton_turboquant_store
    tokens, heads, dim = 32, 2, 128
    centroids = load("model_executor/layers/quantization/turboquant/centroids.py").get_centroids(dim, key_bits)
    rotation = torch.ones(1, 1)
    while len(rotation) < dim:
        rotation = torch.kron(torch.tensor([[1.0, 1], [1, -1]]), rotation)
    keys, values = torch.randn(2, tokens, heads, dim, generator=torch.Generator().manual_seed(0)) * 3
    values[0] = 1.25

    key_bytes = dim * key_bits // 8 + 2
    cache = torch.zeros(tokens // 16, 16, heads, key_bytes + dim * value_bits // 8 + 4, dtype=torch.uint8)
    slots, midpoints = torch.arange(tokens, dtype=torch.int32), (centroids[1:] + centroids[:-1]) / 2
    store(keys, values, cache, slots, rotation / dim**0.5, midpoints, key_bits, key_bytes, value_bits)

    stored = TurboQuant(key_bits=key_bits, value_bits=value_bits).encode(
        keys.transpose(0, 1), values.transpose(0, 1), 2
    )
    ours = torch.cat([stored[name].view(torch.uint8) for name in ("keys", "norms", "values", "steps", "lows")], 2)
    assert torch.equal(ours, cache.flatten(0, 1).transpose(0, 1))
