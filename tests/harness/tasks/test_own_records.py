"""What is read from a user's file, and what is said of it. No model runs."""

import json

import pytest

from kvc import KVCError
from kvc_eval.config import DataConfig, RunConfig
from kvc_eval.tasks.chat import Chat
from kvc_eval.tasks.custom import Custom
from kvc_eval.tasks.task import Setup

HEADER = "context,question,answer\n"


@pytest.fixture
def read(tmp_path):
    """Gives the records of a file, and leaves the notices in `read.said`."""

    def read(content=None, name="mine.csv", **data):
        if content is not None:
            (tmp_path / name).write_text(content, encoding="utf-8")
        task, said = Custom(RunConfig(data=DataConfig("custom", str(tmp_path / name), **data))), {}
        task.check()
        by_subset = task.load(Setup(None, 1024, Chat(None, "llama3"), said.__setitem__))
        read.said = " ".join(said.values())
        return [record for records in by_subset.values() for record in records]

    return read


@pytest.mark.parametrize(
    ("template", "meant"),
    [
        ("{context}{qestion}", "{question}"),
        ("{context} Q{qestion}", "{question}"),
        ("{context} { question }", "{question}"),
        ("{context}{Question}", "{question}"),
        ("{context} {question!r}", "{question}"),
        ("{contxt}{question}", "{context}"),
    ],
)
def test_a_misspelt_slot_is_refused_with_the_right_one(read, template, meant):
    with pytest.raises(KVCError, match=f"Did you mean {meant}"):
        read(HEADER + "c,q,a", template=template)


def test_other_braces_are_text_and_a_question_without_a_slot_is_said(read):
    read(HEADER + "c,q,a", template=r'{context}{question} \frac{a}{b} \text{questions} x_{i} y^{n} \boxed{} {"a": 1}')
    assert not read.said
    with pytest.raises(KVCError, match=r"has \{answer\}"):
        read(template="{context}{question}{answer}")
    read(template="{context} $question")
    assert "questions are left out" in read.said
    read(template="{context} {{question}}")
    assert "keeps a pair of braces" in read.said


@pytest.mark.parametrize(
    ("lists", "last"),
    [
        ([[1911, 1912], [-3, 100], list(range(10**6, 10**6 + 40)), [7]], ["7"]),
        ([[0.5, 12.25], [3.0, 1e-5]], None),
        ([[True, False], [False]], ["false"]),
        ([["it's", 'a "b"'], ["1 2", "x\ny"]], ["1 2", "x\ny"]),
    ],
)
def test_lists_in_a_csv_file_are_those_of_parquet(read, tmp_path, lists, last):
    import datasets

    saved = datasets.Dataset.from_list([{"context": "c", "question": "q", "answer": items} for items in lists])
    saved.to_csv(tmp_path / "mine.csv"), saved.to_parquet(tmp_path / "mine.parquet")
    from_csv, from_parquet = ([record.answers for record in read(name=name)] for name in ("mine.csv", "mine.parquet"))
    assert from_csv == from_parquet and from_csv[-1] == (last or ["3.0", "3", "1e-05"])


@pytest.mark.parametrize(
    ("field", "metric", "answers"),
    [
        ("[1911 1912]", None, ["1911", "1912"]),
        ("[1911, 1912]", None, ["1911", "1912"]),
        ("[np.int64(3), np.int64(4)]", None, ["3", "4"]),
        ("['a', 2]", None, ["a", "2"]),
        ("[0, 1]", "math", ["[0, 1]"]),
        ("['[0, 1]']", None, ["[0, 1]"]),
        ("[citation needed]", None, ["[citation needed]"]),
        ("[1911-1912]", None, ["[1911-1912]"]),
        ("[1.2.3]", None, ["[1.2.3]"]),
    ],
)
def test_brackets_are_a_list_only_where_they_can_be_one(read, field, metric, answers):
    assert read(f'{HEADER}c,q,"{field}"', metric=metric)[0].answers == answers
    assert ("read as a list" in read.said) == (field == "[1911, 1912]")


@pytest.mark.parametrize(
    ("written", "answers"),
    [
        ("false", ["false"]),
        ('[true, "yes"]', ["true", "yes"]),
        ("3.10", ["3.10"]),
        ("27.0", ["27.0", "27"]),
        ("0", ["0"]),
    ],
)
def test_a_json_answer_that_is_no_string_is_read_as_it_is_written(read, written, answers):
    assert read(f'{{"context": "c", "question": "q", "answer": {written}}}', "mine.jsonl")[0].answers == answers


def test_a_float32_answer_has_no_false_digits(read, tmp_path):
    import pandas as pd

    table = pd.DataFrame({"context": ["c"], "question": ["q"], "answer": [0.1]})
    table.astype({"answer": "float32"}).to_parquet(tmp_path / "mine.parquet")
    assert read(name="mine.parquet")[0].answers == ["0.1"]


@pytest.mark.parametrize("column", ["Max New Tokens", "max-new-tokens", "maxNewTokens", "max\u00a0new\u00a0tokens"])
def test_a_column_is_found_however_its_words_are_joined(read, column):
    row = {"Context:": "c", "question": "q", "Answer Prefix": "It is", column: 7}
    for content, name in ((",".join(row) + "\nc,q,It is,7", "mine.csv"), (json.dumps(row), "mine.json")):
        [record] = read(content, name)
        assert (record.context, record.answer_prefix, record.max_new_tokens) == ("c", "It is", 7)


@pytest.mark.parametrize(
    "above",
    [
        "My pets\n",
        "My pets,,\n,,\n",
        "# Exported: today, by me\n# Source: home\n",
        "Context\n",
        "Text,,Answer\n",
        "```csv\n",
    ],
)
def test_text_above_the_header_is_passed_over_and_that_is_said(read, above):
    [record] = read(f"{above}{HEADER}c,q,a\n```\n".replace(",", ";"))
    assert (record.context, record.input, record.answers) == ("c", "q", ["a"])
    assert "The text above it" in read.said
    [record] = read(f"{above}Long Text,Ask\nc,q", columns={"context": "long_text", "question": "Ask"})
    assert (record.context, record.input) == ("c", "q")


def test_a_space_after_each_delimiter_is_no_part_of_a_field(read):
    [record] = read('context, question, answer\nc, "who, then?", a')
    assert (record.input, record.answers) == ("who, then?", ["a"])
    assert read(HEADER + "c, who?,a")[0].input == " who?"


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (HEADER + "c,q,a\n ,q,a", "context is empty in 1 of 2 records (the first is mine #1)"),
        (HEADER + "c,,a", "question is empty in 1 of 1"),
        (HEADER + "a\u00a0cat,q,a", "no-break spaces in 1 of 1"),
        (HEADER + "cafe\u0301,q,a", "composed form"),
        ("task," + HEADER + "pets,c,q,a\nPETS,c,q,a", "'pets' and 'PETS'"),
        ("task," + HEADER + "my pets,c,q,a\nmy_pets.,c,q,a", "'my pets' and 'my_pets.'"),
        ("max_tokens," + HEADER + "5,c,q,a", "data.columns.max_new_tokens='max_tokens'"),
        ("task," + HEADER + "v1.5,c,q,a\nv15,c,q,a", None),
    ],
)
def test_what_is_odd_is_said(read, content, said):
    read(content)
    assert said in read.said if said else not read.said


def test_two_ways_to_write_an_accent_name_one_subset(read):
    records = read(f"task,{HEADER}cafe\u0301,c,q,a\ncaf\u00e9,c,q,a")
    assert [(record.subset, record.id) for record in records] == [("caf\u00e9", "#0"), ("caf\u00e9", "#1")]
    assert read(f"task,{HEADER}cafe\u0301,c,q,a")[0].subset == "cafe\u0301", "its stored rows have this name"


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        (HEADER + "c,q,[0 1 2 ... 1998 1999]", "mine.csv", "line 2.*shortened"),
        ("n," + HEADER + "1,c,q,a\n1,,,", "mine.csv", "line 3.*totals"),
        ("max_new_tokens," + HEADER + "1.000,c,q,a", "mine.csv", "line 2.*digits alone"),
        ("Title\nbody,ask\nc,q", "mine.csv", "Found: body, ask"),
        ("// mine\n{}", "mine.jsonl", "line 1.*no comments"),
        ('{"context": "c", }', "mine.jsonl", "line 1.*a comma follows the last item"),
        ("```json\n{}", "mine.jsonl", "line 1.*code fence"),
        ('{"context": "c", "question": "q", "answer": NaN}', "mine.jsonl", "must be text, not NaN"),
    ],
)
def test_a_refusal_names_its_cause(read, content, name, cause):
    with pytest.raises(KVCError, match=cause):
        read(content, name)


@pytest.mark.parametrize("again", [HEADER, "\ufeff" + HEADER, '\ufeff"Context","Question","Answer"\n'])
def test_the_header_of_a_joined_file_is_no_record(read, again):
    records = read(HEADER + "c,q,x\n" + again + "context,question,y\n")
    assert [record.answers for record in records] == [["x"], ["y"]]
    assert "line 3 repeats the header" in read.said


@pytest.mark.parametrize("cell", ["('x', 'y')", "[['x', 'y']]", "{'text': array(['x'], dtype=object)}"])
def test_a_printed_structure_that_counts_as_one_answer_is_said(read, cell):
    read(HEADER + "c,q,\"(1, 2)\"\nc,q,\"['x', 'y']\"\n")
    assert not read.said
    assert read(HEADER + f'c,q,"{cell}"\n')[0].answers == [cell]
    assert "counts as one text" in read.said


def test_options_that_the_model_never_sees_are_said(read):
    read("context,question,choices,answer\nc,q,x or y,A\n", metric="choice")
    assert "'choices' is not read" in read.said
    read(metric="choice", columns={"question": "choices"})
    assert not read.said


@pytest.mark.parametrize(
    ("value", "remedy"),
    [
        (float("nan"), "Fill it in"),
        (["a", "b"], "Join its parts"),
        ({"text": ["a"]}, "a column of its own"),
        ({"0": "a", "1": "b"}, "orient='records'"),
    ],
)
def test_a_field_that_is_no_text_has_a_remedy_that_fits(read, value, remedy):
    with pytest.raises(KVCError, match=remedy):
        read(json.dumps({"context": value, "question": "q", "answer": "a"}), "mine.json")


def test_a_guessed_encoding_and_an_unknown_slot_have_remedies(read, tmp_path):
    (tmp_path / "mine.csv").write_text(HEADER + "Москва,q,a\n", encoding="cp1251")
    read()
    assert "save it as UTF-8" in read.said
    with pytest.raises(KVCError, match="into one of those columns"):
        read(template="{context} {question} {choices}")
