"""Records that are conversations: `turns` beside a context, or `messages`. Each turn becomes a record of its own.

A turn may have its own `answer_prefix`, `max_new_tokens` and `task`, and a `reply`, which later turns see in place of
its first right answer. In a CSV file, either list is written as JSON. A `system` column, or a system message in first
place, replaces `chat.system`. A record that has a `question` beside its `context` is read without its turns, unless
`data.columns.turns` or `data.columns.messages` names them.

In `messages`, the assistant's thoughts are not scored, and content in text parts is joined. Empty turns, roles out of
order, images and tool calls are refused, with their place.

Shards and `kvc inspect` take whole conversations, and editing any turn recomputes its whole conversation. Under
`history=own` each sample sees its own answers; `engine=vllm` and likelihoods refuse that setting. Under `history=none`
with `question=visible`, each turn takes a prefill.
"""

import ast
import dataclasses
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from kvc import KVCError
from kvc_eval.io.jsonfiles import WrittenNumber
from kvc_eval.tasks.chat_messages import read_messages
from kvc_eval.tasks.columns import CONVERSATION_FIELDS, SAME_FIELD, respelt
from kvc_eval.tasks.doubts import Say
from kvc_eval.tasks.records import Conversation, Fields, Record, text_field, turn_name
from kvc_eval.tasks.thoughts import split_thoughts

HISTORIES = ("reference", "own", "none")
TURN = "turn"  # the grouping
_QUESTION, _ANSWER = ("question", "input"), ("answer", "answers")
# A quoted text, which is passed over, or the space between two dicts.
_TEXT_OR_GAP = re.compile(r"""('(?:[^'\\]|\\.)*+'?|"(?:[^"\\]|\\.)*+"?)|\}\s+\{""")

Turns = list[tuple[str, Fields]]  # each with its place, for messages


def is_conversation(fields: Fields) -> bool:
    """A record that is complete without its `turns` or `messages` is read without them."""
    has_question = any(fields.get(name) is not None for name in _QUESTION)
    is_complete = "context" in fields and has_question and any(_is_given(fields, n) for n in (*_QUESTION, *_ANSWER))
    return not is_complete and (_is_given(fields, "turns") or _is_given(fields, "messages"))


def read_turns(fields: Fields, place: str) -> tuple[str | None, Turns]:
    """The system message, and each turn's fields over those of its record."""
    if _is_given(fields, "turns") and _is_given(fields, "messages"):
        raise KVCError(f"{place}: both 'turns' and 'messages' are there. Drop one, as with data.columns.turns=null.")
    system = text_field(fields, "system", place) if _is_given(fields, "system") else None
    if _is_given(fields, "turns"):
        turns = _listed_turns(_items(fields["turns"], "turns", place), place)
    else:
        system, turns = _turns_of_messages(_items(fields["messages"], "messages", place), system, place)
    for where, turn in turns:
        if not any(_is_given(turn, name) for name in _QUESTION):
            raise KVCError(f"{where}: the turn is empty, as it has no question. Fill it in, or remove the turn.")
    of_turns = {*CONVERSATION_FIELDS, *_QUESTION, *_ANSWER, "reply"}
    common = {name: value for name, value in fields.items() if name not in of_turns}
    common["context"] = "" if fields.get("context") is None else fields["context"]
    return system, [(where, common | turn) for where, turn in turns]


def turn_records(
    turns: Turns, parsed: Sequence[Record], subset: str, name: str, index: int, system: str | None, history: str
) -> list[Record]:
    """Joins the records that a task has `parsed` from the turns into the conversation `name`."""
    first = parsed[0]
    if first.context.strip():
        conversation = Conversation(subset, name, system, "context")
    elif len(system or "") > len(first.input):
        conversation = Conversation(subset, name, system, "system message")
    else:
        conversation = Conversation(subset, name, system, "first message")
    records, is_labelled = [], any(record.answers for record in parsed)
    for number, ((place, fields), record) in enumerate(zip(turns, parsed, strict=True)):
        if is_labelled and not record.answers:
            raise KVCError(f"{place}: the turn's answer is empty or missing. Give each turn one, or none of them.")
        reply = text_field(fields, "reply", place) if "reply" in fields else next(iter(record.answers), "")
        if history == "reference" and not reply and number + 1 < len(turns):
            raise KVCError(f"{place}: the turn has no answer for later turns to see. Add one, or set history=own.")
        own: Fields = {"id": turn_name(name, number), "index": index, "groups": {**record.groups, TURN: str(number)}}
        records.append(dataclasses.replace(record, conversation=conversation, turn=number, reply=reply, **own))
    return records


def by_conversation(records: Iterable[Record]) -> dict[Conversation, list[Record]]:
    """Each one's turns, in their order."""
    found: dict[Conversation, list[Record]] = {}
    for record in records:
        if record.conversation:
            found.setdefault(record.conversation, []).append(record)
    return {key: sorted(turns, key=lambda turn: turn.turn or 0) for key, turns in found.items()}


def announce_conversations(
    conversations: Sequence[Conversation], history: str, question: str, system: str | None, say: Say
) -> None:
    """`system` is `chat.system`."""

    def some(chosen: Sequence[Conversation]) -> str:
        return f"{len(chosen)} of {len(conversations)} conversations (the first is {chosen[0].subset} {chosen[0].id})"

    if not conversations and history != "reference":
        say("history", f"history={history} has no effect: the records have no turns.")
    if system is not None and (own := [c for c in conversations if c.system is not None]):
        say("own system", f"The record's own system message takes the place of chat.system in {some(own)}.")
    bare = [conversation for conversation in conversations if conversation.document == "first message"]
    if bare and history == "none":
        say("no context", f"There is no context in {some(bare)}, so under history=none a turn sees only its question.")
    elif bare and question == "hidden":
        say(
            "no context",
            f"There is no context in {some(bare)}, so the first message is compressed, and methods see its question. "
            "To hide that, move the document into a column 'context'.",
        )
    if conversations and history == "none" and question == "visible":
        say("prefill a turn", "Under history=none and question=visible, each turn has a prefill of its own.")


def _is_given(fields: Fields, name: str) -> bool:
    value = fields.get(name)
    return bool(value.strip()) if isinstance(value, str) else value is not None


def _items(value: Any, name: str, place: str) -> list[Any]:
    if isinstance(value, str):
        value = _saved_as_text(value, name, place)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping) and all(isinstance(column, list) for column in value.values()):
        # `datasets` keeps a list of dicts as a dict of lists.
        if len({len(column) for column in value.values()}) > 1:
            raise KVCError(f"{place}: the lists in {name!r} differ in length. Give each turn all of its fields.")
        value = [dict(zip(value, item, strict=True)) for item in zip(*value.values(), strict=True)]
    if not isinstance(value, list | tuple):
        raise KVCError(f"{place}: {name!r} must be a list, not {value!r:.40}. Put it in brackets.")
    if not value:
        raise KVCError(f"{place}: {name!r} is empty. Give it at least one turn, or remove the record.")
    return list(value)


def _saved_as_text(text: str, name: str, place: str) -> Any:
    """As JSON, Python or NumPy prints a list of dicts. NumPy parts them by a space or a line break alone."""
    try:
        return json.loads(text, parse_float=WrittenNumber)
    except (ValueError, RecursionError):
        pass
    try:
        items = ast.literal_eval(_TEXT_OR_GAP.sub(lambda found: found[1] or "}, {", text.strip()))
        if all(isinstance(item, dict) for item in items):  # Python would join NumPy's texts into one
            return items
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        pass
    raise KVCError(f"{place}: {name!r} is text that is no readable list. Write it as JSON does.")


def _listed_turns(items: list[Any], place: str) -> Turns:
    turns = []
    for number, item in enumerate(items):
        where = f"{place}, turn {number}"
        if not isinstance(item, str | Mapping):
            raise KVCError(f"{where}: a turn is {item!r:.40}. Give it a question and an answer.")
        named = {"question": item} if isinstance(item, str) else {str(k).strip().lower(): v for k, v in item.items()}
        turn = {name: value for name, value in respelt(named).items() if value is not None and name != "_id"}
        if "role" in turn and not turn.keys() & {"question", *SAME_FIELD}:
            raise KVCError(f"{where}: this is a chat message. Call the column 'messages', or give it a question.")
        if "context" in turn:
            raise KVCError(f"{where}: a turn has no context of its own. Move that text into its question.")
        turns.append((where, turn))
    return turns


def _turns_of_messages(items: list[Any], system: str | None, place: str) -> tuple[str | None, Turns]:
    messages = read_messages(items, place)
    if messages[0]["role"] == "system":
        first = messages.pop(0)["content"]
        if system not in (None, first):
            raise KVCError(f"{place}: the column 'system' and the first message differ. Remove one of them.")
        system = first
    if len(messages) > 1 and messages[-1]["role"] == "user":
        raise KVCError(f"{place}: the last message is the user's, so its turn has no reference. Add one, or remove it.")
    turns: Turns = []
    for message in messages:
        text = message["content"]
        if message["role"] == "user":
            turns.append((f"{place}, turn {len(turns)}", {"question": text}))
            continue
        where, turn = turns[-1]
        if not text.strip():
            raise KVCError(f"{where}: the assistant's message is empty. Fill it in, or remove the turn.")
        answer = split_thoughts(text)[1]
        turn |= {"answer": [answer if answer.strip() else text], "reply": text}
    return system, turns
