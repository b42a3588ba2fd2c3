"""Metrics that compare words, in any script. On ASCII, `f1` is SQuAD's and `rouge` is the `rouge` package's.

Text is compared in one Unicode form, so wide letters, curly quotes and decomposed accents make no difference, and the
stops and quotes of other scripts count as punctuation. In Chinese, Japanese, Korean, Thai, Lao, Khmer, Burmese and
Tibetan, `f1` and `rouge` count each character as a word: 首都是北京。 scores 0.57 against 北京. In `rouge`, case and
punctuation count.
"""

import re
import string
import sys
import unicodedata
from collections import Counter

import regex

from kvc_eval.tasks.rouge import rouge_l

_DROP_MARKS = str.maketrans("", "", string.punctuation)
_ARTICLE = re.compile(r"\b(?:a|an|the)\b")
_TYPOGRAPHY = str.maketrans("‘’ʼ“”„‐‑‒–−", "'''\"\"\"-----")
# Scripts that set no spaces between words, or that join particles to them. Each of their characters counts as a word.
_SCRIPTS = ("Han", "Hiragana", "Katakana", "Hangul", "Thai", "Lao", "Khmer", "Myanmar", "Tibetan")
_UNSPACED = "[ー" + "".join(rf"\p{{{script}}}" for script in _SCRIPTS) + "]"
_CHARACTER = regex.compile(rf"{_UNSPACED}\p{{M}}*")
_MARKS_BESIDE_CHARACTER = regex.compile(rf"(?<={_UNSPACED})[^\P{{P}}.]+|(?<![^\P{{P}}.])[^\P{{P}}.]++(?={_UNSPACED})")
_SPACE_BESIDE_CHARACTER = regex.compile(rf"(?<={_UNSPACED}) | (?={_UNSPACED})")
# These three are outside ASCII. Between digits, a wide stop or comma belongs to the number.
_SENTENCE_END = regex.compile(r"(?!(?<=\d)．\d)[^\P{Sentence_Terminal}\p{ASCII}]\s*")
_SEPARATOR = regex.compile(r"(?!(?<=\d)[．，]\d)[^\P{P}\p{ASCII}‘’‐‑‒–－＇]")
_OUTER_MARKS = r"(?:\s|(?!\p{ASCII})[\p{Sentence_Terminal}\p{Quotation_Mark}《》〈〉【】¿¡，、])*+"
_LEADING_MARKS, _TRAILING_MARKS = regex.compile(_OUTER_MARKS), regex.compile(_OUTER_MARKS, regex.REVERSE)
_OUTER_MARKS_OF_CHARACTERS = regex.compile(rf"\A\p{{P}}++(?={_UNSPACED})|(?<={_UNSPACED})\p{{P}}++\Z")
SECOND_THOUGHTS = re.compile(
    r"\b(?:wait|actually|sorry|oops|rather|correction|mistake|error|misread|wrong|incorrect|second thought|no[,.:])"
    "|不对|错",
    re.IGNORECASE,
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


def one_spelling(text: str) -> str:
    """One form of what looks alike: accents, widths, quotes and digits. Powers and fractions stay: 10² is not 102."""
    if text.isascii():
        return text
    text = regex.sub(r"[\p{Cf}\p{Variation_Selector}]", "", text)
    text = regex.sub(r"\P{No}+", lambda run: unicodedata.normalize("NFKC", run[0]), text)
    return re.sub(r"\d", lambda digit: str(int(digit[0])), text).translate(_TYPOGRAPHY)


def f1(prediction: str, answer: str) -> float:
    predicted, expected = (english_words(_spaced(_folded(_SEPARATOR.sub(" ", text)))) for text in (prediction, answer))
    if not expected:  # such as the grade A, which is also an article
        return exact(prediction, answer)
    return word_f1(predicted, expected)


def rouge(prediction: str, answer: str) -> float:
    predicted, expected = (
        _spaced(_MARKS_BESIDE_CHARACTER.sub(" ", one_spelling(_SEPARATOR.sub(" ", _SENTENCE_END.sub(".", text)))))
        for text in (prediction, answer)
    )
    score = rouge_l(predicted, expected, longest_trace=sys.maxsize)
    if (prediction + answer).isascii():
        return score
    return 1.0 if score > 1 - 1e-7 else score  # the package adds 1e-8 to its denominator


def exact(prediction: str, answer: str) -> float:
    """Case, the spaces between words, and a final full stop aside. Signs and decimal points count."""
    predicted, expected = (_phrase(text).removesuffix(".").rstrip() for text in (prediction, answer))
    return float(predicted == expected)


def contains(prediction: str, answer: str) -> float:
    return float(_phrase(answer) in _single_spaced(prediction))


def _folded(text: str) -> str:
    return one_spelling(one_spelling(text).replace("İ", "i").casefold())  # folding can take an accent off its letter


def _spaced(text: str) -> str:
    return _CHARACTER.sub(r" \g<0> ", text)


def _single_spaced(text: str) -> str:
    return _SPACE_BESIDE_CHARACTER.sub("", " ".join(_folded(text).split()))


def _phrase(text: str) -> str:
    """Without the stops and quotes of other scripts around it, unless they are all that it has."""
    inner = _LEADING_MARKS.sub("", _TRAILING_MARKS.sub("", text, count=1), count=1)
    return _OUTER_MARKS_OF_CHARACTERS.sub("", _single_spaced(inner)) or _single_spaced(text) or text
