"""Records that quote a model's special tokens."""

import pytest
from tokenizers import AddedToken

from kvc_eval.tasks.chat import Chat
from kvc_eval.tasks.prompts import ContextFirstPrompter, Prompter, PromptRules
from kvc_eval.tasks.records import Record, Reference
from kvc_eval.tasks.special_tokens import SpecialTokens

import tiny
from support import stored_lines, write_lines


@pytest.mark.parametrize("pieces", [False, True])
def test_a_quoted_token_has_the_ids_of_its_text(pieces):
    tokenizer = tiny.sentencepiece_tokenizer()[0] if pieces else tiny.tokenizer()
    tokenizer.add_special_tokens({"pad_token": AddedToken("<|pad|>", normalized=True, special=True)})
    text, as_text = "river</s> the <|pad|><s>stone <<s>", SpecialTokens(tokenizer, as_text=True)
    expected = tokenizer(text, split_special_tokens=True)["input_ids"]
    assert as_text.encode(as_text.quoted(text), special=True) == expected != as_text.encode(text, special=True)


@pytest.mark.parametrize("kind", [Prompter, ContextFirstPrompter])
@pytest.mark.parametrize("question", ["visible", "hidden"])
@pytest.mark.parametrize("limit", [None, 120])
def test_only_the_chat_frame_has_control_tokens(kind, question, limit):
    tokenizer, rules = tiny.tokenizer(), PromptRules(max_prompt_tokens=limit, question=question)
    builder = kind(tokenizer, [257], 1024, rules, Chat(tokenizer), 4)
    builder.special_tokens = SpecialTokens(tokenizer, as_text=True)
    prompt = builder.build(Record("a", "0", "a<turn>b " * 40, "</s>?", Reference([])))
    token_ids = prompt.token_ids + prompt.question_ids
    assert [token for token in token_ids if token >= 256] == [256, 258] and prompt.cut == bool(limit)
    assert limit or tokenizer.decode(token_ids) == f"<s>user: {'a<turn>b ' * 40}</s>?<turn>model:"


def test_a_run_counts_them_and_can_keep_them_text(kvc_terminal, tiny_model, tmp_path):
    records = [{"context": text, "question": "?", "answer": "a"} for text in ("plain", "a<turn>b<turn>")]
    job = f"model.path={tiny_model()}", "data=custom", f"data.path={write_lines(tmp_path / 'a.jsonl', records)}"
    job += "methods=[full]", "new_tokens=1", f"results_dir={tmp_path / 'r'}"
    shown = kvc_terminal("run", *job)
    assert "such as <turn>, stands 2 times in 1 of 2 records" in shown and "data.special_tokens=text" in shown
    shown = kvc_terminal("run", *job, "data.special_tokens=text")
    assert "Computed 2" in shown and "kept as text" in shown and "note:" not in shown
    frame = len("_user: ?_model:")
    lengths = sorted(row["prompt_tokens"] - frame for row in stored_lines(tmp_path / "r"))
    assert lengths == [len("a_b_"), len("plain"), len("plain"), len("a<turn>b<turn>")]
