"""From a checkpoint's config.json and the user's overrides to transformers' config and the model's shape."""

import contextlib
import copy
from collections.abc import Iterator, Mapping
from typing import Any

from transformers import CONFIG_MAPPING
from transformers.utils import logging as transformers_logging

from kvc.errors import KVCError, unknown
from kvc.shape import ModelShape

FAMILIES = ("llama", "mistral", "qwen2", "qwen3", "gpt2")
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
        raise _unsupported(family or "with no model_type in its config.json", "is of an unsupported family")
    if family == "mistral" and "layer_types" in written:  # as transformers reads it
        family = "ministral"
    kind, fields = CONFIG_MAPPING[family], _with_one_rope_block(written)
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
    _refuse_unsupported(config)
    heads, hidden = config.num_attention_heads, config.hidden_size
    layer_types = getattr(config, "layer_types", None)
    slides = layer_types is None or "sliding_attention" in layer_types
    return ModelShape(
        layers=config.num_hidden_layers,
        query_heads=heads,
        kv_heads=getattr(config, "num_key_value_heads", None) or heads,
        head_dim=getattr(config, "head_dim", None) or hidden // heads,
        max_positions=_positions(config),
        hidden_size=hidden,
        mlp_size=getattr(config, "intermediate_size", None) or config.n_inner or 4 * hidden,
        vocab_size=config.vocab_size,
        sliding_window=getattr(config, "sliding_window", None) if slides else None,
    )


def _positions(config: Any) -> int:
    """These scalings stretch the trained length, and their configs go on stating that length."""
    rope, stated = getattr(config, "rope_parameters", None) or {}, config.max_position_embeddings
    if rope.get("rope_type") not in ("linear", "dynamic", "yarn") or not rope.get("factor"):
        return stated
    trained = stated if rope["rope_type"] == "dynamic" else rope.get("original_max_position_embeddings") or stated
    return max(stated, int(trained * rope["factor"]))


def _refuse_unsupported(config: Any) -> None:
    rope = getattr(config, "rope_parameters", None) or {}
    if getattr(config, "is_encoder_decoder", False) or getattr(config, "add_cross_attention", False):
        cause = "is an encoder-decoder"
    elif getattr(config, "attn_logit_softcapping", None) or getattr(config, "final_logit_softcapping", None):
        cause = "uses soft-capping"
    elif config.model_type not in FAMILIES:
        cause = "is of another family, which is unsupported"
    elif getattr(config, "is_causal", True) is False or getattr(config, "use_bidirectional_attention", False):
        cause = "attends in both directions"
    elif rope.get("rope_type") == "longrope" or rope.get("partial_rotary_factor", 1) != 1:
        cause = "uses LongRoPE or partial RoPE"
    elif rope.get("rope_type", "default") not in ("default", "linear", "dynamic", "yarn", "llama3"):
        cause = f"scales RoPE in an unknown way ({rope['rope_type']})"
    else:
        return
    raise _unsupported(config.model_type, cause)


def _unsupported(family: Any, cause: str) -> KVCError:
    return KVCError(f"This model ({family}) {cause}. Use a decoder of the types {', '.join(FAMILIES)}.")
