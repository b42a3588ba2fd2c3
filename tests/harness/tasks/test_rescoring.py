"""Thoughts in a run, and what becomes of scores that were stored under earlier rules."""

import json
import shutil

import pytest

import kvc
import kvc_eval
from kvc_eval.report.cached import load_runs
from kvc_eval.tasks.rescoring import rescored

import tiny
from support import edit_json, stored_lines, write_lines

RECORD = {"context": "Rain.", "question": "Where?", "answer": "Oslo"}


@pytest.fixture
def replying(kvc_terminal, own_model, tmp_path, monkeypatch):
    """Runs the records with a model that always gives one reply. Returns what was said, and the prompts."""

    def run(reply, records, *overrides):
        prompts = []

        def stream(llm, requests):
            prompts.extend(llm.tokenizer.decode([*r.token_ids, *r.question_ids]) for r in requests)
            return [kvc.Output(r, 0, llm.tokenizer(reply, add_special_tokens=False).input_ids, 1) for r in requests]

        monkeypatch.setattr(kvc.LLM, "stream", stream)
        job = f"model.path={own_model}", "data=custom", f"data.path={write_lines(tmp_path / 'a.jsonl', records)}"
        return kvc_terminal("run", *job, "methods=[full]", f"results_dir={tmp_path}/r", *overrides), prompts

    return run


def template(when_thinking, otherwise):
    choice = f"{{% if enable_thinking %}}{when_thinking}{{% else %}}{otherwise}{{% endif %}}"
    return "{{ messages[0].content }}<turn>" + choice


@pytest.mark.parametrize(
    ("tag", "opens", "special"), [("seed:think", False, False), ("seed:think", False, True), ("muse", True, False)]
)
def test_a_models_own_tags_set_its_thoughts_apart(replying, own_model, tmp_path, tag, opens, special):
    start, end, tokenizer = f"<{tag}>", f"</{tag}>", tiny.tokenizer()
    if special:
        tokenizer.add_tokens([start, end], special_tokens=True)
    tokenizer.chat_template = template(start if opens else "", start + end)
    tokenizer.save_pretrained(own_model)
    opening = "" if opens else start
    replying(f"{opening}Lima{end}\nOslo", [RECORD], "chat.thinking=true")
    replying(f"{opening}Oslo", [RECORD] * 2, "chat.thinking=true")
    rows = stored_lines(tmp_path / "r")
    assert [(row["pred"], row["score"], row["thoughts_ended"]) for row in rows] == [("Oslo", 1, True), ("", 0, False)]
    [results] = load_runs(tmp_path / "r")
    assert ("thought_marks" in results.run.settings) == (opens or special)


@pytest.mark.parametrize("question", ["hidden", "visible"])
def test_an_answer_prefix_stays_out_of_the_thoughts(replying, own_model, question):
    (own_model / "chat_template.jinja").write_text(template("<think>\n", "<think></think>"))
    records = [RECORD | {"answer_prefix": "In"}]
    said, [prompt] = replying("Oslo", records, f"question={question}")
    assert prompt.endswith("</think>In") and "answer prefix" not in said
    said, [prompt] = replying("Hm.</think>Oslo", records, f"question={question}", "chat.thinking=true")
    assert prompt.endswith("<think>\n") and "the answer prefix is left out" in said and "100.00" in said


def test_thoughts_that_nobody_asked_for_are_named(replying):
    assert "hold thoughts" not in replying("Oslo", [RECORD])[0]
    said, _ = replying("<seed:think>Lima</seed:think>Oslo", [RECORD] * 2)
    assert "1 predictions hold thoughts" in said and "100.00" in said


def as_released(folder):
    """Every score is 0, and nothing states a version of the scoring rules."""
    for path in folder.rglob("*.jsonl"):
        write_lines(path, [json.loads(line) | {"score": 0.0} for line in path.read_text().splitlines()])
    for path in (*folder.rglob("*.manifest.json"), *folder.rglob("*.scores.json")):
        edit_json(path, scoring_version=1)


def test_old_scores_are_corrected_or_else_marked(replying, kvc_command, tmp_path):
    record, store = RECORD | {"answer": "北京"}, tmp_path / "r"
    replying("北京。", [record])
    as_released(store)
    said, prompts = replying("北京。", [record] * 2)
    assert len(prompts) == 1 and "100.00" in said and "1 scores of an earlier release were corrected" in said
    assert json.loads(kvc_command("score", store, "--json")) == {"a": 100}
    assert kvc_eval.load(store)["stored_score"].count() == 1

    kvc_command("cache", store, "--out", tmp_path / "cached")
    assert load_runs(tmp_path / "cached")[0].outdated == 0
    as_released(tmp_path / "cached")
    assert load_runs(store, tmp_path / "cached")[0].outdated == 0
    min(store.rglob("*.jsonl")).unlink()
    shutil.copytree(tmp_path / "cached", store / "old")
    kvc_command("cache", store, "--out", tmp_path / "again")
    [results] = load_runs(tmp_path / "again")
    assert "1 scores by outdated rules" in results.describe() and "may be wrong" in results.notes[-1]
    assert kvc_eval.load(tmp_path / "again")["outdated"].count() == 1


THOUGHT = {"pred": "<seed:think>No.</seed:think>The correct answer is (B)", "thoughts": "", "thoughts_ended": True}
SPLIT = {"pred": "The correct answer is (B)", "thoughts": "<seed:think>No."}
NOW_RIGHT = {"score": 1, "stored_score": 0.5}


@pytest.mark.parametrize(
    ("settings", "fields", "changes"),
    [
        ({"task": "custom", "metric": "choice"}, {"pred": "No. Answer B"}, NOW_RIGHT),
        ({"task": "aime", "metric": "math"}, {"pred": r"\boxed{4} no \boxed{9}", "answers": ["9"]}, NOW_RIGHT),
        ({"task": "custom", "metric": "contains"}, {"answers": [" B"]}, NOW_RIGHT),
        ({"task": "custom", "metric": "f1"}, {"pred": "A", "answers": ["A"]}, NOW_RIGHT),
        ({"task": "custom", "metric": "f1"}, {"score": None, "pred": "é"}, {}),
        ({"task": "custom", "metric": "mine.metric"}, {"pred": "é"}, {}),
        ({"task": "mine.Task"}, {"pred": "é"}, {"outdated": True}),
        ({"task": "mine.Task"}, {}, {}),
        ({"task": "ruler"}, {"pred": "é"}, {}),
        ({"task": "ruler", "thinking": True}, THOUGHT, SPLIT | NOW_RIGHT),
        ({"task": "longbench-v2", "thinking": True}, THOUGHT, SPLIT | NOW_RIGHT),
        ({"thinking": True, "code_similarity": "difflib"}, THOUGHT, SPLIT | {"score": 0.4, "stored_score": 0.5}),
        ({"task": "custom", "metric": "mine.metric", "thinking": True}, THOUGHT, SPLIT | {"outdated": True}),
    ],
)
def test_each_kind_of_run_is_rescored_by_its_own_rule(settings, fields, changes):
    row = {"pred": "B", "answers": ["B"], "all_classes": None, "score": 0.5} | fields
    assert rescored(settings, "hotpotqa", row) == row | changes
