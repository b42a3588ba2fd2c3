"""SCBench, on made-up records of the form that its authors' code reads."""

import json

import pandas as pd
import pytest

from kvc_eval.tasks.suites.scbench import SUBSETS

from support import fake_answers, predictions, refusal_of_records, stored_lines, write_lines

CHAT = "<s>{% for m in messages %}{{ m.role[0] }}:{{ m.content }}<turn>{% endfor %}a:"
CODE = "def f(a, b):\n    return a + b + 1 + 2 + 3 + 4 + 5 + 6"
FUNCTION = {"answer": CODE, "name": "f", "task": "scbench_repoqa"}
# By subset: each turn's fields, with a reply, and the column, new tokens and score that it gets.
CASES = {
    "kv": [({"answer": "a-b"}, "(a-b)", "kv", 150, 1)],
    "prefix_suffix": [({"answer": "Ab"}, "ab", "prefix_suffix", 150, 0)],
    "vt": [({"answer": ["AA", "BB", "CC"]}, "aa", "vt", 30, 0.33)],
    "repoqa": [(FUNCTION, f"It is\n```python\nimport os\n{CODE}\n```", "repoqa", 1024, 1)],
    "qa_eng": [({"answer": "red fox"}, "A Red Fox ran.", "qa_eng", 40, 1)],
    "qa_chn": [({"answer": "北京"}, "是北京。", "qa_chn", 40, 0.8)],
    "choice_eng": [({"answer": "elm", "options": ["oak", "elm", "ash", "fir"]}, "B", "choice_eng", 40, 1)],
    "many_shot": [({"answer": "(C) no"}, "(A) yes", "many_shot", 10, 0)],
    "mf": [({"answer": 7, "input": "The least is"}, "7.9", "mf", 5, 1)],
    "summary": [({"answer": "Ann ran far"}, "ann ran", "summary", 200, 0.8)],
    "summary_with_needles": [
        ({"answer": "41", "task": "scbench_passkey"}, "1 41", "summary_with_needles-passkey", 15, 0),
        ({"answer": "41", "task": "scbench_summary"}, "1 41", "summary_with_needles-summary", 800, 2 / 3),
    ],
    "repoqa_and_kv": [
        (FUNCTION, "def f", "repoqa_and_kv-repoqa", 1024, 0),
        ({"answer": "def f", "task": "scbench_kv"}, "def f", "repoqa_and_kv-kv", 80, 1),
    ],
}


def conversation(*turns, context="hay. "):
    asked = [{"input": f"Q{number}?"} | turn for number, turn in enumerate(turns)]
    return {"id": 0, "context": context, "lang": "python", "repo": "r", "multi_turns": asked}


@pytest.fixture
def run(kvc_terminal, own_model, tmp_path):
    (own_model / "chat_template.jinja").write_text(CHAT)
    config = json.loads((own_model / "config.json").read_text())
    (own_model / "config.json").write_text(json.dumps(config | {"max_position_embeddings": 4096}))

    def go(records, *overrides, **options):
        for name, rows in records.items():
            write_lines(tmp_path / f"set/data/scbench_{name}.jsonl", rows)
        job = "experiment=scbench", f"model.path={own_model}", f"data.path={tmp_path}/set", "data.prompts=builtin"
        return kvc_terminal("run", *job, "methods=[full]", f"results_dir={tmp_path}/r", *overrides, **options)

    return go


def require_scorers():
    for package in {package for subset in SUBSETS.values() for package in subset.packages}:
        pytest.importorskip(package)


def test_each_turn_has_its_tasks_rule_limit_and_column(run, monkeypatch, kvc_command, tmp_path):
    require_scorers()
    turns = {f"scbench_{column}": rest for case in CASES.values() for _, _, column, *rest in case}
    replies = {f"scbench_{column}": reply for case in CASES.values() for _, reply, column, *_ in case}
    limits = {}

    def answer(record):
        limits[record.subset] = record.max_new_tokens
        return replies[record.subset]

    fake_answers(monkeypatch, answer)
    shown = run({name: [conversation(*(turn for turn, *_ in case))] for name, case in CASES.items()})
    assert all(words in shown for words in ("multi-turn mode", "not comparable", "scbench_qa_chn is scored as one"))
    scores = json.loads(kvc_command("score", tmp_path / "r", "--json"))
    assert {name: [limits[name], scores[name]] for name in scores} == {
        name: [limit, round(100 * score, 2)] for name, (limit, score) in turns.items()
    }


@pytest.fixture
def authors_code(tmp_path):
    """In the form of theirs."""
    first = dict.fromkeys(SUBSETS, "H {context}|{input}") | {"scbench_mf": "{prefix} {context}|{input}"}
    later = dict.fromkeys(SUBSETS, "+{question}") | {"scbench_mf": "{prefix}+{input}"}
    (tmp_path / "eval_utils.py").write_text(
        f"multiturn_templates = {first}\nmultiturn_follow_up_templates_in_chat_tempate = {later}\n"
        "def f():\n    prefix = f'Seek {it}!'\n    return [a + 'b', chat().replace(a, '') + 'So']"
    )
    return f"data.prompts={tmp_path}/eval_utils.py"


@pytest.mark.parametrize(
    ("mode", "overrides", "expected"),
    [
        (
            "multi-turn mode",
            [],
            {
                "vt": ("<s>u:H hay. |Q0?", "<turn>a:['A', 'B']<turn>u:+Q1?<turn>a:"),
                "mf": ("<s>u:Seek the top! hay. |The Top is", "<turn>a:7<turn>u:Seek the low!+The low is<turn>a:"),
                "summary": ("<s>u:H hay. |Q0?", "<turn>a:x<turn>u:+Q1?<turn>a:So"),
            },
        ),
        (
            "multi-request mode",
            ["question=hidden", "history=none"],
            {
                "vt": ("<s>u:H hay. ", "+Q1?<turn>a:"),
                "mf": ("<s>u:The Top is hay. ", "Seek the low!+The low is<turn>a:"),
                "summary": ("<s>u:H hay. ", "+Q1?<turn>a:"),
            },
        ),
    ],
)
def test_the_second_prompt_in_each_mode(mode, overrides, expected, run, authors_code, monkeypatch):
    require_scorers()
    asked = fake_answers(monkeypatch, lambda record: "y")
    records = {
        "vt": [conversation(*[{"answer": ["A", "B"]}] * 7)],
        "mf": [conversation({"input": "The Top is", "answer": 7}, {"input": "The low is", "answer": 1})],
        "summary": [conversation({"answer": "x"}, {"answer": "z"})],
    }
    assert mode in run(records, authors_code, *overrides)
    assert {name: asked[f"scbench_{name}", "#0, turn 1"] for name in expected} == expected
    assert asked["scbench_summary", "#0, turn 0"][1].endswith("a:") and len(asked) == 5 + 2 + 2


@pytest.mark.slow
def test_a_functions_rivals_come_from_its_whole_repository(run, monkeypatch, tmp_path):
    require_scorers()
    fake_answers(monkeypatch, lambda record: CODE + " ;")
    rival = conversation({"answer": CODE + " ;", "name": "g"})
    for repository, score in (("other", 1), ("r", 0)):
        assert "Computed 1 " in run({"repoqa": [conversation(FUNCTION), rival | {"repo": repository}]}, "limit=1")
        assert [row[1] for row in predictions(tmp_path / "r").values()] == [score]


@pytest.mark.slow
@pytest.mark.parametrize("mode", [["history=own"], ["question=hidden", "history=none"]])
def test_a_context_is_cut_and_prefilled_once_whatever_the_shards(mode, run, tmp_path):
    rows = [conversation(*[{"answer": "a"}] * 3, context=f"hay {number}. " * 30) for number in range(2)]
    job = *mode, "subsets=[kv]", "methods=[full,snapkv]", "cache_sizes=[48]", "max_prompt_tokens=100", "new_tokens=3"
    assert "Computed 12 predictions from 2 prefills" in run({"kv": rows}, *job)
    assert all(row["prompt_cut"] for row in stored_lines(tmp_path / "r"))
    for shard in (1, 0):
        run({}, *job, "shards=2", f"shard={shard}", f"results_dir={tmp_path}/parts")
    assert predictions(tmp_path / "parts") == predictions(tmp_path / "r")


@pytest.mark.slow
@pytest.mark.parametrize("key", ["data.path", "data.repo"])
def test_the_hubs_form_is_read(key, run, monkeypatch, tmp_path):
    """`datasets` takes a folder for a repository too. Some subsets call their context `input`."""
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    asked, hub = fake_answers(monkeypatch, lambda record: "y"), tmp_path / "hub"
    (hub / "scbench_vt").mkdir(parents=True)
    files = [{"split": "test", "path": "scbench_vt/test-*"}]
    (hub / "README.md").write_text(f"---\nconfigs: [{{config_name: scbench_vt, data_files: {files}}}]\n---\n")
    for part in range(2):
        row = {"input": f"hay {part}", "multi_turns": [{"input": "Q?", "answer": ["A"]}]}
        pd.DataFrame([row]).to_parquet(hub / f"scbench_vt/test-0000{part}-of-00002.parquet")
    assert "neither" in run({}, "data.path=null", f"{key}={hub}", "subsets=[scbench_vt]", "question=hidden")
    assert [document for document, _ in asked.values()] == ["<s>u:hay 0", "<s>u:hay 1"]


@pytest.mark.parametrize(
    ("name", "record", "cause"),
    [
        ("kv", conversation(), "line 1: 'multi_turns' must be a list"),
        ("kv", conversation({"answer": "a"}, {}), "turn 1: the field 'answer' is missing"),
        ("repoqa", conversation(FUNCTION) | {"lang": "cobol"}, "cobol"),
        ("repoqa", conversation({"answer": CODE}), "turn 0: the field 'name' is missing"),
        ("repoqa_and_kv", conversation({"answer": "a", "task": "scbench_vt"}), "scbench_vt"),
    ],
)
def test_a_bad_record_is_refused(name, record, cause, tmp_path):
    require_scorers()
    assert cause in refusal_of_records("scbench", write_lines(tmp_path / f"scbench_{name}.jsonl", [record]))
