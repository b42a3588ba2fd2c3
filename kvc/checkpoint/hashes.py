"""Two hashes of a model in a folder: a quick one that names it, and a whole one that guards its results."""

import contextlib
import hashlib
import json
import secrets
from collections.abc import Sequence
from pathlib import Path

from huggingface_hub import constants
from tqdm import tqdm

_SMALL_FILES = ["*.json", "*.txt", "*.model", "*.jinja"]


def fingerprint(folder: Path) -> str:
    """Hashes the small files whole, and a part of every tensor. Stored results carry it, so it never changes."""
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


def whole_hash(paths: Sequence[Path]) -> str:
    """Of every byte. A file is read once: its hash is remembered for as long as its size and times stay."""
    return hashlib.sha256(" ".join(map(_remembered_hash, paths)).encode()).hexdigest()[:16]


def _remembered_hash(path: Path) -> str:
    status = path.stat()
    # The time of the last change of status also moves when a tool puts the time of modification back.
    state = f"{path.resolve()} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
    name = hashlib.sha256(state.encode(errors="surrogateescape")).hexdigest()
    memo = Path(constants.HF_HUB_CACHE) / ".kv-compress" / "hashes" / name
    with contextlib.suppress(OSError):
        return memo.read_text()
    digest = hashlib.sha256()
    bar = tqdm(desc=f"Hashing {path.name}", total=status.st_size, unit="B", unit_scale=True, delay=3, leave=False)
    with path.open("rb") as file, bar:
        while chunk := file.read(1 << 24):
            digest.update(chunk)
            bar.update(len(chunk))
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        memo.parent.mkdir(parents=True, exist_ok=True)
        staged = memo.with_suffix(f".{secrets.token_hex(4)}")
        staged.write_text(digest.hexdigest())
        staged.replace(memo)
    return digest.hexdigest()
