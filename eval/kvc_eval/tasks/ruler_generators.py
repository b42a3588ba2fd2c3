"""RULER's six tasks that need no outside text. The designs are those of Hsieh et al. (2024); the words are ours."""

import itertools
import math
import random
import string
import uuid
from collections.abc import Callable

from kvc_eval.tasks.generated import ADJECTIVES, NOUNS
from kvc_eval.tasks.records import Fields

_NOISE = "The tide comes in. The gulls fly low. The nets are dry. The boats stay home. The day goes by."
Generator = Callable[[random.Random, int, int], Fields]  # from random numbers, the haystack's size and the length


def _pair(numbers: random.Random) -> str:
    return f"{numbers.choice(ADJECTIVES)}-{numbers.choice(NOUNS)}"


def _number(numbers: random.Random) -> str:
    return str(numbers.randrange(10**6, 10**7))


def _uuid(numbers: random.Random) -> str:
    return str(uuid.UUID(int=numbers.getrandbits(128), version=4))


def _needle(
    kind: str, new_key: Callable[[random.Random], str], new_value: Callable[[random.Random], str], among_others: bool
) -> Generator:
    def generate(numbers: random.Random, size: int, length: int) -> Fields:
        key, value, depth = new_key(numbers), new_value(numbers), numbers.random()
        keys = (other for other in iter(lambda: new_key(numbers), None) if other != key)
        others = (f"The secret {kind} of {other} is {new_value(numbers)}." for other in keys)
        lines = list(itertools.islice(others, size)) if among_others else [_NOISE] * size
        lines.insert(int(depth * (size + 1)), f"The secret {kind} of {key} is {value}.")
        return {
            "context": f"A secret {kind} is hidden in these lines. You will be asked for it.\n" + "\n".join(lines),
            "question": f"\nWhat is the secret {kind} of {key}?",
            "answer_prefix": f"The secret {kind} of {key} is",
            "answer": [value],
        }

    return generate


def _chain(numbers: random.Random) -> tuple[list[str], int, list[str]]:
    """Five names, the number that reaches them, and the assignments."""
    names: list[str] = []
    while len(names) < 5:
        names = list(dict.fromkeys([*names, "".join(numbers.choices(string.ascii_uppercase, k=5))]))
    value = numbers.randrange(10**4, 10**5)
    return names, value, [f"LET {name} = {source}" for name, source in zip(names, [value, *names], strict=False)]


def _variables(numbers: random.Random, size: int, length: int) -> Fields:
    solved, given, example = _chain(numbers)
    names, value, steps = _chain(numbers)
    while value == given:
        names, value, steps = _chain(numbers)
    depths, lines = sorted(numbers.random() for _ in steps), [_NOISE] * size
    for depth, step in reversed(list(zip(depths, steps, strict=True))):
        lines.insert(int(depth * (size + 1)), step)
    ask, cue = "\nWhich variables hold the value {}?", "The five variables that hold {} are:"
    opening = "Follow the assignments in these lines.\n"
    shown = f"{opening}{chr(10).join(example)}{ask.format(given)} {cue.format(given)} {', '.join(solved)}\n\n"
    return {
        "context": shown + opening + "\n".join(lines),
        "question": ask.format(value),
        "answer_prefix": cue.format(value),
        "answer": names,
    }


def _word_list(numbers: random.Random, words: list[str], often: int, seldom: int) -> str:
    """The first ten words are the common ones."""
    items = words[:10] * often + words[10:] * seldom
    numbers.shuffle(items)
    return " ".join(f"{place}. {word}" for place, word in enumerate(items, 1))


def _common_words(numbers: random.Random, size: int, length: int) -> Fields:
    singles, needed = numbers.sample(NOUNS + ADJECTIVES, len(NOUNS) + len(ADJECTIVES)), size + 24
    words = dict.fromkeys(singles if needed <= len(singles) else ())
    while len(words) < needed:  # longer lists take pairs of words, and the longest triples
        words[f"{numbers.choice(ADJECTIVES)}-" * (1 + (needed > 1000) + (needed > 60000)) + numbers.choice(NOUNS)] = (
            None
        )
    example, asked = list(words)[:14], list(words)[14:needed]
    opening, ask = "Some words of this list come up far more often than the rest.\n", "\nWhich ten come up most often?"
    cue = "The ten most common words are:"
    shown = f"{opening}{_word_list(numbers, example, 2, 1)}{ask} {cue} {', '.join(example[:10])}\n\n"
    listed = _word_list(numbers, asked, *((30, 3) if length >= 4096 else (6, 1)))
    return {"context": shown + opening + listed, "question": ask, "answer_prefix": cue, "answer": asked[:10]}


def _frequent_words(numbers: random.Random, size: int, length: int) -> Fields:
    words = {"...": None}
    while len(words) < max(length // 50, 5):
        words["".join(numbers.choices(string.ascii_lowercase, k=6))] = None
    total = size + 100  # so many keep the counts of ranks 4 and 5 apart
    items = [word for rank, word in enumerate(words, 1) for _ in range(int(total / (rank**2 * math.pi**2 / 6)))]
    numbers.shuffle(items)
    return {
        "context": "Count how often each made-up word comes up in this text. The dots do not count.\n"
        + " ".join(items),
        "question": "\nWhich three made-up words come up most often?",
        "answer_prefix": "The three most frequent words are:",
        "answer": list(words)[1:4],
    }


GENERATORS: dict[str, tuple[Generator, int]] = {  # each with its new tokens
    "niah_single_1": (_needle("number", _pair, _number, among_others=False), 128),
    "niah_multikey_2": (_needle("number", _pair, _number, among_others=True), 128),
    "niah_multikey_3": (_needle("code", _uuid, _uuid, among_others=True), 128),
    "vt": (_variables, 30),
    "cwe": (_common_words, 120),
    "fwe": (_frequent_words, 50),
}
