"""`data.stop`: strings that end an answer, wherever they fall among its tokens.

The stored prediction is the text before the string. With `chat.thinking=true`, only the text after the thoughts is
searched. A run with stop strings is stored apart, and its tables say so.
"""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

from kvc import KVCError

Decode = Callable[[Sequence[int]], str]

_ESCAPES = {"\\n": "\n", "\\t": "\t", "\\r": "\r", "\\\\": "\\"}
MOST_STOPS, LONGEST_STOP = 64, 256
_SPARE_TOKENS = 16  # a token can have no text


def stop_strings(typed: Iterable[str]) -> list[str]:
    """With the escapes that are typed in a shell undone, and in one order, as they enter a run's key."""
    stops = sorted({re.sub(r"\\[ntr\\]", lambda escape: _ESCAPES[escape[0]], str(text)) for text in typed})
    if "" in stops:
        raise KVCError("data.stop has an empty string, which would end every answer at once. Remove it.")
    if len(stops) > MOST_STOPS or any(len(stop) > LONGEST_STOP for stop in stops):
        raise KVCError(f"data.stop takes {MOST_STOPS} strings of {LONGEST_STOP} characters at most. Shorten it.")
    return stops


def before_stop(text: str, stops: Iterable[str]) -> str:
    return text[: min((text.index(stop) for stop in stops if stop in text), default=len(text))]


@dataclass(frozen=True)
class StopRule:
    """A request's `stop_when`: whether the newest token completes a stop string."""

    stops: Sequence[str]
    decode: Decode
    answer: Decode  # the text that is scored, which is without the thoughts
    special_ids: Collection[int] = ()  # stop strings that are special tokens, which `decode` leaves out

    def __call__(self, token_ids: Sequence[int]) -> bool:
        if token_ids[-1] in self.special_ids:
            return True
        # Only the tail is decoded at every step, or a long answer would take quadratic time.
        tail = self._tail(token_ids)
        now, before = self.decode(tail), self.decode(tail[:-1])
        if not any(_places(stop, now) > _places(stop, before) for stop in self.stops):
            return False
        answer = self.answer(token_ids)
        return any(stop in answer for stop in self.stops)

    def _tail(self, token_ids: Sequence[int]) -> Sequence[int]:
        """It starts on a whole character: after half of one, SentencePiece spoils a whole run of bytes."""
        start = max(len(token_ids) - max(len(stop.encode()) for stop in self.stops) - _SPARE_TOKENS, 0)
        for earlier in range(start, max(start - 4, -1), -1):
            if not self.decode(token_ids[earlier:]).startswith("\ufffd"):
                return token_ids[earlier:]
        return token_ids[start:]


def _places(stop: str, text: str) -> int:
    """Overlapping ones count."""
    return len(re.findall(f"(?={re.escape(stop)})", text))
