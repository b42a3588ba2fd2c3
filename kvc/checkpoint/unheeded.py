"""What a checkpoint's files ask for that the engine does not do. Each function gives notices, by topic."""

import inspect
import json
import re
from pathlib import Path
from typing import Any

# Generation settings that change an answer, with the values at which they do nothing.
_PROCESSORS: dict[str, Any] = {
    "repetition_penalty": 1, "encoder_repetition_penalty": 1, "no_repeat_ngram_size": 0, "num_beams": 1,
    "encoder_no_repeat_ngram_size": 0, "min_length": 0, "min_new_tokens": 0, "max_new_tokens": None,
    "guidance_scale": 1, "penalty_alpha": 0, "num_beam_groups": 1, "token_healing": False,
    **dict.fromkeys([
        "bad_words_ids", "suppress_tokens", "begin_suppress_tokens", "sequence_bias", "forced_bos_token_id",
        "forced_eos_token_id", "forced_decoder_ids", "force_words_ids", "constraints", "dola_layers", "stop_strings",
        "exponential_decay_length_penalty", "max_time", "watermarking_config", "cache_config",
    ]),
    "presence_penalty": 0, "frequency_penalty": 0,
}  # fmt: skip
_SAMPLING = ("temperature", "top_p", "top_k", "min_p", "typical_p", "top_h", "epsilon_cutoff", "eta_cutoff")
# Fields of config.json that describe the file, training or other tasks.
_INERT = {
    "model_type", "torch_dtype", "dtype", "transformers_version", "transformers_weights", "auto_map", "n_ctx",
    "rope_theta", "rope_scaling", "quantization_config", "task_specific_params", "is_llama_config", "use_cache",
    "transformers.js_config", "gradient_checkpointing", "pretraining_tp", "unsloth_version", "unsloth_fixed",
    "sliding_window", "layer_types", "id2label", "label2id", "output_past", "max_length", "do_sample", "head_dim",
    "name_or_path", "pad_token_id", "attn_implementation", "cache_implementation", *_SAMPLING, *_PROCESSORS,
}  # fmt: skip


def in_generation_settings(settings: dict[str, Any], file: str) -> dict[str, str]:
    notices = {}
    asked = [name for name, idle in _PROCESSORS.items() if settings.get(name) not in (None, [], {}, idle)]
    if asked:
        notices["generation settings"] = (
            f"{file} sets {_listed(settings, asked)}. transformers would apply that even when it decodes greedily; "
            "it is not applied here."
        )
    if settings.get("do_sample"):
        details = _listed(settings, ["do_sample", *(name for name in _SAMPLING if settings.get(name) is not None)])
        notices["sampling"] = f"{file} asks for sampling ({details}). Here only sampling.temperature turns it on."
    return notices


def in_config(written: dict[str, Any], config: Any) -> dict[str, str]:
    notices, read = {}, type(config)().to_dict().keys() | type(config).attribute_map.keys()
    unknown = [name for name, value in written.items() if value and name not in read | _INERT and name[0] != "_"]
    if unread := [name for name in unknown if not _family_reads(name, config)]:
        notices["config fields"] = (
            f"config.json sets {_listed(written, unread)}, which transformers' {config.model_type} model does not "
            "read. It is not applied here either."
        )
    if "AutoModelForCausalLM" in (written.get("auto_map") or {}):
        notices["model code"] = (
            f"The checkpoint's own model code is not run. It runs as transformers' {config.model_type}."
        )
    base = (written.get("rope_parameters") or {}).get("rope_theta")
    if base is not None and written.get("rope_theta", base) != base:
        notices["rope base"] = (
            f"config.json gives two RoPE bases: rope_theta={written['rope_theta']}, and {base} in rope_parameters. "
            "The second counts, as in transformers; model.config.rope_theta overrides it."
        )
    return notices


def _family_reads(name: str, config: Any) -> bool:
    """A family's code may take a field that its config does not list, as Gemma 3's takes rope_local_base_freq."""
    field = re.escape(name)
    use = re.compile(rf"""(kwargs\.\w+\(|getattr\((self\.)?(config|self),)\s*["']{field}["']|\bconfig\.{field}\b""")
    file = Path(inspect.getfile(type(config)))
    sources = file, file.with_name(file.name.replace("configuration_", "modeling_"))
    return any(source.is_file() and use.search(source.read_text(encoding="utf-8")) for source in sources)


def in_tokenizer_settings(settings: dict[str, Any], tokenizer: Any) -> dict[str, str]:
    """transformers 5 takes the added tokens from tokenizer.json, where transformers 4 took them from these fields."""
    plain, whole = (tokenizer("a", add_special_tokens=special)["input_ids"] for special in (False, True))
    does = {"add_bos_token": whole[: len(plain)] != plain, "add_eos_token": whole[-len(plain) :] != plain}
    differing = [name for name, done in does.items() if isinstance(settings.get(name), bool) and settings[name] != done]
    if not differing:
        return {}
    return {
        "added tokens": f"tokenizer_config.json sets {_listed(settings, differing)}, but tokenizer.json does the "
        "opposite, and that counts. Prompts with no chat wrapper are affected."
    }


def _listed(settings: dict[str, Any], names: list[str]) -> str:
    shown = {name: json.dumps(settings[name]) for name in names}
    return ", ".join(f"{name}={value if len(value) < 40 else value[:36] + '...'}" for name, value in shown.items())
