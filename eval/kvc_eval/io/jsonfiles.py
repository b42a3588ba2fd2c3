"""Reads JSON objects from files as people save them: JSON lines or an array, in any Unicode encoding.

That is UTF-8, UTF-16 or UTF-32, with any line ends. A record may have 16,000,000 characters and 32 levels of nesting.
Anything else is refused with its file, line and cause.
"""

import codecs
import json
import re
from collections.abc import Iterator
from typing import IO, Any

from kvc import KVCError

MAX_RECORD_CHARACTERS = 16_000_000
MAX_NESTING = 32
_CHUNK = 1 << 20
_BLANK = re.compile(r"[\s\ufeff]*")  # joining files leaves byte-order marks between records
_LAST_COMMA = re.compile(r",\s*[\]}]\Z")
_LINE_END = re.compile(r"\r\n?|\n")


class _Object(dict[str, Any]):
    """Keeps its pairs, so that a field that stands twice is noticed."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.pairs = pairs


class WrittenNumber(float):
    """Keeps its digits: as an answer, 3.10 is not 3.1."""

    def __init__(self, text: str) -> None:
        self.text = text


def read_objects(
    stream: IO[bytes], name: str, longest: int = MAX_RECORD_CHARACTERS
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yields ("file, line n", object), with its field names in lower case. Memory is bounded by one record."""
    text = _Text(stream, name, longest)
    in_array = text.take("[")
    more = not (in_array and text.take("]"))
    while more and (text.peek() or in_array):
        place = text.place()
        yield place, _fields(text.value(), place)
        separated = text.take(",")
        if in_array and text.take("]"):
            more = False
        elif in_array and not separated:
            raise KVCError(f"{text.place()}: expected a comma or the array's end. Is the file cut off?")
    if text.peek():
        raise KVCError(f"{text.place()}: text follows the array's end. Keep one array, or one record a line.")


def _fields(value: Any, place: str) -> dict[str, Any]:
    if not isinstance(value, _Object):
        raise KVCError(f"{place}: a record must be a JSON object, not {type(value).__name__}.")
    level: list[Any] = [value]
    for _ in range(MAX_NESTING):
        children = (item for parent in level for item in (parent.values() if isinstance(parent, dict) else parent))
        level = [child for child in children if isinstance(child, dict | list)]
        if not level:
            break
    else:
        raise _too_deep(place)
    fields: dict[str, Any] = {}
    for key, item in value.pairs:
        name = key.strip().lower()
        if name in fields and fields[name] != item:
            raise KVCError(f"{place}: the field {name!r} stands twice, with different values. Keep one.")
        fields[name] = item
    return fields


def _too_deep(place: str) -> KVCError:
    return KVCError(f"{place}: the record is nested more than {MAX_NESTING} deep. Flatten it.")


class _Text:
    """A window on the decoded stream."""

    def __init__(self, stream: IO[bytes], name: str, longest: int) -> None:
        self._stream, self._name, self._longest = stream, name, longest
        self._unread = stream.read(4)
        self._encoding = json.detect_encoding(self._unread)
        self._decoder = codecs.getincrementaldecoder(self._encoding)()
        self._parser = json.JSONDecoder(object_pairs_hook=_Object, parse_float=WrittenNumber)
        self._buffer, self._at, self._line, self._ended = "", 0, 1, False

    def place(self, ahead: int | None = None) -> str:
        extra = 0 if ahead is None else len(_LINE_END.findall(self._buffer, self._at, ahead))
        return f"{self._name}, line {self._line + extra}"

    def peek(self) -> str:
        """The next character that is not blank, or "" at the end."""
        while True:
            blank = _BLANK.match(self._buffer, self._at)
            assert blank is not None
            if blank.end() < len(self._buffer) or self._ended:
                self._move_to(blank.end())
                return self._buffer[self._at : self._at + 1]
            skipped = len(self._buffer) - self._at
            if skipped > MAX_RECORD_CHARACTERS:
                raise KVCError(f"{self.place()}: over {MAX_RECORD_CHARACTERS:,} blank characters. Remove them.")
            self._read(max(_CHUNK, skipped))

    def take(self, character: str) -> bool:
        found = self.peek() == character
        self._at += found
        return found

    def value(self) -> Any:
        while True:
            size = len(self._buffer) - self._at
            try:
                value, end = self._parser.raw_decode(self._buffer, self._at)
            except RecursionError:
                raise _too_deep(self.place()) from None
            except json.JSONDecodeError as error:
                may_go_on = error.msg.startswith("Unterminated") or error.pos > len(self._buffer) - 16
                if self._ended or not may_go_on:
                    cause = error.msg.removesuffix(" at").removesuffix(" starting")
                    if self._buffer.startswith(("//", "/*", "#"), error.pos):
                        cause = "JSON has no comments"
                    elif self._buffer.startswith("```", error.pos):
                        cause = "this is a Markdown code fence"
                    elif _LAST_COMMA.search(self._buffer, max(error.pos - 80, self._at), error.pos + 1):
                        cause = "a comma follows the last item"
                    at = "" if self.place(error.pos) == self.place() else f" (found at {self.place(error.pos)})"
                    raise KVCError(
                        f"{self.place()}: not valid JSON: {cause}{at}. Mend or remove that record."
                    ) from None
            except ValueError:
                raise KVCError(f"{self.place()}: a number has too many digits. Mend that record.") from None
            else:
                size = end - self._at
                if size <= self._longest:
                    self._move_to(end)
                    return value
            if size > self._longest:
                raise KVCError(f"{self.place()}: the record is over {self._longest:,} characters. Shorten it.")
            self._read(max(_CHUNK, size))

    def _move_to(self, end: int) -> None:
        count = self._buffer.count
        self._line += count("\n", self._at, end) + count("\r", self._at, end) - count("\r\n", self._at, end)
        self._at = end

    def _read(self, size: int) -> None:
        data, self._unread = self._unread + self._stream.read(size), b""
        self._ended = not data
        self._buffer, self._at = self._buffer[self._at :], 0
        try:
            self._buffer += self._decoder.decode(data, final=self._ended)
        except UnicodeDecodeError as error:
            self._buffer += error.object[: error.start].decode(error.encoding, errors="replace")
            place = self.place(len(self._buffer))
            raise KVCError(f"{place}: these bytes are not {error.encoding}. Save the file as UTF-8.") from None
