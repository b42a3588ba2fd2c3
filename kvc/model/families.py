"""The halves of a decoder layer, before and after attention, made from a transformers model's modules.

Calling the halves ourselves lets a prefill run them on a few tokens at a time, and in place.
Hidden states are [tokens, hidden]: the tokens of all sequences, packed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from kvc.checkpoint.fp8 import Fp8Linear, is_fp8_model
from kvc.kernels.heads import HeadTransform
from kvc.kernels.interface import Kernels
from kvc.kernels.products import Layer, Product, SideBySide
from kvc.kernels.transfer import upload
from kvc.model.rotary import Rotary
from kvc.model.runner import Rotation
from kvc.shape import ModelShape


class Block(Protocol):
    scale: float
    attention_norm: Layer
    qkv: Product
    out: Product
    head_norms: tuple[Tensor, ...] = ()
    epsilon: float = 0.0

    def project(self, hidden: Tensor, rotation: Rotation) -> tuple[Tensor, HeadTransform]:
        """Queries, keys and values side by side, and what is still to be done to them."""

    def finish(self, hidden: Tensor, attended: Tensor) -> None:
        """Adds attention's and the MLP's outputs to `hidden`, in place."""


@dataclass(frozen=True)
class Decoder:
    embed: Callable[[Tensor], tuple[Tensor, Rotation]]  # from a host tensor [3, tokens]: ids, positions, RoPE lengths
    blocks: list[Block]
    head: Layer  # from hidden states to logits
    rotary: Rotary | None


def build_decoder(model: Any, shape: ModelShape, kernels: Kernels, device: torch.device, dtype: torch.dtype) -> Decoder:
    """Takes the weights out of `model` and packs them on the device, a layer at a time: none is held twice."""
    base, embeddings_on_host = model.base_model, is_fp8_model(model)

    rotary = None if model.config.model_type == "gpt2" else Rotary(base.rotary_emb, device)

    def placed(module: Any) -> Any:
        return module.to(device, dtype)

    if rotary is None:
        tokens, places, norm = map(placed, (base.wte, base.wpe, base.ln_f))
        blocks: list[Block] = [Gpt2Block(placed(base.h.pop(0)), shape, kernels) for _ in range(shape.layers)]

        def embed(inputs: Tensor) -> tuple[Tensor, Rotation]:
            token_ids, positions, _ = upload(inputs, device)
            return tokens(token_ids) + places(positions), ()
    else:
        tokens = base.embed_tokens if embeddings_on_host else placed(base.embed_tokens)
        norm = _rms_norm(placed(base.norm), kernels)
        blocks = [LlamaBlock(placed(base.layers.pop(0)), kernels) for _ in range(shape.layers)]

        def embed(inputs: Tensor) -> tuple[Tensor, Rotation]:
            token_ids, positions, lengths = upload(inputs, device)
            hidden = tokens(token_ids) if tokens.weight.device == device else upload(tokens(inputs[0]), device, dtype)
            return hidden, rotary(positions, lengths, dtype)

    to_logits = _linear(kernels, placed(model.lm_head))
    return Decoder(embed, blocks, lambda hidden: to_logits(norm(hidden)), rotary)


class LlamaBlock(Block):
    """Llama, Mistral, Qwen2 and Qwen3."""

    def __init__(self, layer: Any, kernels: Kernels) -> None:
        attention, mlp = layer.self_attn, layer.mlp
        self.scale = attention.scaling
        self.attention_norm = _rms_norm(layer.input_layernorm, kernels)
        self.mlp_norm = _rms_norm(layer.post_attention_layernorm, kernels)
        self.head_norms = tuple(
            getattr(attention, n).weight.data for n in ("q_norm", "k_norm") if hasattr(attention, n)
        )
        self.epsilon = layer.input_layernorm.variance_epsilon
        self.qkv = _linear(kernels, attention.q_proj, attention.k_proj, attention.v_proj)
        self.out = _linear(kernels, attention.o_proj)
        self.gate_up = _linear(kernels, mlp.gate_proj, mlp.up_proj)
        self.down = _linear(kernels, mlp.down_proj)
        self.gate = kernels.gated_silu if mlp.config.hidden_act == "silu" else _gated(mlp.act_fn)

    def project(self, hidden: Tensor, rotation: Rotation) -> tuple[Tensor, HeadTransform]:
        return self.qkv(self.attention_norm(hidden)), HeadTransform(rotation, self.head_norms, self.epsilon)

    def finish(self, hidden: Tensor, attended: Tensor) -> None:
        self.out.add_to(hidden, attended.flatten(1))
        self.down.add_to(hidden, self.gate(self.gate_up(self.mlp_norm(hidden))))


class Gpt2Block(Block):
    def __init__(self, layer: Any, shape: ModelShape, kernels: Kernels) -> None:
        attention, mlp = layer.attn, layer.mlp
        self.scale = shape.head_dim**-0.5 if attention.scale_attn_weights else 1.0
        if attention.scale_attn_by_inverse_layer_idx:
            self.scale /= attention.layer_idx + 1
        self.attention_norm, self.mlp_norm = layer.ln_1, layer.ln_2
        # gelu_new is this function, spelt out in seven passes.
        self.activation = nn.GELU("tanh") if attention.config.activation_function == "gelu_new" else mlp.act
        self.qkv, self.out, self.up, self.down = (
            kernels.linear([conv.weight.T], [conv.bias])
            for conv in (attention.c_attn, attention.c_proj, mlp.c_fc, mlp.c_proj)
        )

    def project(self, hidden: Tensor, rotation: Rotation) -> tuple[Tensor, HeadTransform]:
        return self.qkv(self.attention_norm(hidden)), HeadTransform()

    def finish(self, hidden: Tensor, attended: Tensor) -> None:
        self.out.add_to(hidden, attended.flatten(1))
        self.down.add_to(hidden, self.activation(self.up(self.mlp_norm(hidden))))


def _linear(kernels: Kernels, *modules: Any) -> Product:
    if not any(isinstance(module, Fp8Linear) for module in modules):
        return kernels.linear([module.weight for module in modules], [module.bias for module in modules])
    layers = [m.on(kernels) if isinstance(m, Fp8Linear) else m for m in modules]  # each has its own scales
    return SideBySide(layers, [m.widened if isinstance(m, Fp8Linear) else m.weight.detach for m in modules])


def _rms_norm(module: Any, kernels: Kernels) -> Layer:
    weight, epsilon = module.weight.data, module.variance_epsilon
    return lambda x: kernels.rms_norm(x, weight, epsilon)


def _gated(activation: Layer) -> Layer:
    def gate(gate_up: Tensor) -> Tensor:
        gate, up = gate_up.chunk(2, dim=-1)
        return activation(gate) * up

    return gate
