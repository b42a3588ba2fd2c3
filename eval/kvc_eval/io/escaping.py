"""Keeps text from data and models text, in each format that we write."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "–": "--",
    "†": r"$^\dagger$",  # \dag would bring in a bitmap font
}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def one_line(text: str) -> str:
    """Without line breaks, and without the control characters that steer a terminal."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c for c in text)


def latex(text: str) -> str:
    """pdflatex knows few characters past ASCII; the others are spelt as code points."""

    def spell(character: str) -> str:
        if character in _LATEX or character.isascii() or character in "àáâäãåçèéêëìíîïñòóôöõøùúûüßÄÖÜÉ":
            return _LATEX.get(character, character)
        return f"{{[}}U+{ord(character):04X}{{]}}"

    return "".join(map(spell, one_line(text)))


def markdown(text: str) -> str:
    entities = one_line(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*_|\[\]$~#]", r"\\\g<0>", entities)


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it. Numbers stay numbers."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in [header, *rows]:
        writer.writerow(
            f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS) else value
            for value in row
        )
    return buffer.getvalue()


def from_csv(text: str) -> str:
    return text[1:] if text.startswith("'") and text[1:].lstrip(" ").startswith(_FORMULA_STARTS) else text
