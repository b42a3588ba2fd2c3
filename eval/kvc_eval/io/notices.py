"""What a run must not keep quiet about: each thing is said once, and stored with the results."""

import sys

from tqdm import tqdm

from kvc_eval.io.escaping import one_line

RAISED_BUDGET = "raised budget"  # begins the topic of a notice that belongs under every table with a column of budgets


class Notices:
    def __init__(self, muted: bool = False) -> None:
        """A `muted` one says nothing, because another process has."""
        self.muted = muted
        self.stored: dict[str, str] = {}  # by topic
        self._said: set[str] = set()

    def say(self, topic: str, text: str, store: bool = True) -> None:
        if store:
            self.stored[topic] = text
        if topic not in self._said and not self.muted:
            tqdm.write(f"kvc: note: {one_line(text)}", file=sys.stderr)
        self._said.add(topic)
