"""Finds a model, reads its small files, and refuses what the engine would get wrong."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from huggingface_hub import hf_hub_download
from transformers import AutoTokenizer

from kvc.checkpoint import text, unheeded
from kvc.checkpoint.adapter import ADAPTER_CONFIG, Adapter
from kvc.checkpoint.configuration import build_config, quiet_transformers, read_shape, rescued_rope_base, text_part
from kvc.checkpoint.files import Files, http_status
from kvc.checkpoint.hashes import fingerprint, whole_hash
from kvc.errors import KVCError
from kvc.shape import ModelShape

_VOCABULARIES = ("tokenizer.json", "tokenizer.model", "vocab.json", "tekken.json")
_GENERATION = "generation_config.json"


class Checkpoint:
    """A model's files, on the hub or in a folder. Only `download`, `weights_hash` and the loading of weights touch the
    large ones.
    """

    name: str
    """The hub id, or the folder's path."""
    is_local: bool
    """Whether it is a folder."""
    commit: str | None
    """The hub's commit that its files come from, or None for a folder."""
    revision: str | None
    """The revision that was asked for, or None for a folder or the hub's default."""
    tokenizer_revision: str | None
    """The same for the tokenizer."""
    trust_remote_code: bool
    """Whether transformers may run the tokenizer's own code."""
    overrides: dict[str, Any]
    """The fields of config.json that were replaced."""
    config: Any
    """The language model's config, as transformers reads it, with the overrides."""
    shape: ModelShape
    """The sizes of the model and of its cache."""
    adapter: Adapter | None
    """The PEFT adapter that is merged into the weights, if there is one."""
    is_multimodal: bool
    """Whether the checkpoint holds more than the language model, which alone is loaded."""
    rescued_rope_base: float | None
    """For the harness: the base of RoPE that transformers alone would lose from this config.json, or None."""
    files: Files
    """For the engine: what finds and fetches its files."""

    def __init__(
        self,
        name: str | Path,
        revision: str | None = None,
        tokenizer_revision: str | None = None,
        trust_remote_code: bool = False,
        *,
        overrides: Mapping[str, Any] | None = None,
        adapter: str | Path | None = None,
        commit: str | None = None,
        adapter_commit: str | None = None,
    ) -> None:
        """The constructor reads the small files, and refuses what the engine would get wrong. Its arguments are these:

        - `name` is a hub id or a folder.
        - `revision` is a branch, a tag or a commit on the hub, and `tokenizer_revision` another one for the tokenizer.
        - `trust_remote_code` lets transformers run a tokenizer's code from the model's repository.
        - `overrides` holds fields of config.json to replace.
        - `adapter` is a PEFT adapter to merge into the weights, as a hub id or a folder.
        - `commit` and `adapter_commit` are the commits to stay on, wherever the hub has moved since.
        """
        self.files = _open_model(name, revision, commit)
        self.name, self.is_local, self.commit = self.files.name, self.files.is_local, self.files.commit
        self.trust_remote_code, self.overrides = trust_remote_code, dict(overrides or {})
        self.revision = None if self.is_local else revision
        self.tokenizer_revision = None if self.is_local else tokenizer_revision or revision
        whole = self.files.read_json("config.json") or {}
        self._written = text_part(whole)
        self.is_multimodal = self._written is not whole
        self.config = build_config(self._written, self.overrides)
        self.config.name_or_path = self.name
        self.shape = read_shape(self.config)
        self.rescued_rope_base = rescued_rope_base(self._written)
        self._generation = self.files.read_json(_GENERATION)
        self.adapter = Adapter(adapter, adapter_commit) if adapter else None
        if self.adapter is None and self.files.find(ADAPTER_CONFIG):
            raise KVCError(
                f"{self.name} holds an adapter ({ADAPTER_CONFIG}) beside the base weights. To measure the adapted "
                f"model, add model.adapter={self.name}. To measure the base model, move the adapter's files away."
            )

    @cached_property
    def tokenizer(self) -> Any:
        """The tokenizer, or None for a folder without one. Such a model takes only token ids."""
        if self.is_local and not any(next(Path(self.name).glob(p), None) for p in ("tokenizer*", "vocab*")):
            return None
        missing = f"The tokenizer of {self.name} has no vocabulary. Restore its tokenizer.json."
        if self.is_local and not self.trust_remote_code and not any(map(self.files.find, _VOCABULARIES)):
            raise KVCError(missing)
        with self._tokenizer_files.explained(), quiet_transformers():
            tokenizer = AutoTokenizer.from_pretrained(
                self.name,
                revision=self._tokenizer_files.commit,
                trust_remote_code=self.trust_remote_code,
                config=self.config,
            )
        probe = text.decode_tokens(tokenizer, tokenizer("plain words", add_special_tokens=False)["input_ids"])
        if not probe.strip() and len(tokenizer) - len(tokenizer.added_tokens_decoder) < 16:
            raise KVCError(missing)
        return tokenizer

    @cached_property
    def _tokenizer_files(self) -> Files:
        if self.tokenizer_revision in (None, self.revision):
            return self.files
        return Files(self.name, "tokenizer_config.json", "model.path", self.tokenizer_revision)

    def decode(self, token_ids: Sequence[int]) -> str:
        """Returns the text of these tokens as `kvc.decode_tokens` does, or an empty text without a tokenizer."""
        return text.decode_tokens(self.tokenizer, token_ids) if self.tokenizer is not None else ""

    @cached_property
    def end_token_ids(self) -> tuple[int, ...]:
        """Every end token that the checkpoint names anywhere."""
        named = [getattr(source, "eos_token_id", None) for source in (self.config, self.tokenizer)]
        named.append((self._generation or {}).get("eos_token_id"))
        ids = [i for value in named if value is not None for i in (value if isinstance(value, list) else [value])]
        if not all(isinstance(i, int) for i in ids):
            raise KVCError(f"In the {_GENERATION} of {self.name}, eos_token_id must be token ids. Mend that file.")
        return tuple(sorted({i for i in ids if 0 <= i < self.shape.vocab_size}))

    @cached_property
    def notices(self) -> dict[str, str]:
        """What the checkpoint asks for that is not done, by topic."""
        if self._generation is None:  # transformers then takes these settings from the config
            found = unheeded.in_generation_settings(self._written, "config.json")
        else:
            found = unheeded.in_generation_settings(self._generation, _GENERATION)
        found |= unheeded.in_config(self._written, self.config)
        if self.tokenizer is not None:
            settings = self._tokenizer_files.read_json("tokenizer_config.json") or {}
            found |= unheeded.in_tokenizer_settings(settings, self.tokenizer)
        if self.is_multimodal:
            found["text model"] = "Only the checkpoint's language model is loaded, without its vision or audio parts."
        if _GENERATION in self.files.out_of_reach:
            found["end tokens"] = (
                f"{_GENERATION} is not cached and the hub is out of reach, so any end tokens that only it names are "
                "missing. Run `kvc fetch` online."
            )
        if self.is_local and self.files.find("pytorch_model.bin") and any(Path(self.name).glob("model*.safetensors")):
            found["weights"] = f"{self.name} holds weights in two forms. The safetensors count, not pytorch_model.bin."
        return found

    @cached_property
    def identity(self) -> str:
        """A name that is the same for the same model on any machine."""
        return f"folder:{fingerprint(Path(self.name))}" if self.is_local else f"{self.name}@{self.commit}"

    @cached_property
    def weights_hash(self) -> str | None:
        """A hash of all of a folder's weights. It is None on the hub, where the commit says as much."""
        return whole_hash(self.weight_files()) if self.is_local else None

    def weight_files(self) -> list[Path]:
        """Returns the paths of the weights' files, and downloads them first if it must."""
        return self.files.weights(self._written.get("transformers_weights"))

    def download(self) -> Path:
        """Caches all that a run needs, and returns the folder with the weights."""
        self.notices  # noqa: B018 - fetches the tokenizer
        if self.adapter:
            self.adapter.download()
        return self.weight_files()[0].parent


def _open_model(name: str | Path, revision: str | None, commit: str | None) -> Files:
    only_adapter = f"{name} holds an adapter and no model. Set model.adapter={name}, and model.path to its base model."
    try:
        files = Files(name, "config.json", "model.path", revision, commit)
    except KVCError as error:
        if http_status(error) == 404 and _hub_has_adapter(str(name), revision):
            raise KVCError(only_adapter) from error
        raise
    if files.find("config.json") is None:
        no_config = f"The folder {files.name} has no config.json. Name a model saved by transformers."
        raise KVCError(only_adapter if files.find(ADAPTER_CONFIG) else no_config)
    return files


def _hub_has_adapter(name: str, revision: str | None) -> bool:
    try:
        return bool(hf_hub_download(name, ADAPTER_CONFIG, revision=revision))
    except Exception:  # the first error is the one to report
        return False
