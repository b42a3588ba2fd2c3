"""A user's conversations are read from every form of file, or refused with their place and the cause."""

import json

import datasets
import numpy as np
import pandas as pd
import pytest

from kvc import KVCError
from kvc_eval.config import DataConfig, RunConfig
from kvc_eval.tasks.chat import Chat
from kvc_eval.tasks.custom import Custom
from kvc_eval.tasks.task import Setup

from support import write_lines

TURNS = [{"question": "Who's\nthat?", "answer": "Ida"}, {"question": "And?", "answer": "Max", "answer_prefix": "It is"}]
RECORDS = [{"_id": "a", "context": "C", "turns": TURNS}, {"_id": "b", "context": "D", "turns": TURNS[:1]}]


def read(path, say=lambda *_: None):
    task = Custom(RunConfig(data=DataConfig("custom", str(path))))
    [records] = task.load(Setup(None, 1024, Chat(None, "none"), say)).values()
    return [(r.conversation.id, r.turn, r.context, r.input, r.answers, r.answer_prefix) for r in records]


@pytest.mark.parametrize("form", ["json", "csv", "python.csv", "parquet", "numpy.csv", "saved"])
def test_every_form_of_file_gives_the_same_turns(tmp_path, form):
    table, path = pd.DataFrame(RECORDS), tmp_path / f"chats.{form}"
    if form == "json":
        table.to_json(path, orient="records")
    elif form == "csv":
        table.assign(turns=table["turns"].map(json.dumps)).to_csv(path, index=False)
    elif form == "python.csv":
        table.to_csv(path, index=False)
    elif form == "saved":
        datasets.Dataset.from_list(RECORDS).save_to_disk(path)
    else:
        table.to_parquet(path)
        if form == "numpy.csv":
            pd.read_parquet(path).to_csv(path, index=False)
    first = "Who's\nthat?", ["Ida"], ""
    assert read(path) == [("a", 0, "C", *first), ("a", 1, "C", "And?", ["Max"], "It is"), ("b", 0, "D", *first)]


def test_short_messages_that_numpy_prints_on_one_line_are_read(tmp_path):
    texts = ["} {", "it's", "\\", "\"'} {"]
    messages = [{"role": role, "content": text} for role, text in zip(["user", "assistant"] * 2, texts, strict=True)]
    pd.DataFrame({"messages": [np.array(messages)]}).to_csv(tmp_path / "chats.csv", index=False)
    assert [(turn[3], *turn[4]) for turn in read(tmp_path / "chats.csv")] == [tuple(texts[:2]), tuple(texts[2:])]


def said(*roles, content="text"):
    return {"messages": [{"role": role, "content": content} for role in roles]}


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        ({"context": "c", "turns": []}, "line 2: 'turns' is empty"),
        ({"context": "c", "turns": [{"question": " ", "answer": "a"}]}, "turn 0: the turn is empty"),
        ({"context": "c", "turns": [{"question": "q", "answer": "a"}, "q"]}, "turn 1: the turn's answer is empty"),
        ({"context": "c", "turns": ["q", "q"]}, "no answer for later turns to see"),
        ({"context": "c", "turns": "[{"}, "no readable list"),
        ({"turns": said("user")["messages"]}, "Call the column 'messages'"),
        ({"turns": TURNS} | said("user"), "both 'turns' and 'messages'"),
        (said("user", "assistant", "assistant"), "message 3: the roles are out of order"),
        (said("user", "assistant", "user"), "the last message is the user's"),
        (said("user", "assistant", content=""), "the assistant's message is empty"),
        (RECORDS[0], "'a' stands twice"),
    ],
)
def test_a_faulty_conversation_is_refused(tmp_path, record, cause):
    with pytest.raises(KVCError, match=cause):
        read(write_lines(tmp_path / "chats.jsonl", [RECORDS[0], record]))


@pytest.mark.parametrize(
    ("record", "notes"),
    [
        (RECORDS[0] | {"source": "a book"}, []),
        (said("user", "assistant") | {"id": "1", "prompt": "text"}, []),
        ({"id": "1", "story": "Once upon a time", "turns": TURNS}, ["set data.columns.context='story'"]),
        (said("user", "assistant") | {"contxt": "C"}, ["set data.columns.context='contxt'"]),
        ({"context": "C", "turns": [TURNS[0] | {"id": 1, "max_new_token": 3}]}, ["'max_new_token' is not read"]),
    ],
)
def test_a_document_or_a_misspelt_field_is_not_passed_over_in_silence(tmp_path, record, notes):
    heard = []
    read(write_lines(tmp_path / "chats.jsonl", [record]), lambda _, text: heard.append(text))
    unread = [text for text in heard if "is not read" in text]
    assert len(unread) == len(notes) and all(note in text for note, text in zip(notes, unread, strict=True))
