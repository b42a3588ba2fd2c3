"""Conversations, from a user's file to the report, beside transformers and the dense oracle."""

import random

import pytest
import torch
import transformers

import kvc
import kvc_eval

import oracle
import tiny
from support import WORDS, stored_lines, write_lines

NEW = 5
CHAT = "<s>{% for m in messages %}{{ m.role }}: {{ m.content }}<turn>{% endfor %}assistant:"
# As Qwen3's: earlier turns lose their thoughts, and so the empty ones with which their prompt ended.
DROPS_THOUGHTS = (
    "<s>{% for m in messages %}{{ m.role }}: {{ m.content.split('</think>')[-1] }}<turn>{% endfor %}assistant: "
    "{% if not enable_thinking %}<think></think>{% endif %}"
)


def conversation(index, turns=3, words=20):
    generator = random.Random(index)
    asked = [{"question": f"Which {word}?", "answer": word} for word in generator.choices(WORDS, k=turns)]
    return {"_id": f"c{index}", "context": " ".join(generator.choices(WORDS, k=words)) + ". ", "turns": asked}


def messages_of(record, replies):
    """Up to the question after these replies."""
    messages = [{"role": "user", "content": record["context"] + record["turns"][0]["question"]}]
    for reply, turn in zip(replies, record["turns"][1:], strict=False):
        messages += [{"role": "assistant", "content": reply}, {"role": "user", "content": turn["question"]}]
    return messages


def templated(tokenizer, messages, thinking=False):
    return tokenizer.apply_chat_template(messages, add_generation_prompt=True, enable_thinking=thinking)["input_ids"]


@pytest.fixture
def talk(kvc_terminal, own_model, tmp_path):
    def run(records, *overrides, template=CHAT, command="run", to="results", **options):
        if template:
            (own_model / "chat_template.jinja").write_text(template)
        else:
            (own_model / "chat_template.jinja").unlink()
        path = write_lines(tmp_path / "chats.jsonl", records) if isinstance(records, list) else records
        job = [f"model.path={own_model}", "data=custom", f"data.path={path}", f"results_dir={tmp_path / to}"]
        return kvc_terminal(command, *job, "methods=[full]", f"max_new_tokens={NEW}", *overrides, **options)

    return run


@pytest.fixture
def prompts(monkeypatch):
    """By record and turn: the tokens that were compressed, and the rest. All answers are `prompts.answer`."""

    class Seen(dict):
        answer = "x"

    def stream(llm, requests):
        answer = llm.tokenizer(seen.answer, add_special_tokens=False).input_ids
        for request in (requests := list(requests)):
            seen[request.tag.record.id] = list(map(int, request.token_ids)), list(map(int, request.question_ids))
            yield (output := kvc.Output(request, 0, answer, 1))
            if request.turn and request.turn.then and (following := request.turn.then(output)):
                requests.append(following)

    seen = Seen()
    monkeypatch.setattr(kvc.LLM, "stream", stream)
    return seen


def text_of(prompt):
    return tuple(map(tiny.tokenizer().decode, prompt))


def rows_of(folder):
    rows = {(row["method"], row["_id"], row["turn"], row["sample"]): row for row in stored_lines(folder)}
    assert len(rows) == len(stored_lines(folder))
    return {key: {name: value for name, value in row.items() if name != "kl"} for key, row in rows.items()}


@pytest.mark.parametrize(
    ("history", "template"), [("reference", DROPS_THOUGHTS), ("own", DROPS_THOUGHTS), ("none", CHAT)]
)
def test_the_full_cache_equals_transformers(talk, own_model, tmp_path, history, template):
    record = conversation(0)
    assert "Computed 3 predictions from 1 prefill " in talk([record], f"history={history}", template=template)
    tokenizer, model = transformers.AutoTokenizer.from_pretrained(own_model), tiny.model()
    rows, replies = rows_of(tmp_path / "results"), []
    for number, turn in enumerate(record["turns"]):
        messages = messages_of(record | {"turns": [turn]} if history == "none" else record, replies)
        ids = templated(tokenizer, messages)
        new = model.generate(torch.tensor([ids]), max_new_tokens=NEW, do_sample=False)[0, len(ids) :]
        row, expected = rows["full", "c0", number, 0], tokenizer.decode(new, skip_special_tokens=True)
        assert (row["pred"], row["prompt_tokens"], row["answers"]) == (expected, len(ids), [turn["answer"]])
        replies.append(expected if history == "own" else turn["answer"])


@pytest.mark.parametrize("question", ["hidden", "visible"])
@pytest.mark.slow
def test_a_method_equals_the_dense_oracle(talk, own_model, tmp_path, question):
    record = conversation(1, turns=2, words=12)
    talk([record], "methods=[kvc-w8-l2]", "cache_sizes=[32]", f"question={question}")
    tokenizer = transformers.AutoTokenizer.from_pretrained(own_model)
    shown = record["context"] + (record["turns"][0]["question"] if question == "visible" else "")
    ids, length = templated(tokenizer, messages_of(record, [record["turns"][0]["answer"]])), 7 + len(shown.encode())
    dense = oracle.Dense(own_model, ids[:length])
    oracle.compress(dense, "kvc-w8-l2", 32)
    for token in ids[length:]:
        dense.feed(token)
    expected = tokenizer.decode(dense.generate(NEW).argmax(-1), skip_special_tokens=True)
    assert rows_of(tmp_path / "results")["kvc-w8-l2", "c1", 1, 0]["pred"] == expected


@pytest.mark.slow
def test_smollm2_equals_transformers_under_its_own_template(kvc_terminal, smollm2, tmp_path):
    record = conversation(2, words=360)  # long enough for later turns to be tokenised from near its end
    job = [f"model.path={smollm2}", "data=custom", f"data.path={write_lines(tmp_path / 'chats.jsonl', [record])}"]
    kvc_terminal("run", *job, "methods=[full]", "max_new_tokens=4", "history=own", f"results_dir={tmp_path}/r")
    tokenizer, rows = transformers.AutoTokenizer.from_pretrained(smollm2), rows_of(tmp_path / "r")
    replies = [rows["full", "c2", n, 0]["pred"] for n in (0, 1)]
    ids = templated(tokenizer, messages_of(record, replies))
    model = transformers.AutoModelForCausalLM.from_pretrained(smollm2, dtype="float32")
    new = model.generate(torch.tensor([ids]), max_new_tokens=4, do_sample=False)[0, len(ids) :]
    last = rows["full", "c2", 2, 0]
    assert (last["pred"], last["prompt_tokens"]) == (tokenizer.decode(new, skip_special_tokens=True), len(ids))


@pytest.mark.parametrize("question", ["hidden", "visible"])
@pytest.mark.slow
def test_a_long_context_has_the_tokens_of_the_whole_text(talk, prompts, own_model, question):
    """This tokenizer joins the context's last space with the question's first word."""
    tokenizer = tiny.sentencepiece_tokenizer()[0]
    tiny.save(own_model, vocab_size=320, max_position_embeddings=4096)
    tokenizer.save_pretrained(own_model)
    record = conversation(0, words=500)
    record["turns"][0]["question"] = "river?"
    talk([record], f"question={question}")
    tokenizer = transformers.AutoTokenizer.from_pretrained(own_model)
    for number in range(3):
        compressed, rest = prompts[f"c0, turn {number}"]
        replies = [turn["answer"] for turn in record["turns"][:number]]
        assert compressed + rest == templated(tokenizer, messages_of(record, replies))
        assert tokenizer.decode(compressed).endswith("river?" if question == "visible" else ".")


@pytest.mark.parametrize(("template", "seen"), [(CHAT, "<think>so</think>Yes"), (DROPS_THOUGHTS, "Yes")])
@pytest.mark.slow
def test_the_template_decides_whether_own_thoughts_stay(talk, prompts, tmp_path, template, seen):
    prompts.answer = "<think>so</think>Yes. No"
    talk([conversation(0, turns=2)], "history=own", "chat.thinking=true", "data.stop=[.]", template=template)
    assert f"<turn>assistant: {seen}<turn>user: " in text_of(prompts["c0, turn 1"])[1]
    assert [row["pred"] for row in stored_lines(tmp_path / "results")] == ["Yes", "Yes"]


@pytest.mark.slow
def test_a_base_model_gets_plain_text(talk, prompts):
    record = {"context": "C", "turns": [{"question": "a?", "answer": "b"}, {"question": "c?", "answer": "d"}]}
    talk([record], "data.template='Text: {context}\\nQ: {question}\\nA:'", template=None)
    assert text_of(prompts["#0, turn 1"]) == ("<s>Text: C", "\nQ: a?\nA: b\nQ: c?\nA:")


def test_messages_with_a_system_message_and_parts(talk, prompts, tmp_path):
    def record(name, system, first):
        parts = [{"type": "text", "text": text} for text in ("And ", "then?")]
        said = [system, first, "<think>so</think>One", parts, "Two"]
        roles = ["system", "user", "assistant", "user", "assistant"]
        return {"_id": name, "messages": [{"role": r, "content": c} for r, c in zip(roles, said, strict=True)]}

    said = talk([record("a", "Brief.", "A long text. Why?"), record("b", "A long text.", "Why?")])
    later = "<turn>assistant: <think>so</think>One<turn>user: And then?<turn>assistant:"
    assert text_of(prompts["a, turn 1"]) == ("<s>system: Brief.<turn>user: A long text. Why?", later)
    assert text_of(prompts["b, turn 1"]) == ("<s>system: A long text.<turn>user: ", f"Why?{later}")
    assert "no context in 1 of 2 conversations" in said
    rows = rows_of(tmp_path / "results")
    assert [rows["full", name, 0, 0]["question"] for name in "ab"] == ["visible", "hidden"]
    assert rows["full", "a", 0, 0]["answers"] == ["One"]
    assert len({row["context_hash"] for row in rows.values()}) == 2


@pytest.mark.slow
def test_what_cannot_be_served_is_refused_before_any_work(talk, tmp_path):
    records = [conversation(0)]
    assert "c1: the conversation outgrows the model" in talk([*records, conversation(1, turns=40)], fails=True)
    assert "leaves out message 2" in talk(records, template=tiny.tokenizer().chat_template, fails=True)
    assert "no compression serves both" in talk(records, template="{{ messages | length }}" + CHAT, fails=True)
    assert "generates no answers" in talk(records, "history=own", "data.metric=likelihood", fails=True)
    assert "needs a {question} after" in talk(records, "data.template={context}", fails=True)
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_a_context_loses_its_middle_to_make_room_for_the_turns(talk, prompts):
    record = conversation(0, words=300)
    assert "loses its middle" in talk([record], "question=visible")
    compressed, rest = prompts["c0, turn 2"]
    assert len(compressed) + len(rest) + NEW == 1024 and prompts["c0, turn 0"][0] == compressed
    text = text_of([compressed])[0]
    assert text.startswith(f"<s>user: {record['context'][:40]}") and text.endswith(record["turns"][0]["question"])


@pytest.mark.slow
def test_records_without_turns_keep_their_run(talk, prompts):
    plain = {"context": "c", "question": "q", "answer": "a"}
    talk([plain])
    said = talk([plain | {"turns": conversation(0)["turns"]}], "history=own")
    assert "Computed nothing" in said and "history=own has no effect" in said and "'turns' is not read" in said


@pytest.mark.slow
def test_a_killed_run_of_own_answers_ends_as_an_unbroken_one(talk, tmp_path):
    records = [conversation(index, words=12) for index in range(2)]
    for record in records:
        record["answer_prefix"] = "So"
    job = [
        "history=own",
        "methods=[full,kvc-w8-l2]",
        "cache_sizes=[32]",
        "sampling.temperature=1",
        "sampling.samples=2",
    ]
    assert "Computed 24 predictions from 2 prefills" in talk(records, *job, "fidelity=true")
    whole, kl = rows_of(tmp_path / "results"), sum(row.get("kl", 0) for row in stored_lines(tmp_path / "results"))
    assert whole["full", "c0", 1, 0]["pred"] != whole["full", "c0", 1, 1]["pred"]
    for path, kept in zip(sorted(tmp_path.glob("results/*/*/*.jsonl")), (7, 2), strict=True):
        lines = path.read_text().splitlines(keepends=True)
        path.write_text("".join(lines[:kept]) + lines[kept][:20])
    assert "Computed 15 predictions from 2 prefills" in talk(records, *job, "fidelity=true")
    assert rows_of(tmp_path / "results") == whole
    assert sum(row.get("kl", 0) for row in stored_lines(tmp_path / "results")) == pytest.approx(kl, rel=1e-3)


@pytest.mark.slow
def test_fidelity_is_added_to_own_answers_that_are_stored(talk, tmp_path):
    job = [[conversation(0, words=12)], "history=own", "methods=[kvc-w8-l2]", "cache_sizes=[32]"]
    talk(*job)
    talk(*job, "fidelity=true")
    talk(*job, "fidelity=true", to="at-once")
    later, at_once = (kvc_eval.load(tmp_path / name).sort_values("turn") for name in ("results", "at-once"))
    assert list(later["pred"]) == list(at_once["pred"]) and list(later["kl"]) == pytest.approx(
        list(at_once["kl"]), 1e-3
    )


@pytest.mark.slow
def test_no_turn_goes_on_from_an_answer_that_was_not_stored(talk, kvc_terminal, tmp_path, monkeypatch):
    record = conversation(0)
    record["turns"][1]["answer"] = "unscorable"
    monkeypatch.setattr(kvc_eval.Task, "score", lambda task, record, _: 2 if "unscorable" in record.answers else 0)
    assert "2 predictions failed" in talk([record], "history=own", fails=True)
    said = kvc_terminal("status", tmp_path / "results", fails=True)
    assert "1 done, 0 missing, 2 failed" in said and "c0, turn 2: An earlier turn failed" in said


@pytest.mark.slow
def test_shards_and_the_limit_take_whole_conversations(talk, prompts, tmp_path):
    records = [conversation(index) for index in range(5)]
    records[0]["turns"][1]["task"] = "other"
    for shard in (0, 1):
        talk(records, "limit=3", "question=visible", "shards=2", f"shard={shard}", to=f"shard-{shard}")
    shards = [sorted(key[1:3] for key in rows_of(tmp_path / f"shard-{shard}")) for shard in (0, 1)]
    assert sorted(shards[0] + shards[1]) == [(f"c{index}", turn) for index in range(3) for turn in range(3)]
    assert all(shards) and not {name for name, _ in shards[0]} & {name for name, _ in shards[1]}


@pytest.mark.slow
def test_an_edit_recomputes_its_own_conversation(talk, prompts):
    records = [conversation(0), conversation(1)]
    talk(records)
    records[1]["turns"][0]["reply"] = "In other words."
    assert "Computed 3 predictions" in talk(records)
    assert "assistant: In other words.<turn>" in text_of(prompts["c1, turn 2"])[1]


@pytest.mark.slow
def test_likelihoods_of_turns_equal_transformers(talk, own_model, tmp_path):
    record = conversation(0)
    assert "Perplexities by turn" in talk([record], "data.metric=likelihood")
    tokenizer, answers = transformers.AutoTokenizer.from_pretrained(own_model), [t["answer"] for t in record["turns"]]
    for number, answer in enumerate(answers):
        scored = tokenizer(f" {answer}", add_special_tokens=False).input_ids
        ids = templated(tokenizer, messages_of(record, answers[:number])) + scored
        log_probs = tiny.model()(torch.tensor([ids])).logits[0, -len(scored) - 1 : -1].log_softmax(-1)
        expected = log_probs[range(len(scored)), scored].sum().item()
        assert rows_of(tmp_path / "results")["full", "c0", number, 0]["log_prob"] == pytest.approx(expected, rel=1e-3)


def test_the_commands_and_the_report_know_turns(talk, prompts, kvc_terminal, tmp_path):
    from kvc_eval.report.cached import load_runs
    from kvc_eval.report.figures.drawing import draw
    from kvc_eval.report.page.chapters import run_chapter
    from kvc_eval.report.statistics.bootstrap import Bootstrap

    records = [conversation(index) for index in range(4)]
    for record, right in zip(records, (3, 2, 1, 1), strict=True):
        for turn in record["turns"][:right]:
            turn["answer"] = prompts.answer
    assert "turn 0 turn 1 turn 2 Full Cache 100.00 50.00 25.00" in talk(records).replace("- ", "").replace("-", "")
    results = tmp_path / "results"
    chapter = run_chapter(load_runs(results)[0], Bootstrap(), with_text=True)
    figure = next(figure for figure in chapter.figures if figure.name == "score-by-turn")
    [line] = figure.panels[0].lines
    assert "12 turns a subset" in figure.source and draw(figure).axes[0].lines[0].get_color() == "#444444"
    assert (line.x, line.y) == ([0, 1, 2], [100, 50, 25]) and line.low[1] < 50 < line.high[1]
    assert "12 records have 4." in " ".join(chapter.remarks)
    assert "chats 12 58.33" in kvc_terminal("score", results)
    kvc_terminal("export", results, "--out", tmp_path / "out")
    expected = [(f"c{index}", turn) for index in range(4) for turn in range(3)]
    assert [(row["_id"], row["turn"]) for row in stored_lines(tmp_path / "out")] == expected
    kvc_terminal("cache", results)
    for folder in (results, results / "cached"):
        table = kvc_eval.load(folder)
        assert sorted(zip(table["_id"], table["turn"], strict=True)) == expected


@pytest.mark.slow
def test_inspect_shows_every_turn_of_a_conversation(talk, tmp_path):
    job = ["history=own", "methods=[full,kvc-w8-l2]", "cache_sizes=[32]", f"out={tmp_path}/page.html", "record=1"]
    assert "Record 1: chats c1, in 2 cells" in talk([conversation(0), conversation(1)], *job, command="inspect")
    assert (tmp_path / "page.html").read_text().count("Turn 2 (score") == 2


@pytest.mark.slow
def test_a_task_of_ones_own_words_its_later_turns(prompts, kvc_terminal, own_model, tmp_path, monkeypatch):
    """Its turns come as `datasets` keeps them: a dict of lists."""
    (tmp_path / "quiz.py").write_text(
        "import kvc_eval\n"
        "class Quiz(kvc_eval.Task):\n"
        "    def rows(self, setup):\n"
        "        yield {'context': 'C', 'turns': {'input': ['a', 'b'], 'answer': [1, 2], 'max_new_tokens': [3, 4]}}\n"
        "    def follow_up(self, record):\n"
        "        return f'Next: {record.input}'\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    (own_model / "chat_template.jinja").write_text(CHAT)
    kvc_terminal("run", f"model.path={own_model}", "data=quiz.Quiz", "methods=[full]", f"results_dir={tmp_path}/r")
    later = "a<turn>assistant: 1<turn>user: Next: b<turn>assistant:"
    assert text_of(prompts["#0, turn 1"]) == ("<s>user: C", later)
