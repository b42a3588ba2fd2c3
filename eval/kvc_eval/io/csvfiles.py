"""Reads CSV and TSV files as spreadsheets save them."""

import codecs
import csv
import io
import json
import re
from collections.abc import Callable, Iterator
from typing import IO

from kvc import KVCError
from kvc_eval.io.jsonfiles import MAX_RECORD_CHARACTERS

_DELIMITERS = ",;\t|"


def read_table(
    open_file: Callable[[], IO[bytes]], name: str, say: Callable[[str, str], None], keep_line_ends: bool = False
) -> Iterator[tuple[str, dict[str, str]]]:
    """Yields ("file, line n", cells by their column's name in lower case). Every cell is text."""
    encoding = _encoding(open_file, name, say)
    csv.field_size_limit(MAX_RECORD_CHARACTERS)
    line = 1
    try:
        with io.TextIOWrapper(open_file(), encoding, newline="" if keep_line_ends else None) as text:
            lines = _lines(text, name)
            header, delimiter, skipped = _header(lines, name)
            reader, line = csv.reader(lines, delimiter=delimiter, strict=True), skipped + 1
            for cells in reader:
                place, line = f"{name}, line {line}", skipped + reader.line_num + 1
                if not any(map(str.strip, cells)):
                    continue
                if len(cells) < len(header) or any(cells[len(header) :]):
                    raise KVCError(
                        f"{place}: the row has {len(cells)} cells, and the header {len(header)}. "
                        f"Is the file cut off, or does a cell with {delimiter!r} in it lack its quotes?"
                    )
                yield place, {column: cell for column, cell in zip(header, cells, strict=False) if column}
    except csv.Error as error:
        if "field larger" in str(error):
            raise KVCError(
                f"{name}, line {line}: a cell is over {MAX_RECORD_CHARACTERS:,} characters. Shorten it."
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


def _header(lines: Iterator[str], name: str) -> tuple[list[str], str, int]:
    """The columns, the delimiter, and the lines that were read."""
    for count, line in enumerate(lines, 1):
        if line.strip(f"{_DELIMITERS} \r\n") and not re.fullmatch(r'"?sep=."?\s*', line):  # Excel's hint
            delimiter = max(_DELIMITERS, key=re.sub(r'"[^"]*"', "", line).count)
            columns = [column.strip().lower() for column in next(csv.reader([line], delimiter=delimiter))]
            while not columns[-1]:
                columns.pop()
            named = [column for column in columns if column]
            if len(set(named)) < len(named):
                raise KVCError(f"{name}, line {count}: a column stands twice in {', '.join(named)[:200]}. Keep one.")
            return columns, delimiter, count
    raise KVCError(f"{name}, line 1: the file is empty. It needs a row of column names, and records.")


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
                say(f"encoding of {name}", f"{name} is not UTF-8, so it is read as Windows-1252.")
                return "cp1252"
    return "utf-8"
