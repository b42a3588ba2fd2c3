"""Finds a reply's final answer, and has math-verify compare it with the reference.

The last box counts, together with boxes that a comma, "and" or "or" joins to it. Without a box, math-verify looks for
the answer. A reference may be written as 6.2e8, between dollar signs, or after GSM8K's ####.
"""

import functools
import logging
import re
import threading
import unicodedata
from decimal import Decimal
from typing import Any

from kvc_eval.tasks.metrics.words import SECOND_THOUGHTS, one_spelling

_BOX = re.compile(r"\\(?:boxed|fbox)\s*\{")
_BRACE = re.compile(r"\\.|[{}]", re.DOTALL)
_DELIMITER = re.compile(r"(?<!\\)(?:\$|\\[()\[\]])")
_JOINING = re.compile(r"\s*+(?:,|,?\s*+(?:\\text\{\s*+)?(?:and|or)\s*+\}?)\s*+(?:\w\s*+=\s*+)?")
_RESTATED = re.compile(r"answer(?: is:?|:)[\s*]*+(?=[-$\d]|\\[(\[])", re.IGNORECASE)
_STATED_ANSWER = re.compile(r"(?:.*answer(?: is:?|:))?(.*)", re.IGNORECASE | re.DOTALL)
_LIST_COMMA = re.compile(r",(?!(?:\\!)?\d{3}\b)")
_PERCENT = re.compile(r"\\?%$")
_WORD = re.compile(r"(?<![\\A-Za-z])[A-Za-z]{3}")

_MANTISSA = r"(\d++\.?\d*+|\.\d++)"
_E_NOTATION = re.compile(rf"(?<![\w.^]){_MANTISSA}[eE]([-+]?\d{{1,3}})(?!\w|\.\d)")
_POWER_OF_TEN = re.compile(
    rf"(?:^|(?<=[=\s])(?<![/^]\s)|(?<=^-)){_MANTISSA}\s*(?:\\times|\\cdot|\*|x)\s*10\^(?:\{{\s*([-+]?\d{{1,3}})\s*\}}|(-?\d{{1,3}}))"
)
_POWER = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_FRACTION = re.compile("[¼-¾⅐-⅞]")
_LOWERED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_SYMBOLS = str.maketrans({"×": r"\times ", "·": r"\cdot ", "π": r"\pi ", "∞": r"\infty ", "。": ". "})
_SECONDS = 5  # for each parse and each comparison


def same_value(prediction: str, answer: str) -> bool:
    reference = _reference(answer)
    text = _as_latex(prediction)
    boxes = _boxes(text)
    if not boxes:
        return _equal_in_prose(reference, text)
    correction = SECOND_THOUGHTS.search(text, boxes[-1][1])
    if correction and (restated := list(_RESTATED.finditer(text, correction.end()))):
        return _equal_in_prose(reference, text[restated[-1].start() :])
    if _equal(reference, _last_answer(text, boxes)):
        return True
    parts = len(_LIST_COMMA.findall(reference)) + 1  # an answer of several parts may have a box for each
    if not 1 < parts <= len(boxes) or SECOND_THOUGHTS.search(text, boxes[-parts][1], boxes[-1][0]):
        return False
    return _equal(reference, ", ".join(text[start:end] for start, end in boxes[-parts:]))


def _reference(answer: str) -> str:
    """Bare LaTeX on one line, however the set wraps it. GSM8K's follows a worked solution."""
    text = _as_latex(answer).rpartition("#### ")[2]
    boxes = _boxes(text)
    return _bare(_last_answer(text, boxes) if boxes else text)


def _bare(latex: str) -> str:
    return " ".join(_DELIMITER.sub("", latex).split()).removesuffix(".").replace("./", "/")


def _as_latex(text: str) -> str:
    if text.isascii():
        return text
    text = one_spelling(_POWER.sub(lambda power: f"^{{{power[0].translate(_LOWERED)}}}", text))
    text = _FRACTION.sub(_as_fraction, text)
    text = re.sub(r"(?<=[一-鿿])(?=-?\d)", " ", text)  # a number is found only after a space
    return re.sub(r"√(\d+|\w|\([^()]*\))", r"\\sqrt{\1}", text).translate(_SYMBOLS)


def _as_fraction(character: re.Match[str]) -> str:
    above, below = unicodedata.normalize("NFKC", character[0]).split("\N{FRACTION SLASH}")
    return rf"\frac{{{above}}}{{{below}}}"


def _boxes(text: str) -> list[tuple[int, int]]:
    """Where the contents of each closed box start and end. An empty one only repeats the request."""
    starts, opened, found = {box.end() for box in _BOX.finditer(text)}, [], []
    for brace in _BRACE.finditer(text):
        if brace[0] == "{":
            opened.append(brace.end())
        elif brace[0] == "}" and opened and (start := opened.pop()) in starts and text[start : brace.start()].strip():
            found.append((start, brace.start()))
    return found


def _last_answer(text: str, boxes: list[tuple[int, int]]) -> str:
    """The last box, and those that a comma, an "and" or an "or" joins to it."""
    first = len(boxes) - 1
    while first:
        between = text[boxes[first - 1][1] + 1 : boxes[first][0]]
        if not _JOINING.fullmatch(_DELIMITER.sub("", _BOX.sub("", between))):
            break
        first -= 1
    return ", ".join(dict.fromkeys(text[start:end] for start, end in boxes[first:]))


def _equal_in_prose(reference: str, text: str) -> bool:
    """Left to itself, math-verify reads LaTeX without dollar signs up to its first backslash."""
    stated = _STATED_ANSWER.sub(r"\1", text, count=1).strip().strip("*")
    if re.search(r"\\[a-z]|\^", stated) and not _DELIMITER.search(stated) and not _WORD.search(stated):
        return _equal(reference, stated)
    return _verified(_PERCENT.sub("", reference), _parse(_in_digits(text)))


@functools.lru_cache(1 << 14)  # the samples of a problem give few different answers
def _equal(reference: str, latex: str) -> bool:
    latex = _bare(latex)
    if latex.replace(" ", "") == reference.replace(" ", ""):
        return True
    (reference, reference_signs), (latex, signs) = _PERCENT.subn("", reference), _PERCENT.subn("", latex)
    if _verified(reference, _parse_latex(latex)):
        return True
    if signs > reference_signs:  # 10% is both 10 and 0.1, as a question may ask for either
        return _verified(reference, _parse_latex(rf"\frac{{{latex}}}{{100}}"))
    return reference_signs > signs and _verified(rf"\frac{{{reference}}}{{100}}", _parse_latex(latex))


def _verified(reference: str, given: list[Any]) -> bool:
    expected = _parse_latex(reference)
    if not _math_verify().verify(expected, given, timeout_seconds=_timeout()):
        return False
    # It rounds to six decimal places, after which all small numbers are equal.
    wanted, found = _number(expected[0]), _number(given[0])
    if wanted and found is not None and abs(wanted) < 1e-3:
        return abs(found - wanted) <= abs(wanted) / 1000
    return True


def _number(parsed: Any) -> float | None:
    """Its value, or that of an equation's right side."""
    try:
        return float(getattr(parsed, "rhs", parsed))
    except (TypeError, ValueError, OverflowError):
        return None


def _in_digits(text: str) -> str:
    """math-verify takes the e of 6.2e8 for Euler's number, and multiplies 6.2 by a power of ten inexactly."""

    def written_out(number: re.Match[str]) -> str:
        return format(Decimal("e".join(filter(None, number.groups()))), "f")

    return _POWER_OF_TEN.sub(written_out, _E_NOTATION.sub(written_out, text))


def _parse_latex(latex: str) -> list[Any]:
    return _parse(f"$\\boxed{{{_in_digits(latex)}}}$")


def _parse(text: str) -> list[Any]:
    return _math_verify().parse(text, parsing_timeout=_timeout())


def _timeout() -> int | None:
    """It is kept by a signal, which only the main thread can have."""
    return _SECONDS if threading.current_thread() is threading.main_thread() else None


@functools.cache
def _math_verify() -> Any:
    import math_verify

    logging.getLogger("math_verify").setLevel(logging.ERROR)  # it would print each text that it gives up on
    return math_verify
