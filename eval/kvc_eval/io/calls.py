"""Methods as they are typed with settings: snapkv(window=8), or kvpress.AdaKVPress(kvpress.SnapKVPress)."""

import ast
import re
from typing import Any

from kvc import KVCError

_LONGEST = 1000
_WORDS = {"true": True, "false": False, "null": None}


def split_call(text: str) -> tuple[str, dict[str, Any]]:
    """The name and its settings. A setting without a name is `press`, and an inner call a dict with a `_target_`."""
    name, opened, rest = text.partition("(")
    if not opened:
        return text, {}
    try:
        call = ast.parse(f"f({rest}", mode="eval").body if len(text) <= _LONGEST else None
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise SyntaxError
        return name.strip(), _settings(call)
    except (SyntaxError, RecursionError, MemoryError):
        raise KVCError(f"Cannot read the method {text[:80]!r}. Write its settings as name(key=value, ...).") from None


def as_call(value: str | dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The name and the settings of a setting's value, which is text or an inner call."""
    if isinstance(value, str):
        return split_call(value)
    return str(value.get("_target_")), {key: inner for key, inner in value.items() if key != "_target_"}


def quote_calls(listed: str) -> str:
    """Puts each call of a list in quotes, as Hydra would take it for a function of its own."""
    pieces, depth, start = [], 0, 0
    for found in re.finditer(r"""'[^']*'|"[^"]*"|[\w.-]*\(|\)""", listed):
        if found[0].endswith("("):
            if depth == 0:
                pieces.append(listed[start : found.start()])
                start = found.start()
            depth += 1
        elif found[0] == ")" and (depth := depth - 1) == 0:
            pieces.append("'" + listed[start : found.end()].replace("'", '"') + "'")
            start = found.end()
    return "".join(pieces) + listed[start:]


def _settings(call: ast.Call) -> dict[str, Any]:
    if len(call.args) > 1 or any(keyword.arg is None for keyword in call.keywords):
        raise SyntaxError
    inner = {"press": _value(call.args[0])} if call.args else {}
    return inner | {str(k.arg): _value(k.value) for k in call.keywords}


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.Call):
        return {"_target_": ast.unparse(node.func)} | _settings(node)
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        word = ast.unparse(node).replace(" ", "")
        return _WORDS.get(word, word)
