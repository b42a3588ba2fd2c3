import json
import random
import sys

import pytest
from fuzzywuzzy import fuzz
from rouge import Rouge

from kvc_eval.report.imported import imported_runs
from kvc_eval.store.imported import find_foreign_sets
from kvc_eval.tasks.longbench import metrics
from kvc_eval.tasks.longbench.metrics import score_prediction
from kvc_eval.tasks.rouge import rouge_l

from support import run_process, write_lines


def test_every_published_score(shared, kvc_command):
    results = sorted((shared / "predictions").glob("*/published.json"))
    assert results
    for path in results:
        published = json.loads(path.read_text())
        flags = ["--by-length"] if isinstance(next(iter(published.values())), dict) else []
        flags += ["--code-similarity", "difflib"] if "difflib" in path.parent.name else []
        assert json.loads(kvc_command("score", path.parent, "--json", *flags)) == published, path


def test_every_published_score_of_a_single_record(shared):
    results = sorted((shared / "predictions").glob("*/published_per_sample.json"))
    assert results
    for path in results:
        [found] = find_foreign_sets(path.parent)
        ours = {subset: [p.score(subset, "levenshtein") for p in read()] for subset, read in found.subsets.items()}
        assert ours == json.loads(path.read_text()), path


def test_rouge_equals_the_package_on_random_texts():
    generator, pieces = random.Random(0), ["a", "b", "c", "d", "e", "ff", " ", " ", " ", " ", ".", "\n", "\u00a0"]
    for _ in range(1500):
        prediction, answer = ("".join(generator.choices(pieces, k=generator.randint(0, 60))) for _ in range(2))
        try:
            expected = Rouge().get_scores([prediction], [answer], avg=True)["rouge-l"]["f"]
        except ValueError:
            expected = 0.0
        assert rouge_l(prediction, answer) == expected, (prediction, answer)


FLAT_SCRIPT = """
import json, sys
from rouge import Rouge
def metric(prediction, answer):
    try:
        return Rouge().get_scores([prediction], [answer], avg=True)["rouge-l"]["f"]
    except RecursionError:
        return 0.0
def subset(pairs):
    scores = []
    for prediction, answer in pairs:
        scores.append(metric(prediction, answer))
    return scores
found = subset(json.load(sys.stdin))
print(json.dumps(found))
"""


def test_rouge_overflows_where_a_flat_script_does():
    pairs = [("x " + "y " * count, "x") for count in range(984, 996)]
    expected = json.loads(run_process(sys.executable, "-c", FLAT_SCRIPT, input=json.dumps(pairs)).stdout)
    assert expected[0] > 0 == expected[-1]
    assert [rouge_l(*pair) for pair in pairs] == expected


def test_code_similarity_equals_fuzzywuzzy_under_both_matchers(monkeypatch):
    import difflib

    from fuzzywuzzy.StringMatcher import StringMatcher

    generator = random.Random(1)
    pairs = [
        ["".join(generator.choices("ab (=)x", k=generator.choice([0, 3, 8, 40, 250]))) for _ in range(2)]
        for _ in range(600)
    ]
    for name, matcher in (("levenshtein", StringMatcher), ("difflib", difflib.SequenceMatcher)):
        monkeypatch.setattr(fuzz, "SequenceMatcher", matcher)
        assert [score_prediction("lcc", a, [b], None, name) for a, b in pairs] == [
            fuzz.ratio(a, b) / 100 for a, b in pairs
        ]


@pytest.mark.parametrize(
    ("subset", "prediction", "answers", "classes", "score"),
    [
        ("hotpotqa", "y", ["x", "y"], None, 1),
        ("hotpotqa_e", "The red, RED fox", ["a red hen"], None, 0.4),
        ("gov_report", "", ["words"], None, 0),
        ("gov_report", "...", ["words"], None, 0),
        ("gov_report", "\nwords", ["words"], None, 1),
        ("triviaqa", "\n\nOslo\nLima", ["Oslo"], None, 1),
        ("trec", "ab c", ["ab c"], ["a", "b", "ab c"], 0.5),  # removing "a" skips "b"
        ("passage_count", "7 or 07 or 7", ["7"], None, 2 / 3),
        ("passage_retrieval_zh", "3, 4", ["段落3"], None, 0.5),
        ("lcc", "\n# note\n`x`\nreturn 1\nreturn 2", ["return 1"], None, 1),
        ("multifieldqa_zh", "北京，大学。", ["北京 大学"], None, 1),
        ("passwords", " red fox ran. Then\nhen", ["red hen fox owl"], None, 0.5),
    ],
)
def test_metrics_by_hand(subset, prediction, answers, classes, score):
    assert score_prediction(subset, prediction, answers, classes, "levenshtein") == pytest.approx(score)


def test_the_layouts_of_other_harnesses_are_found(tmp_path, kvc_command):
    right, wrong = ([{"pred": text, "answers": ["x"], "all_classes": None, "length": 5}] for text in "xy")
    write_lines(tmp_path / "pred/llama/hotpotqa.jsonl", right)
    write_lines(tmp_path / "pred/llama/result.json", [{"hotpotqa": 1}])
    write_lines(tmp_path / "mistral_128/qasper/SnapKV.json", wrong)
    write_lines(tmp_path / "mistral_128/qasper/FullKV.json", right)
    write_lines(tmp_path / "mistral_128/qasper/metrics.json", [{"qasper": 1}])
    assert json.loads(kvc_command("score", tmp_path, "--json")) == {
        "pred/llama": {"hotpotqa": 100},
        "mistral_128/FullKV": {"qasper": 100},
        "mistral_128/SnapKV": {"qasper": 0},
    }
    assert json.loads(kvc_command("score", tmp_path / "pred", "--json")) == {"hotpotqa": 100}
    by_length = kvc_command("score", tmp_path / "pred", "--by-length")
    assert "hotpotqa" in by_length and "Average" not in by_length


@pytest.mark.parametrize(
    "arguments", [["--help"], ["run", "--help"], ["score", "{}"], ["report", "{}", "--out", "{}/out"]]
)
def test_quick_commands_never_import_torch(tmp_path, arguments):
    write_lines(tmp_path / "qasper.jsonl", [{"pred": "x", "answers": ["x"]}])
    code = "import atexit, sys, kvc_eval.cli as c; atexit.register(lambda: print('torch' in sys.modules)); c.main()"
    assert (
        run_process(sys.executable, "-c", code, *(a.format(tmp_path) for a in arguments)).stdout.split()[-1] == "False"
    )


def test_a_nearly_right_file_name_is_pointed_out(tmp_path, capsys):
    for name in ("lcc.jsonl", "repobench_p.jsonl", "run.manifest.json"):
        write_lines(tmp_path / name, [{"pred": "x", "answers": ["x"]}])
    assert [list(found.subsets) for found in find_foreign_sets(tmp_path)] == [["lcc"]]
    assert "name it repobench-p.jsonl" in capsys.readouterr().err


def numbered(count):
    return [{"pred": "x", "answers": [f"x {index}"], "length": index} for index in range(count)]


def test_each_suffix_is_a_set(tmp_path, kvc_command, kvc_terminal):
    for name in ("hotpotqa-512", "hotpotqa-full", "hotpotqa_ws32_sum", "hotpotqa_e", "multifieldqa_zh", "lcc_e-512"):
        write_lines(tmp_path / f"in/{name}.jsonl", numbered(3))
    write_lines(tmp_path / "in/hotpotqa_scores.json", [{"hotpotqa": 1}])
    (tmp_path / "in/qasper.csv").write_text("pred")
    found = {name: list(scores) for name, scores in json.loads(kvc_command("score", tmp_path / "in", "--json")).items()}
    assert found == {
        "512": ["hotpotqa", "lcc_e"], "full": ["hotpotqa"], "in": ["multifieldqa_zh", "hotpotqa_e"],
        "ws32_sum": ["hotpotqa"],
    }  # fmt: skip
    said = kvc_terminal("score", tmp_path / "in")
    assert "hotpotqa_scores.json: it has no field 'pred'" in said and "qasper.csv: only" in said


@pytest.mark.parametrize("command", ["score", "report"])
def test_a_folder_with_nothing_readable_is_an_error(tmp_path, kvc_terminal, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    write_lines(tmp_path / "in/answers.jsonl", numbered(3))
    said = kvc_terminal(command, "in", fails=True)
    assert "answers.jsonl" in said and "hotpotqa-SUFFIX.jsonl" in said


@pytest.mark.parametrize(
    ("rows", "doubt"),
    [
        (numbered(200) + numbered(200)[::-1], "400 rows, and 200 of them repeat"),
        (numbered(100) + numbered(100)[::-1], "200 rows, and 100 of them repeat"),
        (numbered(200) + numbered(100), "300 rows, and 100 of them repeat"),
        (numbered(150), "only 150 rows"),
        (numbered(198) + numbered(2), None),
    ],
)
def test_doubled_records_and_short_subsets_are_named(tmp_path, kvc_terminal, rows, doubt):
    write_lines(tmp_path / "hotpotqa.jsonl", rows)
    said = kvc_terminal("score", tmp_path)
    assert f"hotpotqa.jsonl has {doubt}" in said if doubt else "note" not in said
    [results] = imported_runs(tmp_path, "levenshtein")
    assert len(results.notes) == bool(doubt)


def test_whole_files_raise_no_doubt(shared, kvc_terminal):
    for name in ("mistral-full", "llama3-8b-difflib"):
        assert "note:" not in kvc_terminal("score", shared / "predictions" / name)


def test_verify_lists_each_record_that_differs(tmp_path, kvc_terminal, monkeypatch):
    long = [{"pred": "x " + "y " * count, "answers": ["x"]} for count in range(986, 993)]
    write_lines(tmp_path / "gov_report.jsonl", [{"pred": "", "answers": ["a"]}, *long])
    write_lines(tmp_path / "vcsum.jsonl", [{"pred": "北京大学", "answers": ["北京"]}])
    write_lines(tmp_path / "lcc.jsonl", [{"pred": " return x", "answers": ["return y"]}] * 2)
    for similarity in ("levenshtein", "difflib"):
        assert "none of the 11 records" in kvc_terminal("score", tmp_path, "--verify", "--code-similarity", similarity)
    monkeypatch.setitem(metrics._METRICS, "levenshtein", lambda prediction, answer: 0.5)
    said = kvc_terminal("score", tmp_path, "--verify", fails=True)
    assert "lcc.jsonl, line 2: our score is 0.5" in said and "2 of 11 records" in said
