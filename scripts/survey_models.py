"""Tries a tiny random checkpoint of every causal model type in the installed transformers, and prints what runs.

It fails if a model gives other tokens than transformers does, or raises anything but a refusal.
"""

import argparse
import contextlib
import sys
import tempfile
import textwrap
import traceback
import warnings
from collections import defaultdict
from typing import Any

import torch
import transformers
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

import kvc
from kvc.checkpoint.configuration import build_config, read_shape, text_part
from kvc_eval.io.progress import progress_bar

_SIZES = {
    "hidden_size": 64, "intermediate_size": 48, "num_hidden_layers": 4, "num_attention_heads": 4, "head_dim": 16,
    "num_key_value_heads": 2, "vocab_size": 300, "max_position_embeddings": 256, "sliding_window": 12,
    "num_local_experts": 4, "num_experts": 4, "n_routed_experts": 4, "moe_num_experts": 4, "num_experts_per_tok": 2,
    "moe_k": 2, "moe_topk": 2, "n_group": 1, "topk_group": 1, "moe_intermediate_size": 24, "ffn_dim": 48,
    "rotary_dim": 8,
    "shared_expert_intermediate_size": 24, "shared_intermediate_size": 24, "word_embed_proj_dim": 64,
    "vocab_size_per_layer_input": 300, "hidden_size_per_layer_input": 8, "num_kv_shared_layers": 0,
    "initializer_range": 0.2, "init_std": 0.2, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2,
    "is_decoder": True, "tie_word_embeddings": False,
}  # fmt: skip
_PROMPTS = [list(range(5 + length, 5 + 2 * length)) for length in (3, 14, 41)]
_NEW_TOKENS = 12
_MOST_PARAMETERS = 30_000_000


def tiny_config(kind: Any) -> Any:
    default = kind()
    stated = default.to_dict()
    sizes: Any = {name: size for name, size in _SIZES.items() if kind.attribute_map.get(name, name) in stated}
    sizes = {kind.attribute_map.get(name, name): size for name, size in sizes.items()}
    if stated.get("sliding_window") is None:
        sizes.pop("sliding_window", None)
    if kinds := list(dict.fromkeys(stated.get("layer_types") or ())):
        sizes["layer_types"] = (kinds * 4)[:4]
    return kind(**sizes)


def verdict(name: str) -> tuple[str, str]:
    """runs, refused, untried or WRONG, with the cause."""
    try:
        written = transformers.CONFIG_MAPPING[name]().to_dict()
    except Exception:
        return "untried", "transformers has no default config for it"
    try:
        text = build_config(text_part(written), {})
        with contextlib.suppress(AttributeError):
            text.is_decoder = True
        read_shape(text)
    except kvc.KVCError as error:
        return "refused", str(error)
    try:
        torch.manual_seed(0)
        config = tiny_config(type(text))
        with torch.device("meta"):
            if transformers.AutoModelForCausalLM.from_config(config).num_parameters() > _MOST_PARAMETERS:
                return "untried", "its config does not shrink"
        model = transformers.AutoModelForCausalLM.from_config(config, attn_implementation="eager").eval()
        expected = [_greedy(model, prompt) for prompt in _PROMPTS]
    except Exception:
        return "untried", "transformers does not run its shrunken config"
    with tempfile.TemporaryDirectory() as folder:
        try:
            model.save_pretrained(folder)
            outputs = kvc.LLM(folder, "float32", "cpu", say=lambda *_: None).generate(_PROMPTS, None, _NEW_TOKENS, True)
        except kvc.KVCError as error:
            return "refused", str(error)
    same = [output.token_ids for output in outputs] == expected
    return ("runs", "") if same else ("WRONG", "its tokens differ")


@torch.no_grad()
def _greedy(model: Any, prompt: list[int]) -> list[int]:
    """Each token from the whole text anew."""
    tokens = list(prompt)
    for _ in range(_NEW_TOKENS):
        tokens.append(int(model(input_ids=torch.tensor([tokens]), use_cache=False).logits[0, -1].argmax()))
    return tokens[len(prompt) :]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("types", nargs="*", default=sorted(MODEL_FOR_CAUSAL_LM_MAPPING_NAMES), help="default: all")
    warnings.simplefilter("ignore")
    transformers.logging.set_verbosity(transformers.logging.CRITICAL)
    transformers.logging.disable_progress_bar()
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for name in progress_bar("Trying", "types", iterable=parser.parse_args().types):
        try:
            outcome, cause = verdict(name)
        except Exception:
            outcome, cause = "WRONG", traceback.format_exc()
        found[outcome][name] = cause.partition(". Use ")[0]
    print(f"With transformers {transformers.__version__}, these {len(found['runs'])} types run:\n")
    print(textwrap.fill(", ".join(f"`{name}`" for name in found["runs"]), 120, break_on_hyphens=False), end=".\n\n")
    for outcome in ("refused", "untried", "WRONG"):
        print("".join(f"{outcome}: {name}: {cause}\n" for name, cause in found[outcome].items()), end="")
    sys.exit(bool(found["WRONG"]))


if __name__ == "__main__":
    main()
