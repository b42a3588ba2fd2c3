"""Scores again with the packages that LongBench's own scorer calls, for those who trust them more than us."""

import difflib
import sys
import warnings
from collections.abc import Iterator, Sequence
from importlib.util import find_spec

from kvc import KVCError
from kvc_eval.io.escaping import one_line
from kvc_eval.io.progress import progress_bar
from kvc_eval.tasks.longbench.metrics import Metric, chinese_segments, code_line, score_prediction
from kvc_eval.tasks.longbench.predictions import BENCHMARK
from kvc_eval.tasks.longbench.subsets import subset_named
from kvc_eval.tasks.predictions import PredictionSet

# ROUGE scores 0 where its recursion overflows. The official script calls it at a depth of 3, of Python's 1,000.
_FRAMES_LEFT = 997


def require_packages() -> None:
    if missing := [name for name in ("rouge", "fuzzywuzzy", "Levenshtein") if find_spec(name) is None]:
        raise KVCError(f"--verify needs {', '.join(missing)}. Install the extra: pip install '.[verify]' in a clone.")


def verify_scores(sets: Sequence[PredictionSet], code_similarity: str) -> None:
    """Lists each record that differs, and then raises if there is one."""
    differing, compared = 0, 0
    for place, ours, theirs in progress_bar("Verifying", "records", iterable=_both(sets, code_similarity), delay=3):
        compared += 1
        if ours != theirs:
            differing += 1
            print(f"{one_line(place)}: our score is {ours!r}, and the packages' is {theirs!r}.", file=sys.stderr)
    if differing:
        raise KVCError(f"{differing} of {compared} records score differently with the packages. Please report them.")
    print(
        f"Verified: none of the {compared} records scored by ROUGE-L or code similarity differs from rouge and "
        "fuzzywuzzy. The other metrics use neither package.",
        file=sys.stderr,
    )


def package_metrics(code_similarity: str) -> dict[str, Metric]:
    with warnings.catch_warnings(action="ignore"):
        from fuzzywuzzy import StringMatcher, fuzz

    def code(prediction: str, answer: str) -> float:
        installed = fuzz.SequenceMatcher
        fuzz.SequenceMatcher = difflib.SequenceMatcher if code_similarity == "difflib" else StringMatcher.StringMatcher
        try:
            return fuzz.ratio(code_line(prediction), answer) / 100
        finally:
            fuzz.SequenceMatcher = installed

    def chinese(prediction: str, answer: str) -> float:
        return _rouge(" ".join(chinese_segments(prediction)), " ".join(chinese_segments(answer)), _FRAMES_LEFT - 1)

    return {"rouge": _rouge, "rouge_zh": chinese, code_similarity: code}


def _both(sets: Sequence[PredictionSet], code_similarity: str) -> Iterator[tuple[str, float, float]]:
    metrics = package_metrics(code_similarity)
    for subset, read in (pair for found in sets if found.benchmark == BENCHMARK for pair in found.subsets.items()):
        for p in read() if subset_named(subset).metric in ("rouge", "rouge_zh", "code") else ():
            theirs = score_prediction(subset, p.text, p.reference.answers, None, code_similarity, metrics)
            yield p.place, p.score(subset, code_similarity), theirs


def _rouge(prediction: str, answer: str, frames: int = _FRAMES_LEFT) -> float:
    from rouge import Rouge

    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit - _frames_left() + frames)
    try:
        return Rouge().get_scores([prediction], [answer], avg=True)["rouge-l"]["f"]
    except (ValueError, RecursionError):
        return 0.0
    finally:
        sys.setrecursionlimit(limit)


def _frames_left() -> int:
    try:
        return _frames_left() + 1
    except RecursionError:
        return 1
