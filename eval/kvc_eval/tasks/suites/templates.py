"""Prompt templates. The authors keep theirs inside Python files, which are fetched and parsed, but never run."""

import ast
import hashlib
import io
import json
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import TypeVar

from kvc import KVCError
from kvc_eval.config import DataConfig
from kvc_eval.io.jsonfiles import read_objects
from kvc_eval.tasks import downloads

Node = TypeVar("Node", bound=ast.expr)
Texts = dict[str, str]
Extract = Callable[[Callable[[str], ast.Module]], Texts]  # from the authors' files, which it asks for by name
_SLOT = re.compile(r"\{(\w+)\}")


@dataclass(frozen=True)
class Templates:
    name: str  # "official", "builtin" or "custom-<digest>": only the first is comparable with published scores
    texts: Texts
    place: str

    def checked(self, key: str, needed: Collection[str] = (), allowed: Collection[str] = ()) -> str:
        """With each of the `needed` slots, and no others but the `allowed`. {question} is read as {input}."""
        if not isinstance(self.texts.get(key), str):
            raise KVCError(f"{self.place} has no template named {key!r}. Add one.")
        text = self.texts[key].replace("{question}", "{input}")
        slots = _SLOT.findall(text)
        for slot in (slot for slot in needed if slot not in slots):
            raise KVCError(f"{self.place}: the template {key!r} has no {{{slot}}}. Add it.")
        for slot in (slot for slot in slots if slot not in (*needed, *allowed)):
            raise KVCError(f"{self.place}: nothing fills the {{{slot}}} of the template {key!r}. Remove it.")
        if slots.count("context") > 1:
            raise KVCError(f"{self.place}: the template {key!r} has {{context}} twice. Keep one.")
        return text


def filled(template: str, slots: Mapping[str, str]) -> str:
    """In one pass, so that a record's own braces stay."""
    return _SLOT.sub(lambda slot: slots[slot[1]], template)


def split_after_context(template: str) -> tuple[str, str]:
    opening, slot, rest = template.partition("{context}")
    return opening + slot, rest


def load_templates(data: DataConfig, builtin: Texts, extract: Extract) -> Templates:
    """`data.prompts_sha256` is that of the extracted templates, as they are cached."""
    if data.prompts == "builtin":
        return Templates("builtin", builtin, "the built-in templates")

    def extracted(read: Callable[[str], bytes]) -> bytes:
        return _saved(extract(lambda name: _parsed(read(name))))

    if data.prompts == "official":
        path = downloads.fetch_templates(data.prompts_url, data.prompts_sha256, extracted)
    else:
        path = downloads.prompts_file(data)
    try:
        content = (
            extracted(lambda name: (path.parent / name).read_bytes()) if path.suffix == ".py" else path.read_bytes()
        )
    except (OSError, ValueError) as error:
        raise KVCError(
            f"Cannot take the templates from {path.parent}: {error}. Name the file in a clone of {data.prompts_url}, "
            "or a JSON file."
        ) from error
    texts = {key: text for _, fields in read_objects(io.BytesIO(content), str(path)) for key, text in fields.items()}
    found = hashlib.sha256(_saved(texts)).hexdigest()
    return Templates("official" if found == data.prompts_sha256 else f"custom-{found[:8]}", texts, str(path))


def table(code: ast.Module, name: str, keys: Collection[str]) -> Texts:
    """Some entries of a dict that the code spells out."""
    found = ast.literal_eval(_assigned(code, name, ast.Dict))
    if missing := [key for key in keys if not isinstance(found.get(key), str)]:
        raise ValueError(f"{name} has no {missing[0]}")
    return {key: found[key] for key in keys}


def restatement(code: ast.Module) -> str:
    """Both benchmarks turn a search for a number into a question, in an f-string. Its slot becomes {target}."""
    parts = _assigned(code, "prefix", ast.JoinedStr).values
    return "".join(str(part.value) if isinstance(part, ast.Constant) else "{target}" for part in parts)


def _assigned(code: ast.Module, name: str, kind: type[Node]) -> Node:
    for node in ast.walk(code):
        match node:
            case ast.Assign(targets=[ast.Name(id=target)], value=value) if target == name and isinstance(value, kind):
                return value
    raise ValueError(f"the code does not define {name}")


def _parsed(source: bytes) -> ast.Module:
    try:
        with warnings.catch_warnings(action="ignore"):  # of escapes in their strings
            return ast.parse(source)
    except SyntaxError as error:
        raise ValueError(f"line {error.lineno} is not Python") from None


def _saved(texts: Texts) -> bytes:
    return json.dumps(texts, indent=1, sort_keys=True).encode()
