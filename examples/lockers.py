"""A task with several turns on one context: a diary hides the codes of eight lockers, and five are asked in turn."""

import random
from collections.abc import Iterator
from typing import Any

import kvc_eval

NAMES = ["Ida", "Max", "Rosa", "Omar", "Lena", "Hugo", "Nina", "Paul"]
FILLER_PARTS = (
    ("The coach", "A swimmer", "The cleaner", "One parent", "The new guard", "A visitor"),
    ("waited at", "asked about", "tidied", "stood near", "hurried past", "complained about"),
    ("the deep end", "the front desk", "the showers", "the diving board", "the car park", "the cafe"),
    ("before noon.", "in the evening.", "on Friday.", "after the race.", "for a while."),
)
CONVERSATIONS, FILLER_SENTENCES, TURNS = 100, 170, 5


class Lockers(kvc_eval.Task):
    title = "Made-up locker codes"
    metric = "contains"
    new_tokens = 8

    def rows(self, setup: kvc_eval.Setup) -> Iterator[dict[str, Any]]:
        for seed in range(CONVERSATIONS):
            numbers = random.Random(seed)
            codes = dict(zip(NAMES, numbers.sample(range(1000, 10000), len(NAMES)), strict=True))
            lines = [" ".join(map(numbers.choice, FILLER_PARTS)) for _ in range(FILLER_SENTENCES)]
            lines += [f"The code of {name}'s locker is {code}." for name, code in codes.items()]
            numbers.shuffle(lines)
            turns = [
                {
                    "question": f"What is the code of {name}'s locker?",
                    "answer_prefix": f"The code of {name}'s locker is",
                    "answer": str(codes[name]),
                    "reply": f"The code of {name}'s locker is {codes[name]}.",
                }
                for name in numbers.sample(NAMES, TURNS)
            ]
            yield {"context": " ".join(lines) + "\n", "turns": turns}
