"""A task in one file. From this folder: kvc run model=gpt2 data=capitals.Capitals cache_sizes=[32]"""

from collections.abc import Iterator
from typing import Any

import kvc_eval

CAPITALS = {"Zembla": "Onhava", "Ruritania": "Strelsau", "Freedonia": "Marx", "Elbonia": "Mud"}


class Capitals(kvc_eval.Task):
    title = "Made-up capitals"
    metric = "contains"
    new_tokens = 8
    groupings = ("half",)

    def rows(self, setup: kvc_eval.Setup) -> Iterator[dict[str, Any]]:
        facts = [f"The capital of {land} is {city}. " + "It often rains there. " * 8 for land, city in CAPITALS.items()]
        for index, (land, city) in enumerate(CAPITALS.items()):
            yield {
                "context": "".join(facts),
                "question": f"What is the capital of {land}?",
                "answer_prefix": f"The capital of {land} is",
                "answer": city,
                "half": "first" if index < 2 else "second",
            }
