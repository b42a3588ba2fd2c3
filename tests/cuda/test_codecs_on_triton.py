"""Codecs on the Triton path, with every tensor on the model's device."""

import pytest
from test_device_discipline import strict_devices

import kvc
import kvc_baselines as baselines

import tiny
from codec_cases import RESIDUAL


def test_codecs_keep_to_the_device_and_agree_with_the_cpu(triton_model):
    cells = [
        RESIDUAL,
        kvc.KVCompress(cache_size=16, compress_every=2, codec=RESIDUAL),
        baselines.KIVI(bits=8, group_size=8, residual=8),
        baselines.TurboQuant(wide_layers=0),
        baselines.FP8(),
    ]
    requests = [kvc.Request(tiny.prompt(58), cells, 4, fidelity=True)]
    llm = kvc.LLM(triton_model, "float32", backend="triton", cache_tokens=640)
    with strict_devices():
        [found] = tiny.answers(llm, requests)
    [expected] = tiny.answers(kvc.LLM(triton_model, "float32", "cpu"), requests)
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours.token_ids, ours.peak_kv_bytes) == (theirs.token_ids, theirs.peak_kv_bytes)
        assert ours.kl == pytest.approx(theirs.kl, rel=0.05, abs=1e-3)
