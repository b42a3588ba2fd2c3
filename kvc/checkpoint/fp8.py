"""FP8 checkpoints of compressed-tensors, kept 8-bit in memory.

transformers would widen every weight at the first forward pass, or drop the scales of a checkpoint
whose status is `frozen`. So the tensors are read here, and the status does not matter.
"""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from accelerate import init_empty_weights
from safetensors import safe_open
from torch import Tensor, nn
from transformers import AutoModelForCausalLM

from kvc.checkpoint.configuration import runs_fused
from kvc.errors import KVCError, first_line
from kvc.kernels.interface import Kernels
from kvc.kernels.products import Layer

FP8 = torch.float8_e4m3fn
_LARGEST = torch.finfo(FP8).max


def is_fp8(config: Any) -> bool:
    """False without quantisation, or where transformers' own layers read it. Refuses any other kind."""
    scheme = getattr(config, "quantization_config", None)
    if not scheme or not (runs_fused(config) or scheme.get("quant_method") == "compressed-tensors"):
        return False
    groups = (scheme.get("config_groups") or {}).values()
    weights = [group.get("weights") or {} for group in groups]
    kinds = {(w.get("type"), w.get("num_bits"), w.get("strategy")) for w in weights}
    plain = not scheme.get("kv_cache_scheme") and not scheme.get("transform_config")
    supported = kinds and kinds <= {("float", 8, "tensor"), ("float", 8, "channel")}
    has_blocks = runs_fused(config) and config.model_type != "gpt2"
    if scheme.get("quant_method") == "compressed-tensors" and supported and plain and has_blocks:
        return True
    raise KVCError(
        f"This model's quantisation ({scheme.get('quant_method')}) is not supported. Use an unquantised "
        "checkpoint, or a Llama, Mistral or Qwen in compressed-tensors FP8, with scales per tensor or channel "
        "and an unquantised cache."
    )


def runs_scaled_products(config: Any, device: torch.device) -> bool:
    return has_scaled_products(device) and all(_narrows_inputs(config))


def _narrows_inputs(config: Any) -> list[bool]:
    return [bool(group.get("input_activations")) for group in config.quantization_config["config_groups"].values()]


def has_scaled_products(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.get_device_capability(device) >= (8, 9)


class Fp8Linear(nn.Module):
    def __init__(
        self, weight: Tensor, weight_scale: Tensor, input_scale: Tensor | None, bias: Tensor | None, scaled: bool
    ) -> None:
        super().__init__()
        self.weight = weight  # [outputs, inputs], FP8
        self.weight_scale = weight_scale.float().reshape(-1, 1)  # one, or one for each output
        self.input_scale = None if input_scale is None else input_scale.float().reshape(1, 1)
        self.bias = bias
        self.scaled = scaled and weight.shape[0] % 16 == 0 and weight.shape[1] % 16 == 0

    def on(self, kernels: Kernels) -> Layer:
        """The layer as a function: FP8's own scaled product, or else one that widens the weights."""
        if self.scaled:
            return self.scaled_product
        scales = self.weight_scale.flatten().expand(len(self.weight)).contiguous()

        def widening_product(x: Tensor) -> Tensor:
            out = kernels.fp8_product(x, self.weight, scales)
            return out if self.bias is None else out.add_(self.bias)

        return widening_product

    def widened(self) -> Tensor:
        return self.weight.float() * self.weight_scale

    def scaled_product(self, x: Tensor) -> Tensor:
        scale = self.input_scale
        if scale is None:  # a scale for each token keeps a row independent of its batch
            scale = x.abs().amax(-1, keepdim=True).float().clamp_(min=1e-12) / _LARGEST
        narrow = (x / scale).clamp_(-_LARGEST, _LARGEST).to(FP8)
        if self.input_scale is not None and self.weight_scale.numel() == 1:
            out = torch._scaled_mm(narrow, self.weight.T, scale[0], self.weight_scale[0], out_dtype=x.dtype)
        else:  # not every card takes scales by row
            one = scale.new_ones(1)
            out = torch._scaled_mm(narrow, self.weight.T, one, one, out_dtype=torch.float32)
            out = out.mul_(scale).mul_(self.weight_scale.T).to(x.dtype)
        return out if self.bias is None else out.add_(self.bias)


def is_fp8_model(model: Any) -> bool:
    return any(isinstance(module, Fp8Linear) for module in model.modules())


def verify_products(model: Any, kernels: Kernels, dtype: torch.dtype, say: Callable[[str, str], None]) -> None:
    """Runs one loaded layer of each kind against plain arithmetic. Scaled products that fail give way to widening."""
    layers = [module for module in model.modules() if isinstance(module, Fp8Linear)]
    kinds = {(m.weight.shape, m.weight_scale.shape, m.input_scale is None, m.scaled): m for m in layers}.values()
    if fault := next(filter(None, (_fault(layer, kernels, dtype) for layer in kinds if layer.scaled)), None):
        say("fp8", f"FP8's scaled product {fault}. The activations stay unquantised; only the weights are FP8.")
        for layer in layers:
            layer.scaled = False
    if fault := next(filter(None, (_fault(layer, kernels, dtype) for layer in kinds if not layer.scaled)), None):
        raise KVCError(f"The product with FP8 weights {fault}. Run with engine.backend=torch, and report this.")


def _fault(layer: Fp8Linear, kernels: Kernels, dtype: torch.dtype) -> str | None:
    """The inputs are FP8 numbers times the layer's own scale, so narrowing them loses nothing."""
    device, generator = layer.weight.device, torch.Generator().manual_seed(0)
    x = (64 * torch.randn(19, layer.weight.shape[1], generator=generator, device="cpu")).clamp_(-_LARGEST, _LARGEST)
    x[:, 0] = _LARGEST
    x = (x.to(FP8).float().to(device) * (1 / 64 if layer.input_scale is None else layer.input_scale)).to(dtype)
    ends = slice(-256, None)  # the last outputs: a float32 copy of a whole layer may not fit
    expected = x.float() @ layer.weight[ends].float().T * layer.weight_scale[ends].T
    expected = expected if layer.bias is None else expected + layer.bias[ends]
    try:
        error = float((layer.on(kernels)(x)[:, ends] - expected).norm() / expected.norm())
    except torch.OutOfMemoryError:
        raise
    except Exception as raised:  # compilers and drivers raise all kinds
        return f"does not run on {device} ({first_line(raised)})"
    return None if error < 0.02 else f"is wrong on {device}, by {error:.2g}"


def load_fp8(
    files: list[Path], config: Any, dtype: torch.dtype, device: torch.device, say: Callable[[str, str], None]
) -> tuple[Any, dict[str, Any]]:
    """The model, and a report like that of transformers' own loader."""
    scaled = runs_scaled_products(config, device)
    if any(_narrows_inputs(config)) and not scaled:
        say(
            "fp8",
            f"The checkpoint asks for FP8 activations too. On {device} they stay unquantised. Only weights are FP8.",
        )
    config = copy.deepcopy(config)
    del config.quantization_config
    with init_empty_weights(include_buffers=False):
        model = AutoModelForCausalLM.from_config(config, dtype=dtype)

    tensors: dict[str, Tensor] = {}
    for path in (path for path in files if path.suffix == ".safetensors"):
        with safe_open(path, framework="pt") as file:
            for name in file.keys():  # noqa: SIM118 - not a dict
                tensor = file.get_tensor(name)
                # A 70B model's 2 GiB of embeddings stay on the host: an 80 GB card needs them for the cache.
                on_host = name == "model.embed_tokens.weight" and not config.tie_word_embeddings
                stays_as_stored = tensor.dtype == FP8 or name.endswith("_scale")
                tensors[name] = tensor.to("cpu" if on_host else device, tensor.dtype if stays_as_stored else dtype)

    missing = []
    for name in [key.removesuffix(".weight_scale") for key in tensors if key.endswith(".weight_scale")]:
        weight, scale = tensors.pop(f"{name}.weight"), tensors.pop(f"{name}.weight_scale")
        if weight.dtype != FP8:  # saved before it was compressed
            weight = (weight / scale.float().reshape(-1, 1)).clamp_(-_LARGEST, _LARGEST).to(FP8)
        input_scale, bias = tensors.pop(f"{name}.input_scale", None), None
        if model.get_submodule(name).bias is not None and (bias := tensors.pop(f"{name}.bias", None)) is None:
            missing.append(f"{name}.bias")
        model.set_submodule(name, Fp8Linear(weight, scale, input_scale, bias, scaled))
    if unscaled := [name for name, tensor in tensors.items() if tensor.dtype == FP8]:
        raise KVCError(f"The FP8 weight {unscaled[0]} has no scale. Download the checkpoint again.")
    surplus = model.requires_grad_(False).load_state_dict(tensors, strict=False, assign=True).unexpected_keys
    if config.tie_word_embeddings and "lm_head.weight" not in tensors:
        model.lm_head.weight = model.model.embed_tokens.weight
    missing += [name for name, parameter in model.named_parameters() if parameter.is_meta]
    unexpected = [name for name in surplus if not name.endswith("_zero_point")]  # FP8 is symmetric, so they are 0
    return model, {"missing_keys": missing, "unexpected_keys": unexpected, "mismatched_keys": []}
