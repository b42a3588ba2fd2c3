import json

import pytest

from kvc_eval.tasks.longbench.prompts import PromptBuilder, template_for
from kvc_eval.tasks.longbench.subsets import GROUPS, subset_named
from kvc_eval.tasks.longbench.templates import BUILTIN, TEMPLATE_FILE, Templates, parse_templates
from kvc_eval.tasks.prompts import PromptRules, split_template
from kvc_eval.tasks.records import Record, Reference

import tiny

TOKENIZER = tiny.tokenizer()
TEMPLATES = Templates(
    "custom",
    dict.fromkeys(GROUPS["all"], "<{context}>\nSay.\n\nQ: {input}\nA:") | {"gov_report": "<{context}\n\nSum up:"},
)


def build(subset="hotpotqa", context="text", asked="why", room=1000, **rules):
    builder = PromptBuilder(TOKENIZER, [257], room, TEMPLATES, PromptRules(**rules))
    return builder.build(Record(subset, "id", context, asked, Reference(["x"], None, None)))


def text(*arguments, **rules):
    return TOKENIZER.decode(build(*arguments, **rules).token_ids)


BODY = "<text>\nSay.\n\nQ: why\nA:"


@pytest.mark.parametrize(
    ("subset", "rules", "expected"),
    [
        ("hotpotqa", {}, f"<s>user: {BODY}<turn>model:"),
        ("passage_count", {}, f"<s>user: {BODY}<turn>model:"),
        ("passage_count", {"protocol": "paper"}, f"<s>{BODY}"),
        ("hotpotqa", {"protocol": "paper", "wrapper": "none"}, f"<s>{BODY}"),
        *(
            (subset, {}, f"<s>{BODY}")
            for subset in ("trec", "triviaqa", "samsum", "lsht", "lcc", "repobench-p", "trec_e")
        ),
        (
            "hotpotqa",
            {"protocol": "paper", "wrapper": "llama3"},
            f"<s><|begin_of_text|><|start_header_id|>user<|end_header_id|>\n\n{BODY}<|eot_id|>\n<|start_header_id|>assistant<|end_header_id|>",
        ),
    ],
)
def test_wrapping(subset, rules, expected):
    assert text(subset, **rules) == expected


def test_stop_rules():
    [newline] = TOKENIZER("\n", add_special_tokens=False).input_ids
    rules = {
        (subset, protocol): (prompt.stop_token_ids, prompt.stop_at_first_token, prompt.max_new_tokens)
        for subset in ("samsum", "gov_report")
        for protocol in ("official", "paper")
        for prompt in [build(subset, protocol=protocol, max_new_tokens=200)]
    }
    assert rules == {
        ("samsum", "official"): ((257, newline), False, 128),
        ("samsum", "paper"): ((257,), False, 128),
        ("gov_report", "official"): ((257,), True, 200),
        ("gov_report", "paper"): ((257,), False, 200),
    }


def test_a_long_prompt_loses_its_middle():
    assert text("lcc", "abcdefghijklmnopqrstuvwxyz", max_prompt_tokens=21) == "<s><abcdefgh\nQ: why\nA:"


@pytest.mark.parametrize("length", range(120, 160, 3))
def test_a_prompt_near_the_limit_fits_with_both_ends(length):
    prompt = build(context="start" + "x" * length, room=200)
    decoded = TOKENIZER.decode(prompt.token_ids)
    assert min(length + 37, 164) <= len(prompt.token_ids) <= 200 - 32
    assert decoded.startswith("<s>user: <start") and decoded.endswith("Q: why\nA:<turn>model:")


def test_braces_and_special_token_text_are_inserted_as_they_stand():
    context = r"f({x}, {input}) {{}} \1 </s>"
    assert text("lcc", context, "{context}") == f"<s><{context}>\nSay.\n\nQ: {{context}}\nA:"


def test_a_hidden_question_follows_a_document_that_does_not_depend_on_it():
    short, long = (
        build(context="x" * 900, asked=asked, room=432, question="hidden") for asked in ("why", "why " * 200)
    )
    assert short.token_ids == long.token_ids and 295 <= len(short.token_ids) <= 300
    assert TOKENIZER.decode(short.token_ids).endswith("x>\nSay.")
    assert TOKENIZER.decode(short.question_ids) == "\n\nQ: why\nA:<turn>model:"
    assert len(long.token_ids + long.question_ids) == 400
    assert TOKENIZER.decode(long.question_ids).endswith("\nA:<turn>model:")


@pytest.mark.parametrize("subset", ["hotpotqa", "gov_report", "trec"])
def test_hiding_the_question_changes_no_token_of_a_short_prompt(subset):
    hidden = build(subset, question="hidden")
    assert hidden.question_ids and hidden.token_ids + hidden.question_ids == build(subset).token_ids


def test_builtin_templates_cover_every_subset():
    for subset in GROUPS["all"]:
        assert ("{input}" in BUILTIN.for_subset(subset)) == subset_named(subset).has_question


def test_the_official_templates(shared):
    content = (shared / "longbench" / TEMPLATE_FILE).read_bytes()
    templates = parse_templates("file", content.replace(b"\n", b"\r\n"))
    assert templates.name == "official" != parse_templates("file", content.replace(b"{input}", b"{input} ")).name
    lengths = json.loads((shared / "longbench/dataset2maxlen.json").read_text())
    assert {subset: subset_named(subset).new_tokens for subset in GROUPS["all"]} == lengths
    for subset in GROUPS["all"]:
        document, question = split_template(templates.for_subset(subset))
        assert "{context}" in document and "{input}" not in document and question.strip()
        assert ("{input}" in question) == subset_named(subset).has_question
        shortened = template_for(subset, templates, PromptRules(drop_code_cue=True))
        assert shortened.endswith("}\n") if subset in ("lcc", "repobench-p") else shortened == document + question
