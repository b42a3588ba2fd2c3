"""The demo's records: passwords hidden in filler, made from a seed. They are not LongBench."""

import random

from kvc_eval.tasks.longbench.records import Record, Reference
from kvc_eval.tasks.longbench.subsets import DEMO

TEMPLATE = "{context}\n{input}"

_CITIES = "Oslo Lima Cairo Tokyo Paris Dublin Vienna Boston Madrid Sydney Berlin Moscow"
_WORDS = (
    "apple tiger marble violin candle rocket pepper castle dragon silver jungle pirate hammer lemon wizard "
    "copper falcon velvet anchor cactus helmet orange puzzle rabbit saddle tunnel walnut magnet pillow spider"
)
_SENTENCE_PARTS = (
    ("The farmer", "A neighbour", "Our teacher", "The old sailor", "Her cousin", "The baker", "A tourist", "The mayor"),
    ("walked to", "talked about", "painted", "looked for", "wrote about", "passed", "remembered", "visited"),
    ("the market", "the harbour", "a small bridge", "the library", "an empty field", "the station", "the school"),
    ("in the morning.", "after lunch.", "last week.", "before the rain.", "on Sunday.", "late at night."),
)
_FILLER_SENTENCES = 74  # about 800 of GPT-2's tokens


def demo_records(count: int, seed: int) -> list[Record]:
    return [_record(random.Random(f"{seed}/{index}"), seed, index) for index in range(count)]


def _record(generator: random.Random, seed: int, index: int) -> Record:
    cities, words = generator.sample(_CITIES.split(), 4), generator.sample(_WORDS.split(), 16)
    passwords = {city: " ".join(words[4 * i : 4 * i + 4]) for i, city in enumerate(cities)}
    parts = [" ".join(map(generator.choice, _SENTENCE_PARTS)) + " " for _ in range(_FILLER_SENTENCES)]
    for city, place in zip(cities, generator.sample(range(3, _FILLER_SENTENCES - 6), 4), strict=True):
        parts[place] = f"{parts[place].rstrip()}\nThe password for {city} is {passwords[city]}.\n"
    context, asked = "".join(parts).rstrip(), generator.choice(cities)
    reference = Reference([passwords[asked]], None, len(context.split()))
    return Record(DEMO.name, f"demo-{seed}-{index}", context, f"The password for {asked} is", reference, index)
