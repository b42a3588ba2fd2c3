"""The demo's records: passwords hidden in filler, made from a seed. They are not LongBench."""

import random

from kvc_eval.tasks.generated import CITIES, NOUNS, filler_sentence
from kvc_eval.tasks.longbench.subsets import DEMO
from kvc_eval.tasks.records import Record, Reference

TEMPLATE = "{context}\n{input}"

_FILLER_SENTENCES = 74  # about 800 of GPT-2's tokens


def demo_records(count: int, seed: int) -> list[Record]:
    return [_record(random.Random(f"{seed}/{index}"), seed, index) for index in range(count)]


def _record(generator: random.Random, seed: int, index: int) -> Record:
    cities, words = generator.sample(CITIES, 4), generator.sample(NOUNS, 16)
    passwords = {city: " ".join(words[4 * i : 4 * i + 4]) for i, city in enumerate(cities)}
    parts = [filler_sentence(generator) + " " for _ in range(_FILLER_SENTENCES)]
    for city, place in zip(cities, generator.sample(range(3, _FILLER_SENTENCES - 6), 4), strict=True):
        parts[place] = f"{parts[place].rstrip()}\nThe password for {city} is {passwords[city]}.\n"
    context, asked = "".join(parts).rstrip(), generator.choice(cities)
    reference = Reference([passwords[asked]], None, len(context.split()))
    return Record(DEMO.name, f"demo-{seed}-{index}", context, f"The password for {asked} is", reference, index)
