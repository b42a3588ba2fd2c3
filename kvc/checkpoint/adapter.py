"""A PEFT adapter, such as a LoRA, merged into the weights as they load."""

import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

from kvc.checkpoint.files import Files
from kvc.checkpoint.hashes import whole_hash
from kvc.errors import KVCError

ADAPTER_CONFIG = "adapter_config.json"


class Adapter:
    def __init__(self, name: str | Path, commit: str | None = None) -> None:
        self.files = Files(name, ADAPTER_CONFIG, "model.adapter", commit=commit)
        settings = self.files.read_json(ADAPTER_CONFIG)
        if settings is None:
            raise KVCError(f"{self.files.name} has no {ADAPTER_CONFIG}. Set model.adapter to a folder saved by PEFT.")
        if settings.get("num_virtual_tokens") or settings.get("alora_invocation_tokens"):
            raise KVCError(
                f"The adapter {self.files.name} ({settings.get('peft_type')}) acts on the prompt, so it cannot be "
                "merged into the weights. Use one that can, such as a plain LoRA."
            )

    @cached_property
    def identity(self) -> str:
        if self.files.is_local:
            return f"folder:{whole_hash(self.download())}"
        return f"{self.files.name}@{self.files.commit}"

    def download(self) -> list[Path]:
        weights = self.files.find("adapter_model.safetensors") or self.files.find("adapter_model.bin")
        if weights is None:
            raise KVCError(f"{self.files.name} has no adapter_model.safetensors. Copy it, or run `kvc fetch` online.")
        return [weights.with_name(ADAPTER_CONFIG), weights]

    def merge_into(self, model: Any) -> Any:
        import peft

        folder = str(self.download()[0].parent)
        with self.files.explained(), warnings.catch_warnings(action="ignore"):
            config = peft.PeftConfig.from_pretrained(folder)
            wrapped = peft.PeftModel(model, config)
            loaded = wrapped.load_adapter(folder, "default", torch_device=str(model.device))
            if stray := [*loaded.unexpected_keys, *loaded.missing_keys]:
                raise KVCError(
                    f"The adapter {self.files.name} does not match the model, first at {stray[0]}. "
                    f"It was trained on {config.base_model_name_or_path or 'another'}: set model.path to that model."
                )
            return wrapped.merge_and_unload()
