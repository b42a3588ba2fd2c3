"""Chat messages, as data sets save them and as clients send them."""

from collections.abc import Mapping
from typing import Any

from kvc import KVCError

Message = dict[str, str]  # its role, which is system, user or assistant, and its content

_ROLES = {
    "system": "system",
    "developer": "system",
    "user": "user",
    "human": "user",
    "assistant": "assistant",
    "gpt": "assistant",
}
_TEXT_PARTS = ("text", "input_text", "output_text")


def read_messages(given: Any, place: str, alternating: bool = True) -> list[Message]:
    """With plain roles and one text each. `place` opens every refusal, and messages count from 1 there.

    A system message may come first. If they are `alternating`, the user then speaks, and the two take turns.
    """
    if not isinstance(given, list | tuple):
        raise KVCError(f"{place}: 'messages' must be a list, not {given!r:.40}. Give each a role and a content.")
    messages: list[Message] = []
    for number, found in enumerate(given, 1):
        where = f"{place}, message {number}"
        message = _read_message(found, where)
        if alternating:
            _require_order(message["role"], messages[-1]["role"] if messages else None, where)
        messages.append(message)
    if not any(message["role"] == "user" for message in messages):
        raise KVCError(f"{place}: 'messages' has no message from the user. Add one.")
    return messages


def _read_message(found: Any, place: str) -> Message:
    """ShareGPT's `from` and `value` stand for `role` and `content`."""
    if not isinstance(found, Mapping):
        raise KVCError(f"{place}: a message must have a role and a content, and this is {found!r:.40}. Give it both.")
    role = found.get("role") or found.get("from")
    content = found.get("value") if found.get("content") is None else found["content"]
    if role in ("tool", "function") or found.get("tool_calls") or found.get("function_call"):
        raise KVCError(f"{place}: tool calls and their results are not read. Write them as text, or remove them.")
    if not isinstance(role, str) or role.lower() not in _ROLES:
        raise KVCError(f"{place}: the role is {role!r:.40}. It must be system, user or assistant.")
    if isinstance(content, list | tuple):
        content = "".join(_text_of(part, place) for part in content)
    if not isinstance(content, str):
        raise KVCError(f"{place}: the content is {content!r:.40}. It must be text, or a list of text parts.")
    return {"role": _ROLES[role.lower()], "content": content}


def _text_of(part: Any, place: str) -> str:
    if isinstance(part, str):
        return part
    kind = (part.get("type") or "text") if isinstance(part, Mapping) else type(part).__name__
    if kind not in _TEXT_PARTS:
        raise KVCError(f"{place}: a part of the content is of type {kind!r:.40}, and only text is read. Remove it.")
    if not isinstance(part.get("text"), str):
        raise KVCError(f"{place}: a part of the content has no 'text'. Fill it in, or remove the part.")
    return part["text"]


def _require_order(role: str, before: str | None, place: str) -> None:
    if role == "system" and before:
        raise KVCError(f"{place}: the roles are out of order, as a system message can only come first. Move it there.")
    if role == "assistant" and before in (None, "system"):
        raise KVCError(f"{place}: the roles are out of order, as the assistant speaks before the user. Remove it.")
    if role == before:
        raise KVCError(f"{place}: the roles are out of order, as the {role} speaks twice in a row. Join the two.")
