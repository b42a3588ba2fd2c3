"""Words and sentences of our own for generated records, and the growing of a haystack to a length."""

import functools
import random
from collections.abc import Callable, Iterable, Iterator

from kvc import KVCError, require_int
from kvc_eval.io.progress import progress_bar
from kvc_eval.tasks.records import Fields
from kvc_eval.tasks.task import Setup

_CITIES = "Oslo Lima Cairo Tokyo Paris Dublin Vienna Boston Madrid Sydney Berlin Moscow"
_WORDS = (
    "apple tiger marble violin candle rocket pepper castle dragon silver jungle pirate hammer lemon wizard "
    "copper falcon velvet anchor cactus helmet orange puzzle rabbit saddle tunnel walnut magnet pillow spider"
)
_ADJECTIVES = (
    "amber ancient bitter bold brave brisk calm clever cloudy crisp curious dusty eager early faint fierce frozen "
    "gentle giant golden hidden hollow humble jolly keen lively lonely loyal lucky mellow misty narrow noble pale "
    "plain polite proud quiet rapid rough round royal rusty salty shady sharp shiny silent sleepy smooth solid sour "
    "steady stormy sunny swift tender tidy tiny vivid warm weary wild witty"
)
CITIES, NOUNS, ADJECTIVES = _CITIES.split(), _WORDS.split(), _ADJECTIVES.split()
_SENTENCE_PARTS = (
    ("The farmer", "A neighbour", "Our teacher", "The old sailor", "Her cousin", "The baker", "A tourist", "The mayor"),
    ("walked to", "talked about", "painted", "looked for", "wrote about", "passed", "remembered", "visited"),
    ("the market", "the harbour", "a small bridge", "the library", "an empty field", "the station", "the school"),
    ("in the morning.", "after lunch.", "last week.", "before the rain.", "on Sunday.", "late at night."),
)

Maker = Callable[[int, int], Fields]  # from a record's number and its haystack's size


class DoesNotFit(KVCError):
    """The smallest haystack is too long."""


def filler_sentence(generator: random.Random) -> str:
    return " ".join(map(generator.choice, _SENTENCE_PARTS))


def require_lengths(lengths: Iterable[int], setup: Setup | None = None) -> None:
    for length in lengths:
        require_int("each of data.lengths", length, 1)
        if setup and length > setup.context:
            raise KVCError(
                f"A length of {length:,} passes the model's {setup.context:,} positions. Lower data.lengths."
            )


def spare_tokens(row: Fields, length: int, setup: Setup) -> int:
    return length - row["max_new_tokens"] - setup.count(row["context"] + row["question"] + row["answer_prefix"])


def grown(make: Maker, numbers: range, length: int, setup: Setup, name: str) -> Iterator[Fields]:
    """Records whose prompt and answer just fit `length`. Record 0 sets the size, and any other shrinks it as needed."""
    spare = functools.partial(spare_tokens, length=length, setup=setup)
    too_short = DoesNotFit(f"{name} does not fit a length of {length} tokens with its answer. Raise data.lengths.")
    if spare(make(0, 1)) < 0:
        raise too_short
    low, high = 1, 2
    while high <= length and spare(make(0, high)) >= 0:
        low, high = high, 2 * high
    while high - low > max(low // 256, 1):
        middle = (low + high) // 2
        low, high = (middle, high) if spare(make(0, middle)) >= 0 else (low, middle)
    for number in progress_bar(f"Making {name} at {length}", "records", iterable=numbers, delay=3, leave=False):
        size = low
        while (left := spare(row := make(number, size))) < 0:
            if size == 1:
                raise too_short
            size = max(size + left * size // length, 1)
        yield row
