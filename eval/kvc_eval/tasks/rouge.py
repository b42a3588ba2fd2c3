"""ROUGE-L exactly as the `rouge` package (1.0.1) gives it to LongBench's scorer, on bit-parallel subsequences.

That package splits sentences at dots, and counts distinct words: those of the reference, of the
prediction, and of the union of one longest common subsequence for each pair of sentences. We compute it here
because that package is slow.
"""

# The package traces a subsequence back by recursion, and LongBench scores 0 where that overflows
# Python's 1,000 frames. Under the official script's own frames, this many steps still fit.
LONGEST_TRACE = 990


def rouge_l(prediction: str, answer: str, longest_trace: int = LONGEST_TRACE) -> float:
    predicted, expected = _sentences(prediction), _sentences(answer)
    if not predicted or not expected:
        return 0.0
    common: set[str] = set()
    for words in expected:
        places: dict[str, int] = {}
        for index, word in enumerate(words):
            places[word] = places.get(word, 0) | 1 << index
        for other in predicted:
            # A pair matters only if it shares a word that is not yet counted, or can overflow.
            matters = len(words) + len(other) > longest_trace or not common.issuperset(places.keys() & other)
            if matters and _add_subsequence(words, places, other, common) > longest_trace:
                return 0.0
    recall, precision = (len(common) / len(set().union(*text)) for text in (expected, predicted))
    return 2.0 * ((precision * recall) / (precision + recall + 1e-8))


def _sentences(text: str) -> list[list[str]]:
    return [part.split() or [""] for part in text.split(".") if part]


def _add_subsequence(words: list[str], places: dict[str, int], other: list[str], common: set[str]) -> int:
    """Adds the subsequence's words to `common`, and returns the steps of its trace."""
    # Bit i of columns[j] is 0 where words[i] lengthens the subsequence with other[:j] (Hyyrö 2004).
    ones = column = (1 << len(words)) - 1
    columns = [column]
    for word in other:
        if matches := column & places.get(word, 0):
            column = ((column + matches) | (column - matches)) & ones
        columns.append(column)

    i, j, steps = len(words), len(other), 0
    while i and j:
        steps += 1
        if words[i - 1] == other[j - 1]:
            common.add(words[i - 1])
            i, j = i - 1, j - 1
            continue
        # Ties go to dropping the prediction's word, as in the package.
        below = (1 << i) - 1
        if (~columns[j] & below >> 1).bit_count() > (~columns[j - 1] & below).bit_count():
            i -= 1
        else:
            j -= 1
    return steps
