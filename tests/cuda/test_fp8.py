"""FP8 checkpoints that compressed-tensors itself wrote."""

import copy
import json

import pytest
import torch
from compressed_tensors import ModelCompressor
from compressed_tensors.quantization import QuantizationConfig, apply_quantization_config, preset_name_to_scheme

import kvc
from kvc.checkpoint import fp8, loading

import tiny


def write_twins(folder, preset, status):
    model = tiny.model(initializer_range=0.08)
    twin = copy.deepcopy(model)
    scheme = preset_name_to_scheme(preset, ["Linear"])
    apply_quantization_config(model, QuantizationConfig(config_groups={"group_0": scheme}, ignore=["lm_head"]))
    for name, module in model.named_modules():
        if hasattr(module, "weight_scale"):
            weight = module.weight.data
            scale = (weight.abs().max() if preset == "FP8" else weight.abs().amax(1, keepdim=True)) / 448
            module.weight_scale.data.copy_(scale)
            if hasattr(module, "input_scale"):
                module.input_scale.data.fill_(8 / 448)
            twin.get_submodule(name).weight.data = (weight / scale).to(torch.float8_e4m3fn).float() * scale
    compressor = ModelCompressor.from_pretrained_model(model, quantization_format="float-quantized")
    compressor.compress_model(model)
    model.save_pretrained(folder / "fp8")
    compressor.update_config(folder / "fp8")
    config = json.loads((folder / "fp8/config.json").read_text())
    config["quantization_config"]["quantization_status"] = status
    (folder / "fp8/config.json").write_text(json.dumps(config))
    twin.save_pretrained(folder / "twin")


@pytest.mark.parametrize("fault", [lambda product: product * 1.1, lambda product: 1 / 0], ids=["wrong", "failing"])
def test_a_faulty_scaled_product_gives_way_to_widening(tmp_path, monkeypatch, fault):
    write_twins(tmp_path, "FP8", "frozen")
    monkeypatch.setattr(fp8, "has_scaled_products", lambda device: True)
    monkeypatch.setattr(torch, "_scaled_mm", lambda *a, real=torch._scaled_mm, **k: fault(real(*a, **k)))
    said, request = {}, kvc.Request(tiny.prompt(40), max_new_tokens=3)
    found, expected = (
        tiny.answer_with_logits(kvc.LLM(tmp_path / name, "float32", say=said.setdefault), request)[1]
        for name in ("fp8", "twin")
    )
    assert "scaled product" in said["fp8"] and "stay unquantised" in said["fp8"]
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("scaled", [False, True], ids=["widened", "scaled"])
@pytest.mark.parametrize("status", ["frozen", "compressed"])
@pytest.mark.parametrize("preset", ["FP8", "FP8_DYNAMIC"])
def test_fp8_matches_its_widened_twin_and_stays_8_bit(tmp_path, monkeypatch, device, preset, status, scaled):
    if scaled and device.type == "cuda" and not fp8.has_scaled_products(device):
        pytest.skip("this card has no FP8 products")
    write_twins(tmp_path, preset, status)
    layers = []

    def load_and_watch(*arguments):
        model, report = fp8.load_fp8(*arguments)
        layers.extend(module for module in model.modules() if isinstance(module, fp8.Fp8Linear))
        return model, report

    monkeypatch.setattr(loading, "load_fp8", load_and_watch)
    monkeypatch.setattr(fp8, "has_scaled_products", lambda device: scaled)
    prompt = tiny.prompt(60)
    request = kvc.Request(prompt[:50], [kvc.KVCompress(cache_size=64)], 1 if scaled else 8, question_ids=prompt[50:])
    found, expected = (
        tiny.answer_with_logits(kvc.LLM(tmp_path / name, "float32"), request)[1] for name in ("fp8", "twin")
    )
    # Scaled products round the activations to 8 bits too.
    assert (found - expected).norm() / expected.norm() < (0.12 if scaled else 1e-5)

    assert len(layers) == 3 * 7 and all(layer.scaled == scaled for layer in layers)
    held = sum(value.nbytes for layer in layers for value in vars(layer).values() if isinstance(value, torch.Tensor))
    in_16_bits = sum(2 * layer.weight.numel() for layer in layers)
    assert 0.5 <= held / in_16_bits < 0.55
