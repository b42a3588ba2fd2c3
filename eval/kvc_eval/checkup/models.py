"""The model that the checks run, and its engine."""

import random
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from transformers import LlamaConfig, LlamaForCausalLM

from kvc import LLM, Checkpoint, KVCError, require_int, resolve_device, resolve_dtype
from kvc_eval.checkup.findings import Finding, NoModelError, Subject
from kvc_eval.config import shipped, shipped_names

# Its heads are of a size that the Triton kernels take. Its weights are large enough for attention to be sharp, so
# that a wrong entry changes the answer.
_TINY = {
    "num_hidden_layers": 4,
    "hidden_size": 256,
    "intermediate_size": 512,
    "num_attention_heads": 8,
    "num_key_value_heads": 2,
    "head_dim": 64,
    "vocab_size": 512,
    "max_position_embeddings": 16384,
    "initializer_range": 0.08,
}


@dataclass
class Trial:
    """A subject, as torch and the engine take it."""

    subject: Subject
    _notices: dict[str, str] = field(default_factory=dict)

    @cached_property
    def device(self) -> torch.device:
        return resolve_device(self.subject.device)

    @cached_property
    def dtype(self) -> torch.dtype:
        return resolve_dtype(self.subject.dtype, self.device)

    @property
    def dtype_name(self) -> str:
        return str(self.dtype).removeprefix("torch.")

    @cached_property
    def model(self) -> str:
        return self.subject.model or str(_tiny_model(self.subject.scratch / "tiny"))

    @cached_property
    def checkpoint(self) -> Checkpoint:
        try:
            return Checkpoint(_shipped_config(self.model).get("hub_id", self.model))
        except KVCError as error:
            if not self.subject.model:
                raise
            raise NoModelError(f"{error} Without --model, the report runs a tiny random one.") from error

    def engine(self, **settings: Any) -> LLM:
        def say(topic: str, text: str) -> None:
            self._notices[topic] = text
            print(text, file=sys.stderr)  # which the report keeps if the engine then fails

        return LLM(self.checkpoint, self.dtype, self.device, backend=self.subject.backend, say=say, **settings)

    def notices(self) -> Iterator[Finding]:
        """What its engines have said."""
        return (Finding(f"The engine said: {text}") for text in self._notices.values())

    def prompt(self, length: int, seed: int = 0) -> list[int]:
        return random.Random(seed).choices(range(self.checkpoint.shape.vocab_size), k=length)


def open_model(model: str, prompt_tokens: int | None, new_tokens: int) -> tuple[Checkpoint, int]:
    """With the longest prompt: as given, or else the paper's limit, or else the model's."""
    require_int("--new-tokens", new_tokens, 1)
    config = _shipped_config(model)
    checkpoint = Checkpoint(config.get("hub_id", model))
    context = checkpoint.shape.context
    if prompt_tokens is None:
        prompt_tokens = config.get("paper", {}).get("max_prompt_tokens") or context - min(new_tokens, context // 2)
    require_int("--prompt-tokens", prompt_tokens, 1)
    if prompt_tokens >= context:
        raise KVCError(
            f"{model} has {context:,} positions, so a prompt of {prompt_tokens:,} does not fit. Lower --prompt-tokens."
        )
    return checkpoint, prompt_tokens


def _shipped_config(model: str) -> dict[str, Any]:
    return shipped("model", model) if model in shipped_names("model") else {}


def _tiny_model(folder: Path) -> Path:
    if not folder.exists():
        torch.manual_seed(0)
        staged = folder.with_suffix(".part")  # a process that dies here leaves no half a model to the next
        LlamaForCausalLM(LlamaConfig(**_TINY)).save_pretrained(staged)
        staged.rename(folder)
    return folder
