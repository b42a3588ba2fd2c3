"""Reads CSV and TSV files as spreadsheets save them.

The delimiter is detected, and a title above the header or a repeated header is passed over. A file that is not in
Unicode is read as Windows-1252, and the run says so.
"""

import codecs
import csv
import io
import itertools
import json
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import IO

from kvc import KVCError
from kvc_eval.io.jsonfiles import MAX_RECORD_CHARACTERS
from kvc_eval.io.names import bare_name

_DELIMITERS = ",;\t|"
_HEADER_SEARCH = 30  # lines with text
_LONGEST_TITLE = 10_000  # a longer line is a record, or a header
_FENCE = "```"


@dataclass(frozen=True)
class _Header:
    """A line, read as if it were the header."""

    line: int
    columns: list[str]
    delimiter: str
    spaced: bool  # a space follows each delimiter, and is no part of the field

    @classmethod
    def of(cls, line: int, text: str) -> "_Header":
        unquoted = re.sub(r'"[^"]*"', "x", text)
        delimiter = max(_DELIMITERS, key=unquoted.count)
        spaced = 0 < unquoted.count(delimiter) == unquoted.count(f"{delimiter} ")
        names = next(csv.reader([text], delimiter=delimiter, skipinitialspace=spaced))
        columns = [name.strip().lower() for name in names]
        while columns and not columns[-1]:
            columns.pop()
        return cls(line, columns, delimiter, spaced)

    def is_repeated_in(self, fields: list[str]) -> bool:
        """As where files were joined, or appended to. Each may have brought its byte-order mark."""
        names = (field.strip('\ufeff" ').lower() for field in fields)
        return len(fields) >= len(self.columns) > 1 and all(map(str.__eq__, names, self.columns))


def read_table(
    open_file: Callable[[], IO[bytes]],
    name: str,
    say: Callable[[str, str], None],
    keep_line_ends: bool = False,
    expected: Collection[str] = (),
) -> Iterator[tuple[str, dict[str, str]]]:
    """Yields ("file, line n", fields by their column's name in lower case). Every field is text.

    `expected` are names of columns, by which the header is told from a title above it.
    """
    encoding = _encoding(open_file, name, say)
    csv.field_size_limit(MAX_RECORD_CHARACTERS)
    line = 1
    try:
        with io.TextIOWrapper(open_file(), encoding, newline="" if keep_line_ends else None) as text:
            header = _find_header(_lines(text, name), name, expected, say)
            text.seek(0)
            columns, line = header.columns, header.line + 1
            lines = itertools.islice(_lines(text, name), header.line, None)
            reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=header.spaced, strict=True)
            for fields in reader:
                place, line = f"{name}, line {line}", header.line + reader.line_num + 1
                if not any(map(str.strip, fields)) or fields == [_FENCE]:
                    continue
                if header.is_repeated_in(fields):
                    say(f"repeated header of {name}", f"{place} repeats the header. Such lines are not read.")
                    continue
                if len(fields) < len(columns) or any(fields[len(columns) :]):
                    raise KVCError(
                        f"{place}: the row has {len(fields)} fields, and the header on line {header.line} has "
                        f"{len(columns)}. Is the file cut off, does a title stand above the header or a note below "
                        f"the table, or does a field with {header.delimiter!r} in it lack its quotes?"
                    )
                yield place, {column: field for column, field in zip(columns, fields, strict=False) if column}
    except csv.Error as error:
        if "field larger" in str(error):
            raise KVCError(
                f"{name}, line {line}: a field is over {MAX_RECORD_CHARACTERS:,} characters. Shorten it."
            ) from None
        raise KVCError(f"{name}, line {line}: not valid CSV: {error}. Check its quotes, or save it again.") from None
    except UnicodeError:
        raise KVCError(
            f"{name}, from line {line} on: these bytes are not {encoding}. Save the file as UTF-8."
        ) from None


def _lines(text: IO[str], name: str) -> Iterator[str]:
    while line := text.readline(2 * MAX_RECORD_CHARACTERS):
        if len(line) == 2 * MAX_RECORD_CHARACTERS:
            raise KVCError(f"{name} has a line of over {len(line):,} characters. Shorten that record.")
        yield line


def _find_header(
    lines: Iterator[str], name: str, expected: Collection[str], say: Callable[[str, str], None]
) -> _Header:
    """The first line with two expected columns, or else with one, or else with two columns of any name."""
    known = set(map(bare_name, expected))

    def rank(header: _Header) -> tuple[int, bool]:
        named = [column for column in header.columns if column]
        return min(sum(bare_name(column[:200]) in known for column in named), 2), len(named) > 1

    candidates: list[_Header] = []
    for number, text in enumerate(lines, 1):
        if text.strip(f'{_DELIMITERS}" \r\n') and not re.fullmatch(r'"?sep=."?\s*', text):  # Excel's hint
            if candidates and len(text) > _LONGEST_TITLE:
                break
            candidates.append(_Header.of(number, text))
            if rank(candidates[-1])[0] == 2 or len(candidates) == _HEADER_SEARCH:
                break
    if not candidates:
        raise KVCError(f"{name}, line 1: the file is empty. It needs a row of column names, and records.")
    header = max(candidates, key=rank)
    if header is not candidates[0]:
        say(f"header of {name}", f"The header of {name} is on line {header.line}. The text above it is not read.")
    named = [column for column in header.columns if column]
    if len(set(named)) < len(named):
        raise KVCError(f"{name}, line {header.line}: a column stands twice in {', '.join(named)[:200]}. Keep one.")
    return header


def _encoding(open_file: Callable[[], IO[bytes]], name: str, say: Callable[[str, str], None]) -> str:
    """A byte-order mark decides. Without one it is UTF-8, unless its first bytes past ASCII cannot be."""
    with open_file() as stream:
        chunk, decoder = stream.read(1 << 20), codecs.getincrementaldecoder("utf-8")()
        if (marked := json.detect_encoding(chunk[:4])) != "utf-8":
            return marked
        try:
            while chunk and decoder.decode(chunk).isascii():
                chunk = stream.read(1 << 20)
        except UnicodeDecodeError as error:
            if error.object[: error.start].isascii():
                text = f"{name} is not UTF-8, so it is read as Windows-1252."
                say(f"encoding of {name}", f"{text} Unless its language is West European, save it as UTF-8.")
                return "cp1252"
    return "utf-8"
