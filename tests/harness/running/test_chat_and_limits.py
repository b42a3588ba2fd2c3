"""What is asked of a prompt or an answer is done, or said."""

import json
import random

import pytest
import torch
import transformers

import kvc

import tiny
from support import edit_json, made_up_record, manifests, stored_lines, stored_notices, write_lines

THINKING = (
    "<s>{% for m in messages %}{{ m.role }}: {{ m.content }}<turn>{% endfor %}model:"
    "{% if enable_thinking is defined and not enable_thinking %}<think></think>{% endif %}"
)


@pytest.fixture
def prompts(monkeypatch):
    """The text of each prompt that reaches the engine."""
    seen, stream = [], kvc.LLM.stream

    def watch(llm, requests):
        seen.extend(llm.tokenizer.decode(request.token_ids) for request in requests)
        return stream(llm, requests)

    monkeypatch.setattr(kvc.LLM, "stream", watch)
    return seen


def test_thinking_is_off_unless_asked_for_and_is_in_the_key(one_run, own_model, prompts, tmp_path):
    (own_model / "chat_template.jinja").write_text(THINKING)
    assert "thinking off" in one_run(f"model.path={own_model}")
    assert prompts[-1].endswith("model:<think></think>")
    said = one_run(f"model.path={own_model}", "chat.thinking=true", "chat.system=Be brief, 1_0 words")
    assert "Computed 2" in said and "thinking on" in said
    assert prompts[-1].endswith("model:") and prompts[-1].startswith("<s>system: Be brief, 1_0 words<turn>user: ")
    assert len(list(tmp_path.glob("results/*"))) == 2


@pytest.mark.parametrize(
    ("written", "thoughts", "answer"),
    [
        ("<think>salt</think>\n\nriver", "<think>salt", "river"),
        ("<think>river", "<think>river", ""),
        ("river", "", "river"),
    ],
)
def test_thoughts_are_stored_and_not_scored(one_run, own_model, tmp_path, monkeypatch, written, thoughts, answer):
    (own_model / "chat_template.jinja").write_text(THINKING)
    write_lines(tmp_path / "data/hotpotqa.jsonl", [made_up_record("hotpotqa", 0) | {"answers": ["river"]}])
    token_ids = tiny.tokenizer()(written, add_special_tokens=False).input_ids
    monkeypatch.setattr(kvc.LLM, "stream", lambda llm, requests: [kvc.Output(r, 0, token_ids, 1) for r in requests])
    said = one_run(f"model.path={own_model}", f"data.path={tmp_path}/data", "chat.thinking=true")
    [row] = stored_lines(tmp_path / "results")
    assert (row["thoughts"], row["pred"], row["score"]) == (thoughts, answer, bool(answer))
    assert ("cut off while thinking" in said) == (not answer)


def test_chat_settings_that_cannot_act_are_said_or_refused(one_run, own_model):
    assert "does not read enable_thinking" in one_run("chat.thinking=true")
    assert "leaves out the user message. Drop chat.system" in one_run("chat.system=hello", fails=True)
    (own_model / "chat_template.jinja").write_text(THINKING + "<think>")
    assert "always opens the model's thoughts" in one_run(f"model.path={own_model}")
    assert "lcc: no chat wrapper" in one_run(f"model.path={own_model}", "chat.system=hello", "subsets=[lcc]")


def test_a_template_gets_the_fixed_date(one_run, own_model, prompts):
    (own_model / "chat_template.jinja").write_text("{{ strftime_now('%d %B %Y') }} {{ messages[0].content }}")
    one_run(f"model.path={own_model}")
    assert prompts[0].startswith("26 July 2024 ")


def test_a_missing_template_is_said(one_run, own_model, tmp_path):
    (own_model / "chat_template.jinja").unlink()
    assert one_run(f"model.path={own_model}").count("no chat template") == 1
    assert "no chat template" in stored_notices(tmp_path)
    assert manifests(tmp_path)[0]["in_force"]["hotpotqa"]["wrapper"] == "none"


@pytest.fixture
def long_data(tmp_path):
    records = [
        made_up_record("hotpotqa", 0) | {"context": "river " * 400},
        made_up_record("hotpotqa", 1) | {"context": "a"},
    ]
    return f"data.path={write_lines(tmp_path / 'data/hotpotqa.jsonl', records).parent}"


def scaled(tiny_model_maker, kind):
    rope = {"rope_type": kind, "factor": 4.0, "rope_theta": 10000.0}
    return tiny.save(tiny_model_maker, max_position_embeddings=256, rope_parameters=rope)


@pytest.mark.parametrize("kind", ["linear", "dynamic", "yarn"])
def test_scaled_rope_gives_its_longer_context(one_run, long_data, tmp_path, kind):
    folder = scaled(tmp_path / "model", kind)
    one_run(f"model.path={folder}", long_data, "max_prompt_tokens=900")
    assert 890 <= max(row["prompt_tokens"] for row in stored_lines(tmp_path / "results")) <= 920

    llm, lengths = kvc.LLM(folder), [700, 250, 40, 300]
    outputs = llm.generate([tiny.prompt(length) for length in lengths], max_new_tokens=12, ignore_eos=True)
    for length, output in zip(lengths, outputs, strict=True):
        alone = transformers.AutoModelForCausalLM.from_pretrained(folder)
        settings = {"max_new_tokens": 12, "do_sample": False, "eos_token_id": None}
        assert output.token_ids == alone.generate(torch.tensor([tiny.prompt(length)]), **settings)[0, length:].tolist()


@pytest.mark.parametrize(
    ("sizes", "bound"), [({"max_position_embeddings": 256}, "context"), ({"sliding_window": 256}, "sliding window")]
)
def test_a_limit_above_the_model_is_said_with_the_records_cut(one_run, tiny_model, long_data, tmp_path, sizes, bound):
    job = f"model.path={tiny_model('mistral', **sizes)}", long_data, "max_prompt_tokens=900"
    for said in (one_run(*job), one_run(*job)):
        assert said.count(f"{bound} of 256 tokens") == said.count("records were cut") == 1
        assert "1 of 2" in said and "prompts up to 252 tokens" in said and "up to 900" not in said
    assert manifests(tmp_path)[0]["in_force"]["hotpotqa"]["max_prompt_tokens"] == 252


def test_max_new_tokens_caps_and_new_tokens_replaces(one_run, own_model, tmp_path):
    for name in ("config.json", "generation_config.json"):
        edit_json(own_model / name, eos_token_id=None)
    said = one_run("max_new_tokens=2000")
    assert "at most 32 new tokens" in said and "set new_tokens=2000" in said and "at most 2000" not in said
    assert "at most 40 new tokens" in one_run(f"model.path={own_model}", "new_tokens=40", "max_new_tokens=null")
    assert max(row["new_tokens"] for row in stored_lines(tmp_path / "results")) == 40
    assert "caps new_tokens=40" in one_run("new_tokens=40")


def test_the_report_and_the_cache_show_what_was_said(one_run, kvc_command, long_data, tmp_path):
    from kvc_eval.report.cached import load_runs
    from kvc_eval.report.page.chapters import run_chapter
    from kvc_eval.report.statistics.bootstrap import Bootstrap

    one_run(long_data, "max_prompt_tokens=5000", "max_new_tokens=2000")
    kvc_command("cache", tmp_path / "results", "--out", tmp_path / "cached")
    for folder in ("results", "cached"):
        chapter = run_chapter(*load_runs(tmp_path / folder), Bootstrap(), with_text=False)
        notes = " ".join(chapter.tables[0].notes)
        assert "limit in force is 992" in notes and "1 of 2 stored records were cut" in notes
        assert (chapter.settings["max_prompt_tokens"], chapter.settings["max_new_tokens"]) == ("992", "32")


def slow_decode(slow, token_ids):
    """transformers 4 took a space off the first piece, and gave the pieces to SentencePiece."""
    first, *rest = [slow.id_to_piece(index) for index in token_ids]
    return slow.decode_pieces([first.removeprefix("▁"), *rest])


def test_the_papers_decoding_equals_sentencepiece():
    from kvc_eval.tasks.longbench.decoding import decode_as, papers_decoding

    (tokenizer, slow), generator = tiny.sentencepiece_tokenizer(), random.Random(0)
    assert papers_decoding(tokenizer) == "sentencepiece" and papers_decoding(tiny.tokenizer()) is None
    spaces = [index for index in range(len(slow)) if not slow.id_to_piece(index).strip("▁")]
    likely = [*range(259, len(slow)), *spaces * 12, *(3 + byte for byte in " \né€".encode() * 4)]
    for _ in range(2000):
        token_ids = generator.choices(likely, k=generator.randint(1, 6))
        assert decode_as("sentencepiece", tokenizer, [*token_ids, 2]) == slow_decode(slow, token_ids)


def test_the_paper_protocol_decodes_as_the_baseline_rows_were(one_run, tmp_path, monkeypatch):
    tokenizer, slow = tiny.sentencepiece_tokenizer()
    tiny.model(vocab_size=len(slow)).save_pretrained(tmp_path / "model"), tokenizer.save_pretrained(tmp_path / "model")
    token_ids = slow.encode("   return self")
    monkeypatch.setattr(kvc.LLM, "stream", lambda llm, requests: [kvc.Output(r, 0, token_ids, 1) for r in requests])
    for protocol, text in (("official", "   return self"), ("paper", "  return self")):
        one_run(
            f"model.path={tmp_path}/model",
            "subsets=[lcc]",
            f"protocol={protocol}",
            f"results_dir={tmp_path}/{protocol}",
        )
        assert {row["pred"] for row in stored_lines(tmp_path / protocol)} == {text}


def test_spaces_are_cleaned_up_under_the_paper_protocol_alone_in_any_transformers(
    one_run, own_model, tmp_path, monkeypatch
):
    edit_json(own_model / "tokenizer_config.json", clean_up_tokenization_spaces=True)
    token_ids = tiny.tokenizer()("a , b", add_special_tokens=False).input_ids
    monkeypatch.setattr(kvc.LLM, "stream", lambda llm, requests: [kvc.Output(r, 0, token_ids, 1) for r in requests])
    for protocol, text in (("official", "a , b"), ("paper", "a, b")):
        one_run(f"model.path={own_model}", f"protocol={protocol}", f"results_dir={tmp_path}/{protocol}")
        assert {row["pred"] for row in stored_lines(tmp_path / protocol)} == {text}
        assert ("decoding" in json.dumps(manifests(tmp_path / protocol)[0]["run"])) == (protocol == "paper")
