"""Opens the weights, and refuses a checkpoint that does not match its config."""

import copy
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from transformers import AutoModelForCausalLM

from kvc.checkpoint.checkpoint import Checkpoint
from kvc.checkpoint.configuration import quiet_transformers
from kvc.checkpoint.fp8 import is_fp8, load_fp8
from kvc.errors import KVCError

_SAVED_BUFFERS = (".attn.bias", ".attn.masked_bias", ".inv_freq")  # masks and tables that older versions saved
_STORED_DTYPES = {"F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16}
_TEXT_MODEL_NAMES = {
    r"^(?:model\.)?language_model\.(?:model\.)?(?!lm_head)": "model.",
    r"^language_model\.lm_head": "lm_head",
}
_FIELDS_THAT_DROP_TENSORS = {"num_hidden_layers", "n_layer", "attention_bias", "mlp_bias"}


def load_model(
    checkpoint: Checkpoint,
    dtype: torch.dtype,
    device: torch.device,
    say: Callable[[str, str], None],
    fused: bool = True,
) -> Any:
    """For our `fused` blocks, plain weights stay on the host, mapped if possible, until they are packed.

    transformers would load them into one segment of a GPU's memory, which packing would leave full of holes.
    """
    quantised = is_fp8(checkpoint.config)
    if quantised and checkpoint.adapter:
        raise KVCError("An adapter cannot be merged into FP8 weights. Set model.path to the unquantised model.")
    if quantised and not fused:
        raise KVCError("An FP8 checkpoint runs on our own blocks only. Drop engine.fused=false.")
    files = checkpoint.weight_files()
    with checkpoint.files.explained():
        if quantised:
            model, report = load_fp8(files, checkpoint.config, dtype, device, say)
        elif not fused:
            model, report = _load_plain(files, checkpoint, dtype, device)
        else:
            as_stored = device.type != "cpu" and not checkpoint.adapter and _stored_dtype(files)
            model, report = _load_plain(files, checkpoint, as_stored or dtype, torch.device("cpu"))
    if missing := sorted(report["missing_keys"]):
        raise KVCError(f"{checkpoint.name} has no weights for {missing[0]}. Name a whole causal language model.")
    if mismatched := sorted(report["mismatched_keys"]):
        name, saved, expected = mismatched[0]
        raise KVCError(
            f"In {checkpoint.name}, {name} is {list(saved)}, but the config makes it {list(expected)}. "
            "Check config.json and model.config."
        )
    _account_for_surplus(checkpoint, model, report["unexpected_keys"], say)
    if checkpoint.adapter:
        model = checkpoint.adapter.merge_into(model)
    return model.eval().requires_grad_(False)


def _stored_dtype(files: list[Path]) -> torch.dtype | None:
    """If all tensors have the same."""
    kinds = set()
    for path in (path for path in files if path.suffix == ".safetensors"):
        with safe_open(path, framework="pt") as file:
            kinds |= {file.get_slice(name).get_dtype() for name in file.keys()}  # noqa: SIM118 - not a dict
    return _STORED_DTYPES.get(kinds.pop()) if len(kinds) == 1 else None


def _load_plain(
    files: list[Path], checkpoint: Checkpoint, dtype: torch.dtype, device: torch.device
) -> tuple[Any, dict[str, Any]]:
    # A folder of links shows transformers these weights, and none of the other files that it would act on.
    with tempfile.TemporaryDirectory() as folder, quiet_transformers():
        for path in files:
            (Path(folder) / path.name).symlink_to(path.resolve())
        (Path(folder) / "generation_config.json").write_text("{}")
        model, report = AutoModelForCausalLM.from_pretrained(
            folder,
            config=copy.deepcopy(checkpoint.config),
            key_mapping=_TEXT_MODEL_NAMES if checkpoint.is_multimodal else None,
            dtype=dtype,
            device_map=device,
            output_loading_info=True,
            ignore_mismatched_sizes=True,  # they are refused from the report
            trust_remote_code=False,
        )
    model.config.name_or_path = checkpoint.name
    return model, report


def _account_for_surplus(
    checkpoint: Checkpoint, model: Any, names: Collection[str], say: Callable[[str, str], None]
) -> None:
    surplus = sorted(name for name in names if not name.endswith(_SAVED_BUFFERS))
    parts = {name for module in (model, model.base_model) for name, _ in module.named_children()}
    if checkpoint.is_multimodal:  # its notice has said that the other towers are left out
        towers = {name for name, _ in model.base_model.named_children()} | {"lm_head"}
        surplus = [name for name in surplus if name.removeprefix("model.").partition(".")[0] in towers]
    inside = [name for name in surplus if name.partition(".")[0] in parts]
    if inside and not checkpoint.overrides.keys() & _FIELDS_THAT_DROP_TENSORS:
        raise KVCError(
            f"{checkpoint.name} has {len(inside)} tensors that its config does not expect, such as {inside[0]}. "
            "Dropping them would change its answers. Mend config.json, or set the field under model.config."
        )
    if surplus:
        cause = "With model.config as given, the model" if inside else "The language model"
        say("unused tensors", f"{cause} leaves {len(surplus)} tensors of the checkpoint unused, such as {surplus[0]}.")
