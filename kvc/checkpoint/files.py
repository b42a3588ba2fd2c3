"""The files of a model or an adapter, in a folder or on the hub at one commit."""

import contextlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from huggingface_hub import errors as hub_errors
from huggingface_hub import hf_hub_download, try_to_load_from_cache

from kvc.errors import KVCError, first_line

_WEIGHTS = ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin", "pytorch_model.bin.index.json")
_LARGEST_JSON = 64 << 20


class Files:
    def __init__(
        self, name: str | Path, anchor: str, setting: str, revision: str | None = None, commit: str | None = None
    ) -> None:
        """`anchor` is a file that must be there, and `setting` the key that names these files to a user.

        With `commit` the files are those of that commit, and `latest_commit` is where `revision` stands now.
        """
        self.is_local = Path(name).expanduser().is_dir()
        self.name = str(Path(name).expanduser()) if self.is_local else str(name)
        self.setting = setting
        self.commit = self.latest_commit = None
        self.out_of_reach: set[str] = set()  # optional files that are not cached, while the hub cannot be asked
        if self.is_local:
            return
        if not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", self.name):
            raise KVCError(f"The folder {self.name} does not exist. Check {setting}.")
        with self.explained():
            try:
                self.latest_commit = Path(hf_hub_download(self.name, anchor, revision=revision)).parent.name
            except Exception:
                if not commit:  # a run that has its commit needs no hub
                    raise
            self.commit = commit or self.latest_commit
            hf_hub_download(self.name, anchor, revision=self.commit)

    def find(self, name: str) -> Path | None:
        """A file that need not be there."""
        if self.is_local:
            return path if (path := Path(self.name) / name).is_file() else None
        if (cached := try_to_load_from_cache(self.name, name, revision=self.commit)) is not None:
            return Path(cached) if isinstance(cached, str) else None
        with self.explained():
            try:
                return Path(hf_hub_download(self.name, name, revision=self.commit))
            except hub_errors.EntryNotFoundError as error:
                if http_status(error) not in (None, 404):
                    raise
                if http_status(error) is None:
                    self.out_of_reach.add(name)
                return None

    def read_json(self, name: str) -> dict[str, Any] | None:
        if (path := self.find(name)) is None:
            return None
        if path.stat().st_size > _LARGEST_JSON:
            raise KVCError(f"{path} is over {_LARGEST_JSON >> 20} MiB, so it is no settings file. Restore it.")
        try:
            content = json.loads(path.read_bytes())
        except (ValueError, RecursionError) as error:
            raise KVCError(f"{path} is not valid JSON: {first_line(error)}. Mend that file.") from error
        if not isinstance(content, dict):
            raise KVCError(f"{path} must hold a JSON object. Mend that file.")
        return content

    def weights(self, named: str | None = None) -> list[Path]:
        """The files that hold the weights, after their index if they have one. It downloads them."""
        for name in [named] if named else _WEIGHTS:
            if (path := self.find(name)) is None:
                continue
            if self.is_local and not named:
                _refuse_two_sets(path)
            if path.suffix != ".json":
                return [path]
            shards = sorted(set((self.read_json(name) or {}).get("weight_map", {}).values()))
            found = {shard: self.find(shard) for shard in shards}
            if missing := [shard for shard, place in found.items() if place is None]:
                raise KVCError(f"{self.name} lacks {missing[0]}, which {name} lists. Copy it, or run `kvc fetch`.")
            return [path, *filter(None, found.values())]
        if self.is_local:
            raise KVCError(f"{self.name} has no {named or _WEIGHTS[0]} and no shards with an index. Save the weights.")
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
        def has(kind: Any) -> bool:
            return any(isinstance(cause, kind) for cause in _causes(error))

        if has(hub_errors.GatedRepoError):
            return f"{self.name} is gated. Accept its terms on its hub page, then run `hf auth login`."
        if has(hub_errors.RevisionNotFoundError):
            return f"{self.name} has no such revision. Check model.revision and model.paper.tokenizer_revision."
        if has(hub_errors.RepositoryNotFoundError):
            return f"{self.name} is neither a folder nor a model on the hub. Check the name, or `hf auth login`."
        if denial := explain_denial(error, self.name):
            return denial
        # Older clients close themselves when a connection is refused, and fail so on their own retry.
        if has(hub_errors.LocalEntryNotFoundError | hub_errors.HfHubHTTPError) or "has been closed" in str(error):
            return (
                f"{self.name} is not a folder, is not cached, and the hub did not supply it. Check the name "
                f"and the network, run `kvc fetch` where there is one, or set {self.setting} to a folder."
            )
        return f"Cannot load {self.name}: {first_line(error)} Check that its files are whole."


def http_status(error: BaseException) -> int | None:
    """What the server answered, if the error came from an answer."""
    statuses = (getattr(getattr(cause, "response", None), "status_code", None) for cause in _causes(error))
    return next(filter(None, statuses), None)


def explain_denial(error: BaseException, name: str) -> str | None:
    """Returns the cause and the remedy if the hub answered 401, 403 or 429 for `name`, and otherwise None. The hub's
    client reports these answers as faults of the network.
    """
    return {
        401: f"The hub does not accept your token for {name} (401). Run `hf auth login`, and check HF_TOKEN.",
        403: f"Your token has no right to read {name} (403). In the token's settings on the hub, allow it to read "
        "this repository and gated ones, or log in with a read token: `hf auth login`.",
        429: f"The hub refuses {name} for too many requests (429). Run `kvc fetch` once, and set HF_HUB_OFFLINE=1.",
    }.get(http_status(error) or 0)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _refuse_two_sets(chosen: Path) -> None:
    """Saving a model anew leaves the files of the other form behind, and transformers would take the single one."""
    shards = f"{chosen.stem}-*-of-*{chosen.suffix}"
    rivals = [] if chosen.suffix == ".json" else sorted(chosen.parent.glob(f"{chosen.name}.index.json"))
    if rivals := rivals + sorted(chosen.parent.glob(shards))[:1]:
        raise KVCError(
            f"{chosen.parent} holds two sets of weights: {chosen.name}, and shards "
            f"({', '.join(path.name for path in rivals)}). Remove the set that is out of date."
        )
