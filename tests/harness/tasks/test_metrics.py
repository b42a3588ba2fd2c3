"""The metrics that any task can name, on replies as models word them. The right values are model-labelled."""

import random
import unicodedata
from concurrent.futures import ThreadPoolExecutor

import pytest
from rouge import Rouge

from kvc_eval.tasks.metrics import METRICS

# X is the letter that is chosen, and Y another.
CHOICES = [
    "X", "X.", " (X)", "X) because", "**X**", "[X]", "X: rain", "X - rain", "X\n\nIt rains.", "X because it rains",
    "The answer is X because it rains.", "The answer is X since Y is too early.", "The answer is (X).",
    "Answer: X as the text says", "The answer is X based on the text", "The answer is X and Y is wrong.",
    "Option Y is too early. The answer is X.", "Answer: Y. No, I misread. Final answer: X", "Y. No wait, X.",
    r"\boxed{X}", r"$\boxed{\text{X}}$", r"\[ \boxed{\textbf{(X) } 12} \]", r"\boxed{Y} No: \boxed{X}",
    r"The answer is \( X \).", "**Answer:** X", "**Final Answer**\n\nX", "### Answer:\n**X. Rain**", "ANSWER: X",
    "<answer>X</answer>", '{"answer": "X"}', "The correct option is X.", "The correct answer is option X",
    "The answer is: X", "The best choice would be X.", "The answer to this question is X.", "I would choose X.",
    "The answer is most likely X.", "The answer is therefore X", "I think X is correct.", "X is the correct answer.",
    "The answer is X. Option Y is wrong.", "The answer is X. Answer Y ignores the date.", "The answer is X, not Y.",
    "The answer is X. If the answer is Y, the dates clash.", "Answer: X. One might think the answer is Y.",
    "The answer is not Y. It is X.", "(Y) is wrong, so (X).", "Option Y is too early. Option X fits.", "Option X",
    "It is not (Y) but (X), as it rains.", "X\n\nQuestion: And then?\nAnswer: Y", "It rains all day.\n\nX",
    "Y) is too early.\nX) is correct.", "Is the answer Y? No. The answer is X.", "X. I think so.",
    "The one at fault is:\n\nX. Rain\n\nIt falls.", "From the text, X.", "From the text, X) rain is what fell",
    "The answer is X. Now each answer:\nY. no\nY. no", "Option Y: wrong. Option X: correct.", "It's X because it rains",
    "The answer is X simply because it rains", "Answer: Y. Actually, X is better.", "The answer is (X) 不下雨",
    "Answer: Y. On second thought, option X.", "Final answer: X\nMy first answer was Y",
    "The answer is X after all.", "The answer is **X** rain", "The answer is option X rain", "答案是X。选Y的人错了",
    "The answer is X. The answer cannot be Y.", "The answer is X.\nY is correct only in winter.", "Answer: X\r\n",
    "Option Y comes before the war. Option X matches the text.", "Between (Y) and (X), I prefer (X).",
    "答案是X。", "答案：X", "选项Y错误，故选X。", "正确答案为（X）", "答えはXです。", "정답은 X입니다.", "Ответ: X",
    "La respuesta correcta es X porque llueve.", "La réponse est X.", "Die Antwort ist X.",
    "<think>The answer is Y.</think>X", "<seed:think>Answer: Y</seed:think>\nX) rain",
]  # fmt: skip


def letters_that_score(reply):
    return [letter for letter in "ABCDEI" if METRICS["choice"](reply, [letter])]


@pytest.mark.parametrize("reply", CHOICES)
def test_a_choice_is_found_whatever_its_letter(reply):
    for chosen, other in ("AB", "BA", "DC", "IA"):
        assert letters_that_score(reply.replace("X", chosen).replace("Y", other)) == [chosen]


@pytest.mark.parametrize("reply", ["c", "c)", "the answer is (c)", "answer: c.", "Ｃ", "答案：Ｃ", "Answer:\u00a0C"])
def test_a_letter_may_be_small_or_wide(reply):
    assert letters_that_score(reply) == ["C"] and METRICS["choice"](reply, [" (c)"]) == 1


@pytest.mark.parametrize(
    "reply",
    [
        "", "A cat is the answer", "Answer: A cat sat there.", "The answer is a cat.", "Answer: I don't know.",
        "I cannot tell.", "The answer is A or B.", "Answer: A, B, C", "The answer is Berlin.", "The answer is not B.",
        "The options are (A) rain, (B) snow and (C) hail", "<think>The answer is B", "The answer is D.C.",
    ],
)  # fmt: skip
def test_a_reply_that_chooses_nothing_scores_nothing(reply):
    assert letters_that_score(reply) == []


@pytest.mark.parametrize(
    ("prediction", "answer", "score"),
    [
        (r"\boxed{4}. Wait, that is wrong: \boxed{9}", "9", 1), (r"\boxed{4}. Wait, that is wrong: \boxed{9}", "4", 0),
        ("$$\\boxed{4}$$\nCorrection:\n$$\\boxed{9}$$", "9", 1), ("\\boxed{4}\n\n\\boxed{9}", "9", 1),
        (r"The final answer is $\boxed{4}$. I hope so. No, $\boxed{9}$", "9", 1),
        (r"\boxed{4}, or rather \fbox{9}", "9", 1), (r"\boxed{4} is wrong. The final answer is 9.", "9", 1),
        (r"\boxed{9}, as 3 squared is not 4", "9", 1), (r"\boxed{9}, inside \boxed{}", "9", 1),
        (r"\boxed{4} or \boxed{9}", "9", 0), (r"$\boxed{9}$, $\boxed{9}$", "9", 1), (r"\boxed{\boxed{9}}", "9", 1),
        (r"$x=\boxed{2}$ and $x=\boxed{1}$", "1, 2", 1), (r"One is \boxed{1}. The other is \boxed{2}", "1,2", 1),
        (r"\boxed{2}", "1,2", 0), (r"\boxed{\{2, 1\}}", r"\{1,2\}", 1), (r"\boxed{(2, 1)}", "(1,2)", 0),
        (r"\boxed{6.2 \times 10^{8}}", "6.2e8", 1), (r"\boxed{620000000}", "6.2e8", 1), (r"\boxed{6.2}", "6.2e8", 0),
        (r"\boxed{6.2e8}", "620,000,000", 1), ("It is 6.2E+08.", "6.2e8", 1), (r"\boxed{6.3e8}", "6.2e8", 0),
        (r"\boxed{6.2\cdot10^8 \text{ m}}", "6.2e8", 1), (r"\boxed{6.02 \times 10^{23}}", "6.02e23", 1),
        (r"\boxed{-1.1\times10^{-27}}", "-1.1e-27", 1), (r"\boxed{2\times10^{-27}}", "1.1e-27", 0),
        (r"\boxed{0}", "3e-9", 0), (r"\boxed{10^{-9}}", "1e-9", 1), (r"\boxed{1.1 × 10⁻²⁷}", "1.1e-27", 1),
        (r"\boxed{0.0000004}", "0.0000003", 0), (r"\boxed{3e-9}", "0", 0), (r"\boxed{2e - 1}", "2e-1", 1),
        (r"\boxed{E = 4.5 \times 10^{33}}", "4.5e33", 1), (r"\boxed{\frac{1}{2} \times 10^3}", "500", 1),
        (r"\boxed{5\sqrt{7}}", "5\\sqrt{7}\n", 1), (r"\boxed{5}", "5\\sqrt{7}\n", 0),
        (r"\boxed{\sqrt{175}}", "\r\n5\\sqrt{7} \r\n", 1), (r"\boxed{\sqrt{175}}", r"$5\sqrt{7}$.", 1),
        (r"\boxed{\sqrt{175}}", r"\(5\sqrt{7}\)", 1), (r"\boxed{x+1}", "1 +\nx", 1), (r"\boxed{5√7}", r"\sqrt{175}", 1),
        (r"The answer is 5\sqrt{7}.", "5", 0), (r"5\sqrt{7}", r"\sqrt{175}", 1), ("So we get 27.", "27.0", 1),
        (r"\boxed{18}", "3 times 6\n#### 18", 1), (r"\boxed{0.5}", r"So $\boxed{\frac12}$ it is.", 1),
        (r"\boxed{\$18}", "18", 1), (r"\boxed{−3}", "-3", 1), (r"\boxed{3}", "-3", 0), (r"\boxed{25}", "025", 1),
        (r"\boxed{4}. I made an error. The answer is 9.", "9", 1), (r"\boxed{2x}. The final answer is 2x.", "2x", 1),
        (r"It is $2.2 \times 10^{-27}$", "1.1e-27", 0), (r"\boxed{10^{-20}}", "1e-27", 0), ("答案是9", "9", 1),
        (r"\boxed{x=2e-27}", "1e-27", 0), (r"\boxed{1}, then \boxed{000}", "1,000", 0), (r"\boxed{-1/3}", "-1./3", 1),
        (r"\boxed{3}. Correction: \boxed{4}", "(3,4)", 0), (r"\boxed{0.000333333}", r"\frac{1}{3000}", 1),
        (r"\boxed{10}", r"10\%", 1), (r"\boxed{12.5\%}", "12.5", 1), (r"\boxed{0.1}", r"10\%", 1),
        (r"\boxed{10\%}", "0.1", 1), (r"\boxed{0.1\%}", r"10\%", 0), ("It is 10%.", r"10\%", 1),
        (r"\boxed{0.333333}", r"\frac13", 1), ("", "0", 0), (r"\boxed{90}", r"90^\circ", 1),
        (r"\boxed{3}</think>so \boxed{\sqrt{117}}", r"3\sqrt{13}", 1), (r"<think>\boxed{25}", "25", 0),
        (r"<seed:think>\boxed{25}", "25", 0), (r"[THINK]\boxed{25}[/THINK]I give up.", "25", 0),
    ],
)  # fmt: skip
def test_maths(prediction, answer, score):
    assert METRICS["math"](prediction, [answer]) == score


def test_maths_is_graded_outside_the_main_thread():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(METRICS["math"], r"\boxed{\frac{14}{4}}", ["3.5"]).result() == 1


@pytest.mark.parametrize("metric", ["f1", "rouge", "exact", "contains"])
@pytest.mark.parametrize(
    ("prediction", "answer", "other"),
    [
        ("北京。", "北京", "上海"), ("北京", "北京。", "上海。"), ("「東京」！\n", "東京", "大阪"),
        ("서울.", "서울", "부산"), ("（北京）", "北京", "上海"), ("北京!", "北京", "上海"),
        ("दिल्ली।", "दिल्ली", "मुंबई"), ("لاہور۔", "لاہور", "کراچی"), ("«Москва»", "Москва", "Киев"),
        ("２０２４年", "2024 年", "1999"), ("٢٥", "25", "52"), ("l’été", "l'été", "hiver"), ("ｶﾞｽ", "ガス", "カ"),
        ("café", unicodedata.normalize("NFD", "café"), "cafe"), (unicodedata.normalize("NFD", "서울"), "서울", "부산"),
        ("\ufeffOslo", " Oslo", "Lima"), ("10²", "10²", "102"), ("1990–1995", "1990-1995", "1991"),
    ],
)  # fmt: skip
def test_a_right_answer_is_right_in_any_script(metric, prediction, answer, other):
    assert METRICS[metric](prediction, [other, answer]) == 1
    assert METRICS[metric](prediction, [other]) == 0


@pytest.mark.parametrize(
    ("metric", "prediction", "answer", "score"),
    [
        ("f1", "首都是北京。", "北京", 4 / 7), ("rouge", "首都是北京。", "北京", 4 / 7),
        ("exact", "首都是北京。", "北京", 0), ("f1", "東京です", "東京", 2 / 3),
        ("f1", "서울입니다", "서울", 4 / 7), ("f1", "ไปไทย", "ไทย", 3 / 4),
        ("f1", "是Oslo，Lima", "Lima", 0.5), ("f1", "Oslo—Lima", "Lima", 2 / 3),
        ("rouge", "北京, 上海!", "北京", 2 / 3),
        ("f1", "the red barn", "red door", 0.5), ("f1", "A", "a", 1), ("f1", "the", "A", 0), ("f1", "", "。", 0),
        ("exact", " Paris. ", "paris", 1), ("exact", "-3", "3", 0), ("exact", "3.5", "35", 0), ("exact", "5!", "5", 0),
        ("exact", "STRASSE", "Straße", 1), ("exact", "İzmir", "izmir", 1), ("exact", "a b", "ab", 0),
        ("exact", "−3", "3", 0), ("exact", "３．５", "3.5", 1), ("f1", "３．５", "3.5", 1),
        ("contains", "in PARIS now", "Paris", 1), ("contains", "Paris", " Paris\n", 1), ("contains", "x", "。", 0),
        ("contains", "to New\nYork", "New\u00a0York", 1), ("contains", "x", "\u200b", 0),
        ("rouge", "x " + "y " * 1000, "x", 2 / 3),
    ],
)  # fmt: skip
def test_word_metrics_by_hand(metric, prediction, answer, score):
    assert METRICS[metric](prediction, [answer]) == pytest.approx(score)


@pytest.mark.parametrize(
    ("prediction", "answer", "score"), [("Option B fits, more than option C does", "B", 1), ("A", "Paris", 0)]
)
def test_two_options_are_no_list_and_an_answer_that_is_no_letter_is_never_chosen(prediction, answer, score):
    assert METRICS["choice"](prediction, [answer]) == score


def test_rouge_on_ascii_is_the_packages():
    generator, pieces = random.Random(0), ["a", "B", "b", "cc", " ", " ", ".", ",", "!", "\n", "'"]
    for _ in range(200):
        prediction, answer = ("a" + "".join(generator.choices(pieces, k=20)) for _ in range(2))
        assert METRICS["rouge"](prediction, [answer]) == Rouge().get_scores(prediction, answer)[0]["rouge-l"]["f"]


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("<think>", "</think>"), ("<seed:think>", "</seed:think>"), ("<thinking>", "</thinking>"),
        ("<thought>", "</thought>"), ("◁think▷", "◁/think▷"), ("<longcat_think>", "</longcat_think>"),
        ("<reasoning>", "</reasoning>"), ("[THINK]", "[/THINK]"), ("<|START_THINKING|>", "<|END_THINKING|>"),
        ("<|begin_of_thought|>", "<|end_of_thought|>"),
    ],
)  # fmt: skip
def test_only_what_follows_the_thoughts_is_scored(start, end):
    for opening in (start, f"\n{start}", ""):  # the prompt may have opened them
        reply = f"{opening}Lima?{end}\n\nOslo"
        assert (METRICS["exact"](reply, ["Oslo"]), METRICS["contains"](reply, ["Lima"])) == (1, 0)
    assert METRICS["contains"](f"{start}Oslo", ["Oslo"]) == 0
    assert METRICS["contains"](f"{start}Lima{end}{start}Oslo", ["Oslo"]) == 0
    assert METRICS["contains"](f"It writes {start}.", [start]) == 1


@pytest.mark.parametrize(
    "reply", ["Oslo <reasoning>It is north.</reasoning>", "<b>Oslo</b>", "<think></think>Oslo <thought>"]
)
def test_other_tags_hide_no_answer(reply):
    assert METRICS["contains"](reply, ["Oslo"]) == 1


@pytest.mark.parametrize(
    "reply",
    [
        "<think>Y</think>\n<answer> X </answer>",
        "It is not Y. <answer>X</answer>",
        "<answer>Y</answer> No: <answer>X</answer>",
        "<answer>X",
        "X</answer>",
        "<|begin_of_thought|>Y<|end_of_thought|><|begin_of_solution|>X<|end_of_solution|>",
        "<|START_THINKING|>Y<|END_THINKING|><|START_RESPONSE|>X<|END_RESPONSE|>",
        "<answer>That gives <|begin_of_box|>X<|end_of_box|>.</answer>",
        "Here are my reasoning steps: Y [BEGIN FINAL RESPONSE]\nX\n[END FINAL RESPONSE]",
    ],
)
def test_the_marks_around_an_answer_are_no_part_of_it(reply):
    for name, metric in METRICS.items():
        right, wrong = ("C", "B") if name == "choice" else ("42", "17")
        text = reply.replace("X", right).replace("Y", wrong)
        assert (metric(text, [right]), metric(text, [wrong])) == pytest.approx((1, 0)), name


def test_marks_that_are_asked_for_or_empty_stay():
    assert METRICS["exact"]("<answer>4</answer>", ["<answer>4</answer>"]) == 1
    assert METRICS["contains"]("Paris, in <answer></answer>", ["Paris"]) == 1


def test_a_letter_that_is_only_thought_right_is_chosen():
    assert letters_that_score("Answer: I think B") == ["B"]
    assert letters_that_score("The answer is C. I think B is a trap.") == ["C"]


def test_a_fraction_in_one_character_has_its_value():
    assert METRICS["math"](r"\boxed{0.5}", ["½"]) == METRICS["math"](r"\boxed{2¾}", ["2.75"]) == 1
    assert METRICS["math"](r"\boxed{2}", ["2½"]) == 0
