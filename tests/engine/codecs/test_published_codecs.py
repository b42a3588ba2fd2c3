"""KIVI, TurboQuant and FP8 against statements of their own. `make test-vllm` holds TurboQuant to vLLM's kernel."""

import collections

import pytest
import torch

import kvc
from kvc_baselines import FP8, KIVI, TurboQuant

import tiny
from codec_cases import Dense

CENTROIDS = {3: (0.2450, 0.7556, 1.3432, 2.1503), 4: (0.1284, 0.3881, 0.6569, 0.9424, 1.2563, 1.6179, 2.0684, 2.7309)}


def entries(count=128, dim=128):
    return torch.randn(2, 2, count, dim, generator=torch.Generator().manual_seed(0)) * 3


def round_trip(codec, keys, values):
    return codec.decode(codec.encode(keys, values, 0), 0)


def on_its_grid(group, bits):
    """Along the last axis, in float16."""
    group = group.half()
    low, high = group.min(-1, keepdim=True).values, group.max(-1, keepdim=True).values
    step = (high - low) / (2**bits - 1)
    return ((group - low) / step).round().clamp(0, 2**bits - 1).float() * step.float() + low.float()


def test_kivi_equals_a_dense_statement_through_300_decoded_tokens(tiny_model):
    """The statement rounds the engine's numbers, once they are seen to be its own, so that no tie falls two ways."""
    given = collections.defaultdict(list)

    class Watched(KIVI):
        def encode(self, keys, values, layer):
            given[layer, 0].append(keys.clone())
            given[layer, 1].append(values.clone())
            return super().encode(keys, values, layer)

    folder = tiny_model(head_dim=64, num_hidden_layers=2, num_attention_heads=2, num_key_value_heads=1)
    prompt = tiny.prompt(200)
    output, logits = tiny.answer_with_logits(kvc.LLM(folder, "float32", "cpu"), kvc.Request(prompt, [Watched()], 301))
    given = {place: torch.cat(parts, 1) for place, parts in given.items()}

    def due(layer, half, wide):
        return max(wide - 128, 0) if half else wide - wide % 128

    def restored(layer, half, head, positions, own):
        x = given[layer, half][head, positions]
        assert (x - own).abs().max() < 1e-3
        groups = [on_its_grid(group, 2) for group in (x if half else x.T).split(32, 1)]
        return torch.cat(groups, 1) if half else torch.cat(groups, 1).T, x.numel() * 3 // 8

    dense = Dense(folder, prompt, due, restored)
    expected = dense.generate(301, lambda: dense.sizes.append(dense.encode()))
    torch.testing.assert_close(logits, expected, atol=5e-4, rtol=0)
    assert (output.kv_bytes, output.peak_kv_bytes) == (dense.sizes[0], max(dense.sizes))
    assert [given[1, half].shape[1] for half in (0, 1)] == [384, 372]


def test_kivi_keeps_a_constant_group_and_takes_any_head_size():
    keys, values = torch.full((2, 1, 32, 80), 1.5)
    assert all(torch.equal(found, keys) for found in round_trip(KIVI(bits=3), keys, values))


@pytest.mark.parametrize(
    ("codec", "bits_a_number"),
    [
        (KIVI(bits=2), 3),
        (KIVI(bits=4), 5),
        (FP8(), 8),
        (TurboQuant(), (128 * 8 + 48) / 256),
        (TurboQuant(key_bits=3, value_bits=3), (128 * 6 + 48) / 256),
        (TurboQuant(key_bits=8), (128 * 12 + 32) / 256),
    ],
)
def test_bytes_are_the_published_bits_a_number(codec, bits_a_number):
    both = entries()
    assert sum(part.nbytes for part in codec.encode(*both, 0).values()) * 8 == bits_a_number * both.numel()


@pytest.mark.parametrize(("name", "kind"), [("e4m3", torch.float8_e4m3fn), ("e5m2", torch.float8_e5m2)])
def test_fp8_is_torchs_cast_and_saturates(name, kind):
    both = entries()
    assert torch.equal(torch.stack(round_trip(FP8(format=name), *both)), both.to(kind).float())
    assert torch.equal(torch.stack(round_trip(FP8(format=name, scale=0.3), *both)), (both / 0.3).to(kind).float() * 0.3)
    assert round_trip(FP8(format=name), *both * 1e9)[0].abs().min() == torch.finfo(kind).max


@pytest.mark.parametrize("bits", [3, 4])
def test_turboquant_takes_the_nearest_published_centroid(bits):
    keys, values = entries(40, 32)
    rotation = torch.ones(1, 1)
    while len(rotation) < 32:
        rotation = torch.kron(torch.tensor([[1.0, 1], [1, -1]]), rotation) / 2**0.5
    centroids = torch.tensor([sign * c for c in CENTROIDS[bits] for sign in (-1, 1)]) / 32**0.5
    norms = keys.norm(dim=-1, keepdim=True)
    nearest = centroids[((keys / norms @ rotation)[..., None] - centroids).abs().argmin(-1)]
    expected = norms.half() * nearest @ rotation / nearest.norm(dim=-1, keepdim=True)
    found_keys, found_values = round_trip(TurboQuant(key_bits=bits, value_bits=bits), keys, values)
    assert ((found_keys - expected).abs().amax(-1) < 2e-3).float().mean() > 0.95  # four digits leave a few ties
    steps = (values.amax(-1) - values.amin(-1)) / (2**bits - 1)
    assert ((found_values - values).abs().amax(-1) <= steps / 2 + 0.01).all()


def test_turboquant_leaves_the_outer_layers_wide_and_says_what_it_cannot_rotate(tiny_model):
    llm = kvc.LLM(tiny_model(num_hidden_layers=5), "float32", "cpu")
    [output] = llm.generate([tiny.prompt(30)], TurboQuant(), 3, ignore_eos=True)
    assert (output.kv_bytes, output.peak_kv_bytes) == tuple(2 * length * (4 * 64 + 16 + 6) for length in (30, 32))
    with pytest.raises(kvc.KVCError, match="power of 2, not 80"):
        TurboQuant().encode(*entries(1, 80), 0)


def test_each_passes_the_checks(tiny_model):
    llm = kvc.LLM(tiny_model(), "float32", "cpu")
    for codec in (KIVI(group_size=16, residual=32), TurboQuant(wide_layers=1), FP8()):
        kvc.testing.check_codec(codec, llm, [100])
