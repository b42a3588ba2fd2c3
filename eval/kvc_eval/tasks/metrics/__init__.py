"""The metrics that any task can name. Each scores a prediction against a record's answers, from 0 to 1.

They score only what follows a model's thoughts, or what lies inside marks such as <answer>. The published benchmarks,
apart from mathematics, keep their official scorers instead.
"""

from collections.abc import Callable, Sequence

from kvc_eval.tasks.metrics import words
from kvc_eval.tasks.metrics.choice import choice_letter, same_choice
from kvc_eval.tasks.metrics.maths import same_value
from kvc_eval.tasks.metrics.words import english_words, word_f1
from kvc_eval.tasks.thoughts import marks_in, split_thoughts, unwrapped

__all__ = ["METRICS", "Metric", "choice_letter", "english_words", "word_f1"]

Metric = Callable[[str, Sequence[str]], float]


def _best(metric: Callable[[str, str], float]) -> Metric:
    """Of the answers. Only what follows the thoughts counts, unless their marks are themselves asked for."""

    def score(prediction: str, answers: Sequence[str]) -> float:
        if not any(map(marks_in, answers)):
            _, prediction, _ = split_thoughts(prediction)
        if all(unwrapped(answer) == answer for answer in answers):
            prediction = unwrapped(prediction)
        return max(float(metric(prediction, answer)) for answer in answers)

    return score


METRICS: dict[str, Metric] = {
    "f1": _best(words.f1),
    "rouge": _best(words.rouge),
    "exact": _best(words.exact),
    "contains": _best(words.contains),
    "choice": _best(same_choice),
    "math": _best(same_value),
}
