"""From a checkpoint's config.json and the user's overrides to transformers' config and the model's shape."""

import contextlib
import copy
import dataclasses
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from transformers import CONFIG_MAPPING, MODEL_FOR_CAUSAL_LM_MAPPING
from transformers.utils import logging as transformers_logging

from kvc.errors import KVCError, first_line, unknown
from kvc.shape import ModelShape

FUSED_FAMILIES = ("llama", "mistral", "qwen2", "qwen3", "gpt2")  # the others run on transformers' own layers
_FUSED_ROPES = ("default", "linear", "dynamic", "yarn", "llama3")
_ROPE_BLOCKS = ("rope_parameters", "rope_scaling")
_ROPE_KEYS = (
    "rope_theta", "rope_type", "type", "factor", "original_max_position_embeddings", "attention_factor", "beta_fast",
    "beta_slow", "short_factor", "long_factor", "low_freq_factor", "high_freq_factor", "mscale", "mscale_all_dim",
    "truncate", "partial_rotary_factor",
)  # fmt: skip


@contextlib.contextmanager
def quiet_transformers() -> Iterator[None]:
    """For calls whose warnings we turn into refusals or notices of our own."""
    level = transformers_logging.get_verbosity()
    transformers_logging.set_verbosity_error()
    try:
        yield
    finally:
        transformers_logging.set_verbosity(level)


def build_config(written: dict[str, Any], overrides: Mapping[str, Any]) -> Any:
    family = written.get("model_type")
    if not isinstance(family, str) or family not in CONFIG_MAPPING:
        cause = f"is of the type {family}" if family else "has no model_type in its config.json"
        raise KVCError(f"This model {cause}, which the installed transformers does not support. Upgrade transformers.")
    if family == "mistral" and "layer_types" in written:  # as transformers reads it
        family = "ministral"
    kind, fields = CONFIG_MAPPING[family], copy.deepcopy(written)
    touches_rope = any(key.startswith("rope_") for key in overrides)
    if family in FUSED_FAMILIES or ((touches_rope or rescued_rope_base(written)) and _has_one_rope(kind)):
        fields = _with_one_rope_block(written)
    elif touches_rope:
        raise KVCError(f"Each kind of {family}'s layers has a RoPE of its own. Edit a copy of its config.json instead.")
    for key, value in overrides.items():
        _override(fields, kind, key, copy.deepcopy(value))
    try:
        with quiet_transformers():
            return kind.from_dict(fields | {"model_type": family})
    except Exception as error:  # transformers' validation raises several kinds
        place = "model.config" if overrides else "config.json"
        raise KVCError(
            f"transformers refuses this config: {' '.join(str(error).split())[:250]} Check {place}."
        ) from error


def text_part(written: dict[str, Any]) -> dict[str, Any]:
    """Of a multimodal checkpoint's config, the language model's. Any other config is returned as it is."""
    if not isinstance(text := written.get("text_config"), dict):
        return written
    text_type = text.get("model_type") or build_config(written, {}).get_text_config().model_type
    shared = ("tie_word_embeddings", "eos_token_id", "quantization_config", "is_encoder_decoder")
    return text | {name: written[name] for name in shared if written.get(name) is not None} | {"model_type": text_type}


def _has_one_rope(kind: Any) -> bool:
    return "rope_theta" in (getattr(kind(), "rope_parameters", None) or {})


def rescued_rope_base(written: dict[str, Any]) -> float | None:
    """The base that transformers loses when a rope_scaling block stands beside rope_parameters."""
    parameters, scaling = (written.get(block) or {} for block in _ROPE_BLOCKS)
    base = parameters.get("rope_theta")
    if base is None or not scaling or "rope_theta" in scaling:
        return None
    default = getattr(CONFIG_MAPPING[written["model_type"]], "default_theta", 10000.0)
    return base if base != written.get("rope_theta", default) else None


def _with_one_rope_block(written: dict[str, Any]) -> dict[str, Any]:
    fields = copy.deepcopy(written)
    if fields.get("rope_parameters") and fields.get("rope_scaling"):
        _scale_rope(fields, fields.pop("rope_scaling"))
    elif scaling := fields.pop("rope_scaling", None):
        fields["rope_parameters"] = scaling
    return fields


def _scale_rope(fields: dict[str, Any], scaling: dict[str, Any] | None) -> None:
    """Replaces the scaling, and keeps the base."""
    rope = fields.get("rope_parameters") or {}
    kept = {key: rope[key] for key in ("rope_theta", "partial_rotary_factor") if key in rope}
    fields["rope_parameters"] = kept | (scaling or {"rope_type": "default"})


def _override(fields: dict[str, Any], kind: Any, key: str, value: Any) -> None:
    defaults = kind().to_dict()
    known = [*defaults, *kind.attribute_map, *(["rope_theta", *_ROPE_BLOCKS] if "rope_parameters" in defaults else [])]
    if key not in known and key not in fields:
        raise KVCError(f"model.config: {unknown('field', key, known)}")
    if key == "rope_theta":
        key, value = "rope_parameters", {key: value}
    if key not in _ROPE_BLOCKS:
        old = fields.get(key := kind.attribute_map.get(key, key))
        fields[key] = old | value if isinstance(old, dict) and isinstance(value, dict) else value
        if key in ("num_hidden_layers", "use_sliding_window", "max_window_layers") and "use_sliding_window" in defaults:
            fields.pop("layer_types", None)  # a saved list was derived from these, and would outvote them
        return
    if not isinstance(value, dict | None):
        raise KVCError(f"model.config.{key} is a block. Write model.config.{key}.factor=4, for example.")
    for name in (value or {}).keys() - {*_ROPE_KEYS, *(fields.get("rope_parameters") or {})}:
        raise KVCError(f"model.config.{key}: {unknown('field', name, _ROPE_KEYS)}")
    if value is None or {"rope_type", "type"} & value.keys():
        _scale_rope(fields, value)
    else:
        rope = fields["rope_parameters"] = (fields.get("rope_parameters") or {}) | value
        if rope.get("rope_type", rope.get("type", "default")) == "default" and "factor" in value:
            raise KVCError(f"This model's RoPE is not scaled, so a factor needs model.config.{key}.rope_type too.")


def read_shape(config: Any) -> ModelShape:
    try:
        if cause := _obstacle(config):
            raise refusal(config, cause)
        heads, hidden, layers = config.num_attention_heads, config.hidden_size, config.num_hidden_layers
        kv_heads = getattr(config, "num_key_value_heads", None) or heads
        if getattr(config, "multi_query", False) and not getattr(config, "new_decoder_architecture", False):
            kv_heads = 1
        sizes: Any = [
            layers,
            heads,
            kv_heads,
            getattr(config, "head_dim", None) or hidden // heads,
            _positions(config),
            hidden,
        ]
        sizes += [_mlp_size(config), config.vocab_size]
        if not all(isinstance(size, int) and size > 0 for size in sizes) or heads % kv_heads:
            raise TypeError(sizes)
    except KVCError:
        raise
    except Exception as error:  # transformers raises for a field that differs from layer to layer
        raise refusal(
            config, "does not state one number of layers, heads and positions for all of its layers"
        ) from error
    window, kinds = getattr(config, "sliding_window", None) or None, getattr(config, "layer_types", None)
    sliding = tuple(i for i in range(layers) if not kinds or kinds[i] == "sliding_attention") if window else ()
    rope = getattr(config, "rope_parameters", None) or {}
    switch = rope.get("original_max_position_embeddings") or getattr(config, "original_max_position_embeddings", None)
    return dataclasses.replace(
        ModelShape(*sizes),
        sliding_window=window if sliding else None,
        sliding_layers=sliding if len(sliding) < layers else (),
        learned_positions=not rope,
        rope_switch=switch if rope.get("rope_type") == "longrope" else None,
        fused=runs_fused(config),
        routed_size=_routed_size(config),
    )


def runs_fused(config: Any) -> bool:
    rope = getattr(config, "rope_parameters", None) or {}
    plain_rope = rope.get("rope_type", "default") in _FUSED_ROPES and rope.get("partial_rotary_factor", 1) == 1
    return config.model_type in FUSED_FAMILIES and plain_rope


def refusal(config: Any, cause: str) -> KVCError:
    return KVCError(
        f"This model ({config.model_type}) {cause}. Use a decoder whose attention is a softmax over cached keys and "
        "values; docs/reference/models.md lists the types that run."
    )


def _mlp_size(config: Any) -> int:
    """The widest that a token's activations get, in all of its experts together."""
    stated = (getattr(config, name, None) for name in ("intermediate_size", "n_inner", "ffn_dim"))
    dense = next((size for size in stated if isinstance(size, int)), 4 * config.hidden_size)
    expert = _largest(config, "moe_intermediate_size", "expert_ffn_hidden_size") or dense
    return max(dense, expert * _active_experts(config))


def _routed_size(config: Any) -> int:
    """Each active expert has the token's state as it goes in, as it comes out, and weighted, which may be in float32.

    gpt-oss also gathers its experts' biases for each token.
    """
    return (6 if config.model_type == "gpt_oss" else 4) * _active_experts(config) * config.hidden_size


def _active_experts(config: Any) -> int:
    return _largest(config, "num_experts_per_tok", "moe_k", "moe_topk", "moe_top_k", "top_k_experts")


def _largest(config: Any, *names: str) -> int:
    """Of the sizes that a config states under these names, once or for each layer. 0 if it states none."""
    stated = [getattr(config, name, None) for name in names]
    sizes = [size for value in stated for size in (value if isinstance(value, list | tuple) else [value])]
    return max((size for size in sizes if isinstance(size, int)), default=0)


def _positions(config: Any) -> int:
    """These scalings stretch the trained length, and their configs go on stating that length."""
    rope, stated = getattr(config, "rope_parameters", None) or {}, config.max_position_embeddings
    if rope.get("rope_type") not in ("linear", "dynamic", "yarn") or not rope.get("factor"):
        return stated
    trained = stated if rope["rope_type"] == "dynamic" else rope.get("original_max_position_embeddings") or stated
    return max(stated, int(trained * rope["factor"]))


def _obstacle(config: Any) -> str | None:
    """What can be told before any weights are downloaded. `proof.py` finds the rest."""
    if getattr(config, "is_encoder_decoder", False) or getattr(config, "add_cross_attention", False):
        return "is an encoder-decoder"
    if type(config) not in MODEL_FOR_CAUSAL_LM_MAPPING:
        return "is no causal language model"
    if getattr(config, "is_causal", True) is False or getattr(config, "use_bidirectional_attention", False) is True:
        return "attends in both directions"
    if getattr(config, "kv_lora_rank", None):
        return "has latent attention"
    if config.model_type in FUSED_FAMILIES:
        return None
    try:
        kind = MODEL_FOR_CAUSAL_LM_MAPPING[type(config)]
    except Exception as error:  # its module may need a package
        return f"cannot be imported from transformers ({first_line(error)[:100]})"
    source = vars(sys.modules[kind.__module__])
    others = set(getattr(config, "layer_types", None) or ()) - {"full_attention", "sliding_attention"}
    if getattr(kind, "_is_stateful", False) or others & {"linear_attention", "mamba", "conv", "hybrid"}:
        return "has state-space, linear or convolutional layers"
    if others:
        return f"has layers of the kind {min(map(str, others))}"
    if getattr(config, "alibi", any("alibi" in name for name in source) and not hasattr(config, "rope_parameters")):
        return "uses ALiBi"
    if "ALL_ATTENTION_FUNCTIONS" not in source:
        return "has an attention of its own, which transformers does not let us replace"
    return None
