"""The corners of InfiniteBench's and SCBench's rules. Each score is what the authors' scorer gives."""

import pytest

from kvc_eval.tasks.suites import functions, scorers

ELM, ASH = ["elm tree", "B"], ["ash", "C"]


@pytest.mark.parametrize(
    ("rule", "answers", "right", "wrong"),
    [
        (scorers.first_digits, ["07"], ["x07.5", "٣ 07"], ["7", "", "1 07"]),
        (scorers.first_number, ["7"], ["-7", "07 8"], ["", "8 7", "70"]),
        (scorers.first_number_cut, ["7"], ["7.9", "is 7."], ["", "6.9", "9" * 5000]),
        (scorers.first_number_cut, ["7.5"], ["7.50"], ["7", "7.55"]),
        (scorers.last_integer, ["-3"], ['1: "-3".', "1.-3"], ["", "-3 it is", "-3,", "3"]),
        (scorers.has_word, ["a-b"], ["{a-b}"], ["(a-b)", "A-B", "a-bc"]),
        (scorers.has_word_in_capitals, ["AL", "BO"], ["so, al!"], ["Bo", "Alf"]),
        (scorers.has_text, ["a-b"], ["(a-bc)"], ["A-B"]),
        (scorers.has_any_text, ["Straße", "bo"], ["STRASSE", "a Bow"], ["b o"]),
        (
            scorers.chosen_option,
            ELM,
            ["Because", "elm tree", "so the answer is: 'B'", "answer is A, answer: elm tree", "so, B or C"],
            ["", "Answer: B", "my answer is", "answer:B", "so AB B", "so C or B", "the elm tree"],
        ),
        (
            scorers.chosen_function,
            ASH,
            [" C. x", "it is:\n**Option C**", "answer: `ash`", "is: A, the answer is: C"],
            ["", "C", "the answer is C", "is: A answer: C", "is:"],
        ),
    ],
)
def test_what_passes_and_what_fails(rule, answers, right, wrong):
    assert {text: rule(text, answers) for text in right + wrong} == dict.fromkeys(right, 1) | dict.fromkeys(wrong, 0)


def test_shares():
    assert scorers.share_of_texts("ab, Cd", ["AB", "cD", "ef"]) == 0.67
    assert scorers.leading_integers("0 -2 3", ["0", "-2", "3"]) == 1 / 3


@pytest.mark.parametrize(
    ("language", "before", "function", "after"),
    [
        ("python", "# é\nclass K:\n    @wraps\n    ", "def f(self):\n        def g(): pass", "\n    def h(): pass"),
        ("java", "class K { K() {} ", "int f() { return 1; }", " int g() {} }"),
        ("typescript", "const a = () => 1;\nexport ", "function f(): void {}", ""),
        ("go", "func (k K) m() {}\n", "func f() {}", ""),
        ("rust", "impl K { ", "pub fn f() {}", " }"),
        ("cpp", "int K::m() {}\nint *p() {}\n", "int f() { return 1; }", ""),
    ],
)
def test_the_first_function_in_any_fenced_block_is_taken(language, before, function, after):
    pytest.importorskip(f"tree_sitter_{language}")
    first = "Here:\n```\n1\n```\n"
    assert functions.quoted_code(f"{first}```{language}\n{before}{function}{after}\n```", language) == function
    assert functions.quoted_code(first, language) == "1\n"
    assert functions.quoted_code(f"```\n{function}", language) == f"```\n{function}"


def test_a_function_must_be_close_and_closer_than_its_rivals():
    pytest.importorskip("nltk")
    words = [f"w{number}" for number in range(20)]
    sought, rival = ("f", " ".join(words)), ("g", " ".join(words[:19]))

    def score(count, *asked):
        return functions.quotes_function("\n".join(words[:count]), "f", "python", asked)

    # A beginning has a BLEU of exp(1 - 20 / count): 0.84 for 17 words, and 0.78 for 16.
    assert [score(count, sought) for count in (17, 16, 0)] == [1, 0, 0]
    assert [score(count, rival, sought) for count in (20, 19)] == [1, 0]
