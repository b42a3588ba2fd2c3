"""Small file operations that must leave no half-written result, and names for files."""

import hashlib
import json
import re
import secrets
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from kvc import KVCError

_LONGEST_NAME = 200  # with a writer's name and a suffix, a file system's 255


def write_atomically(path: Path, content: bytes | str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    staged = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        staged.write_bytes(content.encode() if isinstance(content, str) else content)
        staged.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        staged.unlink(missing_ok=True)


def slug(text: str) -> str:
    """A name that is safe in a path, a URL and a shell."""
    return re.sub(r"[^A-Za-z0-9_.]+", "-", text).strip("-.")[:60] or "unnamed"


def digest(value: Any, characters: int = 16) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:characters]


def file_name(name: str) -> str:
    """A subset's name as a part of a file's name, without a dot or a slash. `urllib.parse.unquote` undoes it."""
    return quote(name, safe="", errors="replace").replace(".", "%2E")


def require_file_name(name: str, what: str) -> None:
    if not 0 < len(file_name(name)) <= _LONGEST_NAME or unquote(file_name(name)) != name:
        raise KVCError(f"{what} {name[:40]!r} cannot name a subset: it is empty, too long or no valid text. Rename it.")
