"""Plain tables for a terminal, whatever its encoding."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Sequence

from kvc_eval.io.escaping import one_line


def escape_what_cannot_be_shown() -> None:
    """A character that the terminal's encoding lacks is printed as its code, as Python does on stderr."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        codecs.register_error("kvc", _bytes_or_code)
        sys.stdout.reconfigure(errors="kvc")


def _bytes_or_code(error: UnicodeError) -> tuple[str | bytes, int]:
    """A path that Python could not decode goes out as the bytes that came in, so that it can be copied."""
    assert isinstance(error, UnicodeEncodeError)
    try:
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeError:
        return codecs.backslashreplace_errors(error)


def aligned(header: Sequence[str], rows: Sequence[Sequence[object]], text_columns: int = 1) -> str:
    """The first `text_columns` are aligned left, the rest right."""
    lines = [[_as_shown(str(value)) for value in row] for row in [header, *rows]]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]

    def padded(text: str, column: int) -> str:
        padding = " " * (widths[column] - _width(text))
        return text + padding if column < text_columns else padding + text

    return "\n".join("  ".join(padded(text, column) for column, text in enumerate(line)).rstrip() for line in lines)


def _as_shown(text: str) -> str:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return one_line(text).encode(encoding, "backslashreplace").decode(encoding)


def _width(text: str) -> int:
    """A Chinese character takes two columns, and an accent of its own takes none."""
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text if not unicodedata.combining(c))
