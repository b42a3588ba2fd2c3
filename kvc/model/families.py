"""The halves of a decoder layer, before and after attention, made from a transformers model's modules.

Calling the halves ourselves lets a prefill run them on a few tokens at a time, and in place.
Hidden states are [tokens, hidden]: the tokens of all sequences, packed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from kvc.kernels.interface import Kernels, Layer, side_by_side
from kvc.model.fp8 import Fp8Linear
from kvc.model.rotary import Rotary
from kvc.shape import ModelShape

Rotation = tuple[Tensor, ...]  # (cos, sin), or nothing


class Block(Protocol):
    scale: float

    def project(self, hidden: Tensor, rotation: Rotation) -> tuple[Tensor, Tensor, Tensor]:
        """Queries, keys and values, each [tokens, heads, head_dim] and contiguous."""

    def finish(self, hidden: Tensor, attended: Tensor) -> None:
        """Adds attention's and the MLP's outputs to `hidden`, in place."""


@dataclass(frozen=True)
class Decoder:
    embed: Callable[
        [Tensor, Tensor, Tensor], tuple[Tensor, Rotation]
    ]  # from host tensors: ids, positions, RoPE lengths
    blocks: list[Block]
    head: Layer  # from hidden states to logits


def build_decoder(model: Any, shape: ModelShape, kernels: Kernels, device: torch.device) -> Decoder:
    """Takes the weights out of `model`, a layer at a time, so that they are never held twice."""
    base = model.base_model
    if model.config.model_type == "gpt2":
        tokens, places, norm = base.wte, base.wpe, base.ln_f
        blocks: list[Block] = [Gpt2Block(base.h.pop(0), shape, kernels) for _ in range(shape.layers)]

        def embed(token_ids: Tensor, positions: Tensor, lengths: Tensor) -> tuple[Tensor, Rotation]:
            return tokens(token_ids.to(device)) + places(positions.to(device)), ()
    else:
        tokens, rotary, norm = base.embed_tokens, Rotary(base.rotary_emb, device), _rms_norm(base.norm, kernels)
        blocks = [LlamaBlock(base.layers.pop(0), shape, kernels) for _ in range(shape.layers)]

        def embed(token_ids: Tensor, positions: Tensor, lengths: Tensor) -> tuple[Tensor, Rotation]:
            hidden = tokens(token_ids.to(tokens.weight.device)).to(device)
            return hidden, rotary(positions.to(device), lengths.to(device), hidden.dtype)

    to_logits = _linear(kernels, model.lm_head)
    return Decoder(embed, blocks, lambda hidden: to_logits(norm(hidden)))


class LlamaBlock:
    """Llama, Mistral, Qwen2 and Qwen3."""

    def __init__(self, layer: Any, shape: ModelShape, kernels: Kernels) -> None:
        attention, mlp = layer.self_attn, layer.mlp
        self.shape, self.kernels, self.scale = shape, kernels, attention.scaling
        self.attention_norm = _rms_norm(layer.input_layernorm, kernels)
        self.mlp_norm = _rms_norm(layer.post_attention_layernorm, kernels)
        self.head_norms = [
            _rms_norm(getattr(attention, n), kernels) for n in ("q_norm", "k_norm") if hasattr(attention, n)
        ]
        self.qkv = _linear(kernels, attention.q_proj, attention.k_proj, attention.v_proj)
        self.out = _linear(kernels, attention.o_proj)
        self.gate_up = _linear(kernels, mlp.gate_proj, mlp.up_proj)
        self.down = _linear(kernels, mlp.down_proj)
        self.gate = kernels.gated_silu if mlp.config.hidden_act == "silu" else _gated(mlp.act_fn)

    def project(self, hidden: Tensor, rotation: Rotation) -> tuple[Tensor, Tensor, Tensor]:
        query, key, value = _split_heads(self.qkv(self.attention_norm(hidden)), self.shape)
        if self.head_norms:
            query, key = self.head_norms[0](query), self.head_norms[1](key)
        return self.kernels.rotate(query, *rotation), self.kernels.rotate(key, *rotation), value.contiguous()

    def finish(self, hidden: Tensor, attended: Tensor) -> None:
        hidden += self.out(attended.flatten(1))
        hidden += self.down(self.gate(self.gate_up(self.mlp_norm(hidden))))


class Gpt2Block:
    def __init__(self, layer: Any, shape: ModelShape, kernels: Kernels) -> None:
        attention, mlp = layer.attn, layer.mlp
        self.shape = shape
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

    def project(self, hidden: Tensor, rotation: Rotation) -> tuple[Tensor, Tensor, Tensor]:
        query, key, value = _split_heads(self.qkv(self.attention_norm(hidden)), self.shape)
        return query.contiguous(), key.contiguous(), value.contiguous()

    def finish(self, hidden: Tensor, attended: Tensor) -> None:
        hidden += self.out(attended.flatten(1))
        hidden += self.down(self.activation(self.up(self.mlp_norm(hidden))))


def _split_heads(qkv: Tensor, shape: ModelShape) -> tuple[Tensor, ...]:
    return qkv.view(qkv.shape[0], -1, shape.head_dim).split_with_sizes(
        [shape.query_heads, shape.kv_heads, shape.kv_heads], dim=1
    )


def _linear(kernels: Kernels, *modules: Any) -> Layer:
    if not any(isinstance(module, Fp8Linear) for module in modules):
        return kernels.linear([module.weight for module in modules], [module.bias for module in modules])
    return side_by_side(modules)  # each has scales of its own


def _rms_norm(module: Any, kernels: Kernels) -> Layer:
    weight, epsilon = module.weight.data, module.variance_epsilon
    return lambda x: kernels.rms_norm(x, weight, epsilon)


def _gated(activation: Layer) -> Layer:
    def gate(gate_up: Tensor) -> Tensor:
        gate, up = gate_up.chunk(2, dim=-1)
        return activation(gate) * up

    return gate
