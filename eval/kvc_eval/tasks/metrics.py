"""The metrics that any task can name. Each scores a prediction against a record's answers, from 0 to 1."""

import functools
import logging
import re
import string
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from kvc_eval.tasks.rouge import rouge_l

Metric = Callable[[str, Sequence[str]], float]

_DROP_MARKS = str.maketrans("", "", string.punctuation)
_ARTICLE = re.compile(r"\b(?:a|an|the)\b")
# The first that is found counts: a stated answer, a letter that opens the reply, a letter in brackets.
_CHOICES = (
    re.compile(r"(?i:answer|option|choice)(?: is)?[\s:]*+[(\[]?([A-Z])(?![A-Za-z0-9'])(?<![AI](?= [a-z]))"),
    re.compile(r"\A\s*+[(\[]?([A-Z])(?:[)\].:,\n]|\s*+\Z)"),
    re.compile(r"\(([A-Z])\)"),
)


def english_words(text: str) -> list[str]:
    """In lower case, without punctuation and articles, as SQuAD's scorer takes them."""
    return _ARTICLE.sub(" ", text.lower().translate(_DROP_MARKS)).split()


def word_f1(predicted: list[str], expected: list[str]) -> float:
    shared = (Counter(predicted) & Counter(expected)).total()
    if not shared:
        return 0.0
    precision, recall = shared / len(predicted), shared / len(expected)
    return 2 * precision * recall / (precision + recall)


def _exact(prediction: str, answer: str) -> float:
    """Case, the spaces between words, and a final full stop aside. Signs and decimal points count."""
    predicted, expected = (text.strip().removesuffix(".").casefold().split() for text in (prediction, answer))
    return float(predicted == expected)


def _choice(prediction: str, answer: str) -> float:
    found = next(filter(None, (pattern.search(prediction.replace("*", "")) for pattern in _CHOICES)), None)
    return float(found is not None and found[1] == choice_letter(answer))


def choice_letter(answer: str) -> str | None:
    found = re.fullmatch(r"[(\[]?([A-Za-z])[)\].]?", answer.strip())
    return found[1].upper() if found else None


def _mathematics(prediction: str, answer: str) -> float:
    """Only what follows the thoughts counts: math-verify would take a box or a number from among them."""
    _, ended, conclusion = prediction.rpartition("</think>")
    if "<think>" in (conclusion if ended else prediction):
        return 0.0
    verifier = _math_verify()
    return float(verifier.verify(verifier.parse(f"${answer}$"), verifier.parse(conclusion)))


@functools.cache
def _math_verify() -> Any:
    import math_verify

    logging.getLogger("math_verify").setLevel(logging.ERROR)  # it would print each text that it gives up on
    return math_verify


def _best(metric: Callable[[str, str], float]) -> Metric:
    return lambda prediction, answers: max(metric(prediction, answer) for answer in answers)


METRICS: dict[str, Metric] = {
    "f1": _best(lambda prediction, answer: word_f1(english_words(prediction), english_words(answer))),
    "rouge": _best(rouge_l),
    "exact": _best(_exact),
    "contains": _best(lambda prediction, answer: float(answer.casefold() in prediction.casefold())),
    "choice": _best(_choice),
    "math": _best(_mathematics),
}
