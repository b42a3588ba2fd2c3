"""LongBench's metrics. Their quirks are part of the benchmark, and are kept."""

import difflib
import functools
import logging
import re
import string
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from rapidfuzz.distance import Indel

from kvc_eval.tasks.longbench.subsets import subset_named
from kvc_eval.tasks.metrics import english_words, word_f1
from kvc_eval.tasks.rouge import LONGEST_TRACE, rouge_l

Metric = Callable[[str, str], float]  # of a prediction and one answer

CODE_SIMILARITIES = ("levenshtein", "difflib")
PARAGRAPH_NUMBER = re.compile(r"(?:Paragraph |段落)(\d+)")

_CHINESE_MARKS = (
    "！？｡。＂＃＄％＆＇（）＊＋，－／：；＜＝＞＠［＼］＾＿｀｛｜｝～"
    "｟｠｢｣､、〃》「」『』【】〔〕〖〗〘〙〚〛〜〝〞〟〰〾〿–—‘’‛“”„‟…‧﹏"
)
DROP_ALL_MARKS = str.maketrans("", "", string.punctuation + _CHINESE_MARKS)


def score_prediction(
    subset: str,
    prediction: str,
    answers: Sequence[str],
    classes: Sequence[str] | None,
    code_similarity: str,
    replaced: Mapping[str, Metric] | None = None,
) -> float:
    """From 0 to 1: the best over the answers. `replaced` has other implementations of some metrics."""
    spec = subset_named(subset)
    if spec.first_line_only:
        prediction = prediction.lstrip("\n").partition("\n")[0]
    if spec.metric == "class":
        metric = functools.partial(_class_score, classes=classes or ())
        return max(metric(prediction, answer) for answer in answers)
    name = code_similarity if spec.metric == "code" else spec.metric
    return max((replaced or {}).get(name, _METRICS[name])(prediction, answer) for answer in answers)


def chinese_segments(text: str) -> list[str]:
    with warnings.catch_warnings(action="ignore"):  # its source has escapes that newer Pythons warn of
        import jieba
    jieba.setLogLevel(logging.WARNING)
    return jieba.lcut(text)


def _chinese_words(text: str) -> list[str]:
    words = ("".join(segment.lower().translate(DROP_ALL_MARKS).split()) for segment in chinese_segments(text))
    return [word for word in words if word]


def _chinese_rouge(prediction: str, answer: str) -> float:
    # The official scorer reaches the package through one more call here.
    return rouge_l(" ".join(chinese_segments(prediction)), " ".join(chinese_segments(answer)), LONGEST_TRACE - 1)


def _class_score(prediction: str, answer: str, classes: Sequence[str]) -> float:
    named = [name for name in classes if name in prediction]
    index = 0
    while index < len(named):  # a removal skips the element after it
        if named[index] in answer and named[index] != answer:
            named.remove(named[index])
        index += 1
    return 1 / len(named) if answer in named else 0.0


def _share_of_numbers(prediction: str, number: str) -> float:
    numbers = re.findall(r"\d+", prediction)
    return numbers.count(number) / len(numbers) if numbers else 0.0


def _code_score(prediction: str, answer: str, similarity: Metric) -> float:
    """fuzzywuzzy's `ratio`, whose measure depends on what is installed beside it. Here the caller names it."""
    return round(100 * similarity(code_line(prediction), answer)) / 100


def code_line(prediction: str) -> str:
    lines = prediction.lstrip("\n").split("\n")
    return next((line for line in lines if not any(mark in line for mark in ("`", "#", "//"))), "")


def _recall(prediction: str, answer: str) -> float:
    expected = english_words(answer)
    return (Counter(english_words(prediction)) & Counter(expected)).total() / max(len(expected), 1)


_METRICS: dict[str, Metric] = {
    "f1": lambda prediction, answer: word_f1(english_words(prediction), english_words(answer)),
    "f1_zh": lambda prediction, answer: word_f1(_chinese_words(prediction), _chinese_words(answer)),
    "rouge": rouge_l,
    "rouge_zh": _chinese_rouge,
    "count": _share_of_numbers,
    "retrieval": lambda prediction, answer: _share_of_numbers(prediction, PARAGRAPH_NUMBER.findall(answer)[0]),
    "levenshtein": functools.partial(_code_score, similarity=Indel.normalized_similarity),
    "difflib": functools.partial(_code_score, similarity=lambda a, b: difflib.SequenceMatcher(None, a, b).ratio()),
    "recall": _recall,
}
