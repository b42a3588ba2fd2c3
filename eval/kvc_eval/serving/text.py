"""An answer's text as its tokens arrive: whole characters only, no part of a stop string, and in linear time."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from kvc import common_length
from kvc_eval.tasks.stops import Decode, before_stop

BROKEN = "\ufffd"  # what the bytes of an unfinished character decode to
_CHARACTER_TOKENS = 4  # the most that one character is spread over
_LONGEST_WINDOW = 16


class Detokeniser:
    """Decodes a window of the latest tokens, since a token's text depends on those before it."""

    def __init__(self, decode: Decode, after: Sequence[int] = ()) -> None:
        """The text goes on from that of the tokens `after`."""
        self._decode = decode
        self._window: list[int] = []
        self._old = 0  # the window's first tokens, which only lead up to the others
        self._text = self._shown = ""  # of the window: all, and the part that has been given out
        for token in after[-_LONGEST_WINDOW:]:
            self.add(token)
        self.rest()

    def add(self, token: int) -> str:
        text = self._decode([*self._window, token])
        if text == self._text and not self._decode([token, token]):  # it has no text, as a special one has none
            return ""
        self._window.append(token)
        self._text = text
        if not text.endswith(BROKEN):
            piece = self._show(text)
            self._restart(self._window[self._old :])
            self._old = len(self._window)
        elif len(self._window) > _LONGEST_WINDOW:  # only the last character can still be finished
            piece = self._show(text[:-1])
            self._restart(self._window[-_CHARACTER_TOKENS:])
            self._old, self._shown = 0, self._text.removesuffix(BROKEN)
        else:
            piece = self._show(text.rstrip(BROKEN))
        return piece

    def rest(self) -> str:
        """What was held back in case a later token finished it."""
        return self._show(self._text)

    def _show(self, text: str) -> str:
        """SentencePiece spoils a whole run of bytes for one bad one. What has been given out stands."""
        piece = text[common_length(self._shown, text) :]
        if piece:
            self._shown = text
        return piece

    def _restart(self, window: list[int]) -> None:
        self._window = window
        self._text = self._shown = self._decode(window)


class StopFilter:
    """Holds back the text that may turn out to begin a stop string."""

    def __init__(self, stops: Sequence[str]) -> None:
        self._stops, self._held, self.stopped = stops, "", False

    def add(self, text: str, is_last: bool) -> str:
        held = self._held + text
        shown = before_stop(held, self._stops)
        self.stopped = len(shown) < len(held)
        if self.stopped or is_last:
            return shown
        start = 0
        while start < len(held) and not any(stop.startswith(held[start:]) for stop in self._stops):
            start += 1
        self._held = held[start:]
        return held[:start]


class TokenText(NamedTuple):
    shown: str
    offset: int
    finish_reason: str | None


class AnswerText:
    def __init__(
        self, detokeniser: Detokeniser, stops: Sequence[str], stop_token_ids: Collection[int], max_tokens: int
    ) -> None:
        self._detokeniser, self._filter = detokeniser, StopFilter(stops)
        self._stop_token_ids, self._max_tokens, self._length = stop_token_ids, max_tokens, 0
        self.tokens: list[TokenText] = []

    def read(self, token_ids: Sequence[int]) -> bool:
        """Is given all tokens so far, and says whether a stop string has come. It serves as `stop_when`."""
        for token in token_ids[len(self.tokens) :]:
            ends = token in self._stop_token_ids
            is_last = ends or len(self.tokens) + 1 == self._max_tokens
            text = self._detokeniser.add(token)
            if is_last:
                text += self._detokeniser.rest()
            shown, reason = self._filter.add(text, is_last), "length" if is_last else None
            self.tokens.append(TokenText(shown, self._length, "stop" if ends or self._filter.stopped else reason))
            self._length += len(text)
        return self._filter.stopped
