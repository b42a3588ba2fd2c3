"""InfiniteBench, on made-up records of its form and on its authors' predictions."""

import hashlib
import json

import pytest
from huggingface_hub import constants

from kvc_eval.tasks.suites import suite
from kvc_eval.tasks.suites.infinitebench import SUBSETS

from support import fake_answers, manifests, predictions, refusal_of_records, stored_lines, write_lines

OPTIONS = ["oak", "elm", "ash", "fir"]
# By subset: a record's fields, a reply, and its score.
CASES = {
    "passkey": ({"answer": ["0412"]}, "it is 0412, not 7", 1),
    "number_string": ({"answer": "55"}, "5 55", 0),
    "kv_retrieval": ({"answer": ["a-b"]}, '{"k":"a-b"}', 1),
    "longbook_sum_eng": ({"answer": ["Ann ran.\nBo sat."], "input": ""}, "bo SAT\nann", 6 / 7),
    "longbook_qa_eng": ({"answer": ["red fox", "fox"]}, "The fox ran!", 2 / 3),
    "longbook_choice_eng": ({"answer": ["elm"], "options": OPTIONS}, " B.", 1),
    "longbook_qa_chn": ({"answer": ["北京"]}, "是 北京。", 0.8),
    "longdialogue_qa_eng": ({"answer": ["ANN", "BO"]}, "ann's", 1),
    "code_debug": ({"answer": ["ash", "C"], "options": OPTIONS}, "C: ash", 1),
    "code_run": ({"answer": [-3], "input": "Give func_12(-4) now."}, "7 then `-3`.", 1),
    "math_calc": ({"answer": [[1, 4, 9, 2]]}, "[1, 04, 8, 2]", 0.5),
    "math_find": ({"answer": 7.5, "input": "The Middle one of them is"}, "7.50 or 8", 1),
}


@pytest.fixture
def records(tmp_path):
    for name, (fields, _, _) in CASES.items():
        rows = [{"id": 0, "context": f"hay {{input}} {n} " * 9, "input": "Which?"} | fields for n in range(2)]
        write_lines(tmp_path / f"set/{name}.jsonl", rows)
    return tmp_path / "set"


@pytest.fixture
def run(kvc_terminal, tiny_model, records, tmp_path):
    job = "experiment=infinitebench", f"model.path={tiny_model()}", f"data.path={records}", "data.prompts=builtin"
    job += "methods=[full]", "subsets=[passkey]", "max_new_tokens=40", f"results_dir={tmp_path}/r"
    return lambda *overrides, **options: kvc_terminal("run", *job, *overrides, **options)


def test_a_run_and_a_file_of_predictions_score_alike(run, monkeypatch, kvc_command, tmp_path):
    pytest.importorskip("rouge_score")
    fake_answers(monkeypatch, lambda record: CASES[record.subset][1])
    assert "builtin prompts, not comparable" in run("subsets=[all]", "limit=1").replace(";", ",")
    for row in stored_lines(tmp_path / "r"):
        fields, reply, _ = CASES[name := row["dataset"]]
        label = row["answers"] if "options" in fields else fields["answer"]
        write_lines(tmp_path / f"theirs/preds_{name}.jsonl", [{"pred": reply, "label": label}])
    expected = {name: round(100 * CASES[name][2], 2) for name in SUBSETS}
    for folder in ("r", "theirs"):
        assert json.loads(kvc_command("score", tmp_path / folder, "--json")) == expected


def test_gpt4s_predictions_score_as_published(shared, kvc_terminal, kvc_command, tmp_path):
    folder = shared / "tasks/infinitebench-gpt4"
    published = json.loads((folder / "published.json").read_text())["scores"]
    assert json.loads(kvc_command("score", folder, "--json")) == published
    assert "does not compare" not in kvc_terminal("score", folder)


@pytest.fixture
def authors_code(tmp_path):
    """In the form of theirs. It would raise if it were run."""
    options = "{OPTION_A}|{OPTION_B}|{OPTION_C}|{OPTION_D}"
    texts = dict.fromkeys(SUBSETS, "") | {
        "passkey": "H {context} T {input}",
        "longbook_choice_eng": "{context} {question} " + options,
        "code_run": "{func} {context} {func_call}=",
        "math_find": "{prefix} {context} {input}",
    }
    (tmp_path / "src").mkdir()
    (tmp_path / "src/prompt.py").write_text(f"raise SystemExit\nother = {{}}\nyarn_mistral_templates = {texts}")
    (tmp_path / "src/eval_utils.py").write_text("def f():\n    prefix = 1\n    prefix = f'Seek {it}!'")
    saved = json.dumps(texts | {"restatement": "Seek {target}!"}, indent=1, sort_keys=True)
    return tmp_path / "src/prompt.py", f"data.prompts_sha256='{hashlib.sha256(saved.encode()).hexdigest()}'"


@pytest.mark.slow
def test_the_authors_templates_are_fetched_filled_and_cached(run, authors_code, monkeypatch, tmp_path):
    path, checksum = authors_code
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    asked, hay = fake_answers(monkeypatch, lambda record: "x"), "hay {input} 0 " * 9
    job = "subsets=[passkey,longbook_choice_eng,code_run,math_find]", "limit=1", "question=hidden"
    fetched = *job, "data.prompts=official", f"data.prompts_url={path.as_uri()}"
    assert "cut off or changed" in run(*fetched, fails=True)
    assert "comparable" not in run(*fetched, checksum)
    assert asked == {
        ("passkey", "#0"): (f"<s>H {hay}", " T Which?"),
        ("longbook_choice_eng", "#0"): (f"<s>{hay}", " Which? oak|elm|ash|fir"),
        ("code_run", "#0"): (f"<s>func_12 {hay}", " func_12(-4)="),
        ("math_find", "#0"): (f"<s>Seek the middle one! {hay}", " The Middle one of them is"),
    }
    assert "Computed nothing" in run(*job, f"data.prompts={path}", checksum)  # a clone
    assert "not comparable" in run(*job, f"data.prompts={path}")
    (tmp_path / "src/eval_utils.py").unlink()
    assert "Computed nothing" in run(*fetched, checksum)
    assert "eval_utils.py" in run(*job, f"data.prompts={path}", fails=True)


@pytest.mark.slow
def test_a_long_prompt_loses_its_middle_and_shards_give_the_same_rows(run, tmp_path):
    job = "subsets=[math_find,code_debug]", "methods=[full,snapkv]", "cache_sizes=[48]", "max_prompt_tokens=100"
    assert "4 of 4 records were cut" in run(*job)
    assert {row["dataset"]: row["prompt_tokens"] for row in stored_lines(tmp_path / "r")} == {
        "math_find": 100,
        "code_debug": 100,
    }
    assert [limits["max_new_tokens"] for limits in manifests(tmp_path / "r")[0]["in_force"].values()] == [5, 3]
    for shard in (1, 0):
        run(*job, "shards=2", f"shard={shard}", f"results_dir={tmp_path}/parts")
    assert predictions(tmp_path / "parts") == predictions(tmp_path / "r")


@pytest.mark.parametrize(
    ("name", "fields", "cause"),
    [
        ("passkey", {"answer": []}, "'answer' is missing or empty"),
        ("math_find", {"answer": "many"}, "must be a number"),
        ("math_find", {"input": "Which?"}, "must name what it seeks"),
        ("code_run", {"input": "Which?"}, "must name a call"),
        ("code_debug", {"options": OPTIONS[:3]}, "four texts, not 3"),
        ("longbook_choice_eng", {"answer": "yew"}, "one of the options"),
    ],
)
def test_a_bad_record_is_refused_with_its_place(name, fields, cause, records):
    write_lines(records / f"{name}.jsonl", [{"context": "c", "input": "q"} | CASES[name][0] | fields])
    said = refusal_of_records("infinitebench", records / f"{name}.jsonl")
    assert cause in said and f"{name}.jsonl, line 1" in said


@pytest.mark.parametrize(
    ("template", "cause"),
    [("{context}", "has no {input}"), ("{context}{input}{func}", "nothing fills the {func}"), (7, "no template")],
)
def test_a_bad_template_is_refused(template, cause, records, tmp_path):
    mine = write_lines(tmp_path / "mine.json", [{"passkey": template}])
    assert cause in refusal_of_records("infinitebench", records / "passkey.jsonl", mine)


@pytest.mark.slow
def test_absent_files_and_packages_are_named_before_any_work(run, records, kvc_terminal, monkeypatch, tmp_path):
    monkeypatch.setattr(suite, "find_spec", lambda name: None)
    assert "'.[scorers]'" in run("subsets=[all]", "model.path=/no/such/model", fails=True)
    write_lines(tmp_path / "theirs/preds_longbook_sum_eng.jsonl", [])
    assert "'.[scorers]'" in kvc_terminal("score", tmp_path / "theirs", fails=True)
    (records / "longbook_sum_eng.jsonl").unlink()
    assert "no records of longbook_sum_eng" in run("subsets=[longbook_sum_eng]", fails=True)
    shown = run("subsets=[all]", f"data.path={records}/math_find.jsonl")
    assert "Computed 2 predictions" in shown and "has no records of passkey" in shown


def test_predictions_that_are_partial_or_odd_are_named(kvc_terminal, kvc_command, tmp_path):
    row = {"prediction": "9, 1, 4", "ground_truth": [1, 4]}
    for name in ("gpt4/preds_math_calc", "mine/preds_math_calc", "mine/preds_passkey_0-9"):
        write_lines(tmp_path / f"{name}.jsonl", [row])
    assert json.loads(kvc_command("score", tmp_path, "--json")) == {
        "gpt4": {"math_calc": 100},
        "mine": {"math_calc": 0},
    }
    said = kvc_terminal("score", tmp_path)
    assert "a whole math_calc has 50" in said and "only preds_passkey.jsonl is read" in said
    write_lines(tmp_path / "mine/preds_code_debug.jsonl", [{"pred": "A.", "label": "ash"}])
    assert "text and its letter" in kvc_terminal("score", tmp_path, fails=True)


@pytest.mark.slow
def test_a_likelihood_scores_the_answer_in_the_form_that_is_asked_for(run, tmp_path):
    run("data.metric=likelihood", "subsets=[code_debug,math_calc]", "limit=1")
    scored = {row["dataset"]: row["scored_tokens"] for row in stored_lines(tmp_path / "r")}
    assert scored == {"code_debug": len(" C"), "math_calc": len(" [1, 4, 9, 2]")}
