"""The rules of both benchmarks. Their quirks are part of them, and are kept."""

import functools
import itertools
import re
from collections.abc import Sequence
from typing import Any

from kvc_eval.tasks.longbench.metrics import DROP_ALL_MARKS
from kvc_eval.tasks.metrics import english_words, word_f1

LETTERS = "ABCD"
_DIGITS = re.compile("[0-9]+")
_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_AROUND_WORDS = re.compile(r"""[:"'.,?!{}]""")


def first_digits(prediction: str, answers: Sequence[str]) -> float:
    return float(_DIGITS.findall(prediction)[:1] == [answers[0]])


def first_number(prediction: str, answers: Sequence[str]) -> float:
    """InfiniteBench's script crashes on a decimal where it expects an integer. Here the values are compared."""
    found = _NUMBER.search(prediction)
    return float(found is not None and float(found[0]) == float(answers[0]))


def first_number_cut(prediction: str, answers: Sequence[str]) -> float:
    """SCBench drops the decimals where it expects an integer."""
    if "." not in answers[0] and (found := _NUMBER.search(prediction)):
        prediction = found[0].partition(".")[0]
    return first_number(prediction, answers)


def last_integer(prediction: str, answers: Sequence[str]) -> float:
    words = re.sub("""[.`'":]""", " ", prediction).split()
    try:
        return float(int(words[-1]) == float(answers[0]))
    except (IndexError, ValueError):
        return 0.0


def leading_integers(prediction: str, answers: Sequence[str], skipped: int = 0) -> float:
    """The share of the answers that are right before the first error. A sign is not read."""
    found = (digits.lstrip("0") or "0" for digits in _DIGITS.findall(prediction)[skipped:])
    right = itertools.takewhile(lambda pair: pair[0] == pair[1], zip(found, answers, strict=False))
    return len(list(right)) / len(answers)


def has_word(prediction: str, answers: Sequence[str]) -> float:
    return float(answers[0] in _AROUND_WORDS.sub(" ", prediction).split())


def has_word_in_capitals(prediction: str, answers: Sequence[str]) -> float:
    """The answer keeps its case, so one with small letters or a space is never found."""
    return has_word(prediction.upper(), answers)


def has_text(prediction: str, answers: Sequence[str]) -> float:
    return float(answers[0] in prediction)


def has_any_text(prediction: str, answers: Sequence[str]) -> float:
    return float(any(answer.upper() in prediction.strip().upper() for answer in answers))


def share_of_texts(prediction: str, answers: Sequence[str]) -> float:
    return round(sum(answer.lower() in prediction.lower() for answer in answers) / len(answers), 2)


def english_f1(prediction: str, answers: Sequence[str]) -> float:
    return max(word_f1(english_words(prediction), english_words(answer)) for answer in answers)


def character_f1(prediction: str, answers: Sequence[str]) -> float:
    predicted, *expected = (
        list("".join(text.lower().translate(DROP_ALL_MARKS).split())) for text in (prediction, *answers)
    )
    return max(word_f1(predicted, characters) for characters in expected)


def summary_rouge(prediction: str, answers: Sequence[str]) -> float:
    """rougeLsum, which is not the ROUGE-L of LongBench."""
    return float(_rouge_scorer().score_multi(answers, prediction)["rougeLsum"].fmeasure)


@functools.cache
def _rouge_scorer() -> Any:
    from rouge_score import rouge_scorer, tokenizers

    # Without a tokenizer it logs a line, and thereby sets up the root logger.
    return rouge_scorer.RougeScorer(["rougeLsum"], tokenizer=tokenizers.DefaultTokenizer(use_stemmer=False))


def chosen_option(prediction: str, answers: Sequence[str]) -> float:
    """The answers are the right option's text and its letter."""
    text = prediction.strip()
    if text.startswith(tuple(LETTERS)):
        return float(text[0] in answers)
    if text and text in answers:
        return 1.0
    text = re.sub("""[\n "'.,?!{}]+""", " ", text)
    stated = _after_marker(text, ("answer is:", "answer:", "answer is", "option is"))
    if stated is not None:
        return float(stated.startswith(tuple(answers)))
    return float(next((word for word in text.split() if word in LETTERS), None) in answers)


def chosen_function(prediction: str, answers: Sequence[str]) -> float:
    """The answers are the faulty function's name and its letter."""
    text = prediction.strip()
    if text.startswith((f"{answers[1]}.", f"{answers[1]}:")):
        return 1.0
    text = re.sub("""(?:[-\n `'"*]|[Oo]ption)+""", " ", text)
    stated = _after_marker(text, ("answer is:", "is:", "answer:"))
    return float(stated is not None and stated.startswith(tuple(answers)))


def _after_marker(text: str, markers: Sequence[str]) -> str | None:
    """The markers are tried in their order, and the character after one is passed over."""
    return next((text.partition(marker)[2][1:] for marker in markers if marker in text), None)
