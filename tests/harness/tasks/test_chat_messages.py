"""Chat messages are read in their common forms, or refused with the cause."""

import pytest

from kvc import KVCError
from kvc_eval.tasks.chat import Chat
from kvc_eval.tasks.chat_messages import read_messages

import tiny

SYSTEM, USER, ASSISTANT = ({"role": role, "content": role[0]} for role in ("system", "user", "assistant"))


def test_roles_and_parts_come_to_plain_messages():
    given = [
        {"role": "developer", "content": "s"},
        {"role": "User", "content": [{"type": "text", "text": ""}, {"type": "text", "text": "u", "image": None}]},
        {"from": "gpt", "value": "a", "tool_calls": None},
    ]
    assert read_messages(given, "here") == [SYSTEM, USER, ASSISTANT]
    assert read_messages([USER, USER, SYSTEM], "here", alternating=False) == [USER, USER, SYSTEM]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("hello", "must be a list"),
        ([], "no message from the user"),
        (["hello"], "message 1: a message must have a role"),
        ([USER, USER], "message 2: .* user speaks twice"),
        ([SYSTEM, ASSISTANT, USER], "message 2: .* assistant speaks before"),
        ([USER, SYSTEM], "system message can only come first"),
        ([USER, {"role": "tool", "content": "1"}], "tool calls"),
        ([{"role": ["user"], "content": "u"}], "role is"),
        ([{"role": "user", "content": None}], "content is None"),
        ([{"role": "user", "content": [{"type": "image_url"}]}], "of type 'image_url'"),
        ([{"role": "user", "content": [{"type": "text"}]}], "has no 'text'"),
    ],
)
def test_other_messages_are_refused(given, cause):
    with pytest.raises(KVCError, match=cause):
        read_messages(given, "here")


def test_a_template_must_show_every_message():
    tokenizer = tiny.tokenizer()
    with pytest.raises(KVCError, match="leaves out message 2 of 3, from the assistant"):
        Chat(tokenizer).render([USER, ASSISTANT, USER])
    tokenizer.chat_template = "{% for m in messages %}{{ m.content }},{% endfor %}"
    chat = Chat(tokenizer, system="default")
    assert (chat.render([USER]), chat.render([SYSTEM, USER])) == ("default,u,", "s,u,")
    tokenizer.chat_template = "{{ raise_exception('No system role') }}"
    with pytest.raises(KVCError, match="refuses these messages: No system role"):
        chat.render([USER])
