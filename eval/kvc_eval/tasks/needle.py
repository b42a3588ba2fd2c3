"""A needle in a haystack, over a grid of lengths and depths. The texts are our own.

The needle is a seven-digit number, and each point has `limit` records, or else 4. A filler from `data.path` may be in
any script, and is repeated as needed. The needle stands between whole sentences if that meets the depth within 4 points
and the length within 5%, both counted in tokens. In any other text, such as a log, the filler is cut by tokens, and the
needle goes to a line end or a space near its depth if there is one. A run with such records is stored apart from one of
whole sentences alone.
"""

import functools
import itertools
import random
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from kvc import KVCError
from kvc_eval.io.names import from_system
from kvc_eval.tasks.generated import CITIES, DoesNotFit, filler_sentence, grown, require_lengths, spare_tokens
from kvc_eval.tasks.haystacks import Haystack, between_sentences, read_haystack
from kvc_eval.tasks.records import Fields, Record
from kvc_eval.tasks.task import Revision, Setup, Task

Filler = Callable[[int, float], tuple[str, str]]  # from a size and a depth to the texts around the needle

_RECORDS = 4  # at each point of the grid, without `limit`
_DEPTH_ERROR, _LENGTH_ERROR = 4, 0.05  # what whole sentences may miss by: points of depth, and a share of the length
_BY_TOKENS = "haystack", "by tokens", "the needle's depth and length are now measured in tokens"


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
        data = self.data
        require_lengths(data.lengths, setup)
        text, numbers = data.path and read_haystack(data.path), range(self.config.limit or _RECORDS)
        place = f" in {from_system(Path(data.path).name)}" if data.path else ""
        self.data_name = f"generated{place}, seed {data.seed}"
        self.revision = Revision(*_BY_TOKENS) if text else None
        haystacks = {length: Haystack(text, length, setup.tokenizer) for length in data.lengths} if text else {}
        for length, depth in itertools.product(dict.fromkeys(data.lengths), dict.fromkeys(data.depths)):
            if text:
                yield from self._in_own_text(haystacks[length], length, depth, numbers, setup)
            else:
                make = functools.partial(self._row, None, length, depth)
                yield from grown(make, numbers, length, setup, "the needle")

    @classmethod
    def marks(cls, settings: Mapping[str, Any]) -> list[str]:
        marks = super().marks(settings)
        if "haystack" in settings:
            marks.append("depths and lengths in tokens")
        elif settings["data"].startswith("generated in "):
            marks.append("depths and lengths in whole sentences")
        return marks

    def _in_own_text(self, haystack: Haystack, length: int, depth: float, numbers: range, setup: Setup) -> list[Fields]:
        """Whole sentences read best, so they stand wherever they give the depth and the length."""

        def rows_of(filler: Filler) -> list[Fields]:
            make = functools.partial(self._row, filler, length, depth)
            return list(grown(make, numbers, length, setup, "the needle"))

        def is_as_stated(row: Fields) -> bool:
            return (
                spare_tokens(row, length, setup) <= _LENGTH_ERROR * length
                and abs(haystack.true_depth(*row["around"]) - depth) <= _DEPTH_ERROR
            )

        try:
            whole = [row if is_as_stated(row) else None for row in rows_of(haystack.of_sentences)]
        except DoesNotFit:
            whole = [None for _ in numbers]
        if all(whole):
            return list(filter(None, whole))
        self.revision = Revision(*_BY_TOKENS, changes_records=True)
        return [row or cut for row, cut in zip(whole, rows_of(haystack.of_tokens), strict=True)]

    def _row(self, filler: Filler | None, length: int, depth: float, number: int, size: int) -> Fields:
        name = f"{length}-{depth:g}-{number}"
        generator = random.Random(f"needle/{self.data.seed}/{name}")
        city, value = generator.choice(CITIES), str(generator.randrange(10**6, 10**7))
        if filler:
            before, after = filler(size, depth)
        else:
            before, after = between_sentences([filler_sentence(generator) for _ in range(size)], depth)
        needle = f"The secret number of {city} is {value}."
        return {
            "_id": name,
            "task": "needle",
            "context": f"Read these notes. A question about them follows.\n\n{before}{needle}{after}",
            "around": (before, after),
            "question": f"\n\nWhat is the secret number of {city}?",
            "answer_prefix": f"The secret number of {city} is",
            "answer": value,
            "max_new_tokens": self.new_tokens,
            "length": length,
            "depth": f"{depth:g}",
        }
