"""A needle in a haystack, over a grid of lengths and depths. The texts are our own."""

import functools
import itertools
import random
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kvc import KVCError
from kvc_eval.tasks.generated import CITIES, filler_sentence, grown, require_lengths
from kvc_eval.tasks.records import Fields, Record
from kvc_eval.tasks.task import Setup, Task

_RECORDS = 4  # at each point of the grid, without `limit`
_LARGEST_HAYSTACK = 64 << 20  # characters of a user's text that are read


class Needle(Task):
    title = "Needle in a haystack"
    metric = "contains"
    new_tokens = 16
    groupings = heat_map = ("length", "depth")
    reads = ("lengths", "depths", "seed", "path", "name")

    def check(self) -> None:
        require_lengths(self.data.lengths)
        if not (self.data.lengths and self.data.depths) or not all(0 <= depth <= 100 for depth in self.data.depths):
            raise KVCError("The needle needs data.lengths, in tokens, and data.depths, from 0 to 100.")

    def limit_key(self, record: Record) -> Any:
        return tuple(record.groups.values())

    def rows(self, setup: Setup) -> Iterator[Fields]:
        data, sentences = self.data, self._own_sentences()
        require_lengths(data.lengths, setup)
        self.data_name = f"generated{f' in {Path(data.path).name}' if data.path else ''}, seed {data.seed}"
        for length, depth in itertools.product(dict.fromkeys(data.lengths), dict.fromkeys(data.depths)):
            make = functools.partial(self._row, sentences, length, depth)
            yield from grown(make, range(self.config.limit or _RECORDS), length, setup, "the needle")

    def _own_sentences(self) -> list[str]:
        if not self.data.path:
            return []
        try:
            with Path(self.data.path).expanduser().open(encoding="utf-8-sig") as file:
                text = file.read(_LARGEST_HAYSTACK)
        except UnicodeError:
            raise KVCError(f"The haystack {self.data.path} is not UTF-8 text. Save it as that.") from None
        if not text.strip():
            raise KVCError(f"The haystack {self.data.path} is empty. Name a text file, or drop data.path.")
        return re.split(r"(?<=[.!?])\s+", text.strip())

    def _row(self, sentences: list[str], length: int, depth: float, number: int, size: int) -> Fields:
        name = f"{length}-{depth:g}-{number}"
        generator = random.Random(f"needle/{self.data.seed}/{name}")
        city, value = generator.choice(CITIES), str(generator.randrange(10**6, 10**7))
        hay = [sentences[i % len(sentences)] if sentences else filler_sentence(generator) for i in range(size)]
        hay.insert(round(size * depth / 100), f"The secret number of {city} is {value}.")
        return {
            "_id": name,
            "task": "needle",
            "context": "Read these notes. A question about them follows.\n\n" + " ".join(hay),
            "question": f"\n\nWhat is the secret number of {city}?",
            "answer_prefix": f"The secret number of {city} is",
            "answer": value,
            "max_new_tokens": self.new_tokens,
            "length": length,
            "depth": f"{depth:g}",
        }
