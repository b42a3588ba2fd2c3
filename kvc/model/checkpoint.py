"""Finds a model, reads its configuration, and refuses what the engine would get wrong."""

import contextlib
import hashlib
import json
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from huggingface_hub import errors as hub_errors
from huggingface_hub import hf_hub_download
from transformers import AutoConfig, AutoTokenizer, GenerationConfig
from transformers.utils import logging as transformers_logging

from kvc.errors import KVCError, first_line
from kvc.shape import ModelShape

FAMILIES = ("llama", "mistral", "qwen2", "qwen3", "gpt2")
_SMALL_FILES = ["*.json", "*.txt", "*.model", "*.jinja"]


class Checkpoint:
    """A hub id or a folder. Only `download` and the loading of weights touch the large files."""

    def __init__(
        self,
        name: str | Path,
        revision: str | None = None,
        tokenizer_revision: str | None = None,
        trust_remote_code: bool = False,
    ) -> None:
        self.is_local = Path(name).expanduser().is_dir()
        self.name = str(Path(name).expanduser()) if self.is_local else str(name)
        self.trust_remote_code = trust_remote_code
        self.revision = None if self.is_local else revision
        self.tokenizer_revision = None if self.is_local else tokenizer_revision or revision
        self.commit = None
        with self.explained():
            if self.is_local and not (Path(self.name) / "config.json").is_file():
                raise KVCError(f"The folder {self.name} has no config.json. Name a model saved by transformers.")
            if not self.is_local:
                if not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", self.name):
                    raise KVCError(f"The model folder {self.name} does not exist. Check the path.")
                self.commit = Path(hf_hub_download(self.name, "config.json", revision=revision)).parent.name
            self.config = AutoConfig.from_pretrained(self.name, **self.options())
        self.shape = read_shape(self.config)

    def options(self) -> dict[str, Any]:
        return {"revision": self.commit, "trust_remote_code": self.trust_remote_code}

    @cached_property
    def tokenizer(self) -> Any:
        """None for a folder without one; such a model takes token ids only."""
        if self.is_local and not any(next(Path(self.name).glob(p), None) for p in ("tokenizer*", "vocab*")):
            return None
        with self.explained():
            revision = self.tokenizer_revision or self.commit
            return AutoTokenizer.from_pretrained(self.name, **self.options() | {"revision": revision})

    @cached_property
    def end_token_ids(self) -> tuple[int, ...]:
        """Every end token that the checkpoint names anywhere. Its sampling settings are ignored."""
        sources = [self.config, self.tokenizer]
        with contextlib.suppress(OSError), quiet_transformers():  # many checkpoints have no such file
            sources.append(GenerationConfig.from_pretrained(self.name, revision=self.commit))
        named = [getattr(source, "eos_token_id", None) for source in sources]
        ids = {i for value in named if value is not None for i in (value if isinstance(value, list) else [value])}
        return tuple(sorted(i for i in ids if i < self.shape.vocab_size))

    @cached_property
    def identity(self) -> str:
        """The same for the same model on any machine."""
        return f"folder:{_fingerprint(Path(self.name))}" if self.is_local else f"{self.name}@{self.commit}"

    def download(self) -> Path:
        """The folder with the weights; everything else that a run needs is cached too."""
        if self.is_local:
            return Path(self.name)
        with self.explained():
            self.end_token_ids  # noqa: B018 - fetches the tokenizer and the generation settings
            for name in ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin",
                         "pytorch_model.bin.index.json"):  # fmt: skip
                try:
                    path = Path(hf_hub_download(self.name, name, revision=self.commit))
                except hub_errors.EntryNotFoundError:
                    continue
                if path.suffix == ".json":
                    for shard in sorted(set(json.loads(path.read_bytes())["weight_map"].values())):
                        hf_hub_download(self.name, shard, revision=self.commit)
                return path.parent
        raise KVCError(f"The weights of {self.name} are not cached and cannot be downloaded. Run `kvc fetch` online.")

    @contextlib.contextmanager
    def explained(self) -> Iterator[None]:
        """Turns the hub's and transformers' errors into one line with a remedy."""
        try:
            yield
        except KVCError:
            raise
        except Exception as error:
            if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
                raise
            raise KVCError(self._explain(error)) from error

    def _explain(self, error: BaseException) -> str:
        cause: BaseException | None = error
        while cause is not None:
            if isinstance(cause, hub_errors.GatedRepoError):
                return f"{self.name} is gated. Accept its terms on its hub page, then run `hf auth login`."
            if isinstance(cause, hub_errors.RevisionNotFoundError):
                return f"{self.name} has no such revision. Check model.revision and model.tokenizer_revision."
            if isinstance(cause, hub_errors.RepositoryNotFoundError):
                return f"{self.name} is neither a folder nor a model on the hub. Check the name, or `hf auth login`."
            if isinstance(cause, hub_errors.LocalEntryNotFoundError | hub_errors.HfHubHTTPError):
                return (
                    f"{self.name} is not a folder, is not cached, and the hub did not supply it. Check the name "
                    "and the network, run `kvc fetch` where there is one, or set model.path to a folder."
                )
            cause = cause.__cause__
        return f"Cannot load the model {self.name}: {first_line(error)} Check that its files are whole."


@contextlib.contextmanager
def quiet_transformers() -> Iterator[None]:
    level = transformers_logging.get_verbosity()
    transformers_logging.set_verbosity_error()
    try:
        yield
    finally:
        transformers_logging.set_verbosity(level)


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
        max_positions=config.max_position_embeddings,
        hidden_size=hidden,
        mlp_size=getattr(config, "intermediate_size", None) or config.n_inner or 4 * hidden,
        vocab_size=config.vocab_size,
        sliding_window=getattr(config, "sliding_window", None) if slides else None,
    )


def _refuse_unsupported(config: Any) -> None:
    rope = getattr(config, "rope_parameters", None) or {}
    if getattr(config, "is_encoder_decoder", False) or getattr(config, "add_cross_attention", False):
        cause = "is an encoder-decoder"
    elif getattr(config, "attn_logit_softcapping", None) or getattr(config, "final_logit_softcapping", None):
        cause = "uses soft-capping"
    elif config.model_type not in FAMILIES:
        cause = "is of another family"
    elif rope.get("rope_type") == "longrope" or rope.get("partial_rotary_factor", 1) != 1:
        cause = "uses LongRoPE or partial RoPE"
    else:
        return
    raise KVCError(f"This model ({config.model_type}) {cause}. Use a decoder of the types {', '.join(FAMILIES)}.")


def _fingerprint(folder: Path) -> str:
    """Hashes the small files whole, and a part of every tensor: reading 140 GB would take minutes."""
    digest = hashlib.sha256()
    small = {path for pattern in _SMALL_FILES for path in folder.glob(pattern)}
    for path in sorted(small):
        digest.update(path.name.encode() + path.read_bytes())
    for path in sorted([*folder.glob("*.safetensors"), *folder.glob("*.bin")]):
        size = path.stat().st_size
        offsets = list(range(0, size, size // 1024 + 1))
        with path.open("rb") as file:
            with contextlib.suppress(ValueError, KeyError):  # a broken file is reported when it is loaded
                if path.suffix == ".safetensors" and (header_size := int.from_bytes(file.read(8), "little")) < size:
                    tensors = [v for k, v in json.loads(file.read(header_size)).items() if k != "__metadata__"]
                    offsets += [8 + header_size + tensor["data_offsets"][0] for tensor in tensors]
            digest.update(f"{path.name}:{size}".encode())
            for offset in sorted(offsets):
                file.seek(offset)
                digest.update(file.read(4096))
    return digest.hexdigest()[:16]
