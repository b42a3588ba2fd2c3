"""The benchmarks' downloads, each pinned and cached."""

import contextlib
import hashlib
import http.client
import urllib.parse
import urllib.request
from collections.abc import Callable
from pathlib import Path

from kvc import KVCError
from kvc_eval.config import DataConfig
from kvc_eval.io.files import write_atomically


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fetch_file(repo: str, name: str, revision: str, sha256: str = "") -> Path:
    """A file of a set on the hub."""
    from huggingface_hub import hf_hub_download

    from kvc import explain_denial

    for again in (False, True):  # a damaged copy in the cache is replaced
        try:
            path = Path(hf_hub_download(repo, name, repo_type="dataset", revision=revision, force_download=again))
        except Exception as error:  # the hub's client raises its HTTP library's errors too
            raise KVCError(
                explain_denial(error, repo)
                or f"Cannot download {name} of {repo} ({type(error).__name__}). Check the network, run `kvc fetch` "
                "where there is one, or set data.path to a copy."
            ) from error
        if not sha256 or file_sha256(path) == sha256:
            return path
    raise KVCError(f"{name} of {repo} has the wrong checksum. Try again, or set data.path to a copy.")


def prompts_file(data: DataConfig) -> Path:
    """The file that `data.prompts` names, or else the benchmark's own."""
    if data.prompts == "official":
        return fetch_templates(data.prompts_url, data.prompts_sha256)
    if not (path := Path(data.prompts).expanduser()).is_file():
        raise KVCError(f"data.prompts must be official, builtin or a file, and {path} is no file.")
    return path


def fetch_templates(url: str, sha256: str, extract: Callable[[Callable[[str], bytes]], bytes] | None = None) -> Path:
    """`extract` makes the file that is checked and cached out of files beside `url`, which it asks for by name."""
    from huggingface_hub import constants

    # Under the hub's cache, which clusters already share between their nodes.
    path = Path(constants.HF_HUB_CACHE) / ".kv-compress" / f"{sha256}.json"
    if path.is_file() and file_sha256(path) == sha256:
        return path
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)  # so that a copy can be put there by hand
    if extract:
        by_hand = f"Clone the repository of {url}, and name that file in data.prompts."
    else:
        by_hand = (
            f"On a machine that reaches it, download {url}, and copy that file to {path}, or name it in data.prompts."
        )
    remedy = f"{by_hand} data.prompts=builtin needs no download, but its scores are not comparable."
    if constants.HF_HUB_OFFLINE:
        raise KVCError(f"The prompt templates are not cached, and HF_HUB_OFFLINE is set. {remedy}")
    try:
        content = extract(lambda name: _download(urllib.parse.urljoin(url, name))) if extract else _download(url)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise KVCError(
            f"Cannot download the prompt templates ({error}). A mirror of the hub does not have them. {remedy}"
        ) from error
    if hashlib.sha256(content).hexdigest() != sha256:
        raise KVCError(f"The prompt templates that arrived are cut off or changed. Try again. {remedy}")
    write_atomically(path, content)
    return path


def _download(url: str) -> bytes:
    with urllib.request.urlopen(url, timeout=30) as response:
        return response.read(1 << 20)
