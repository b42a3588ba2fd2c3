"""Keeps text from data and models text, in each format that we write."""

import csv
import io
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from kvc_eval.io import maths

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
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "†": r"$^\dagger$",  # \dag would bring in a bitmap font
}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def one_line(text: str) -> str:
    """Without line breaks, and without the control characters that steer a terminal. Maths is spelt as text."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c for c in maths.plain(text))


def lines_with_maths(text: str, width: int) -> list[str]:
    """As `one_line`, but wrapped, and the formulas stay."""
    parts = maths.split(text)
    parts[::2] = map(one_line, parts[::2])
    return maths.wrap(maths.joined(parts), width)


def latex(text: str) -> str:
    """pdflatex knows few characters past ASCII; the others are spelt as code points."""

    def spell(character: str) -> str:
        if character in _LATEX or character.isascii() or character in "àáâäãåçèéêëìíîïñòóôöõøùúûüßÄÖÜÉ":
            return _LATEX.get(character, character)
        return f"{{[}}U+{ord(character):04X}{{]}}"

    parts = maths.split(text)
    parts[::2] = ["".join(map(spell, one_line(part))) for part in parts[::2]]
    parts[1::2] = [f"${{{formula}}}$" for formula in parts[1::2]]  # the braces hide a ] from an optional argument
    return "".join(parts)


def latex_comment(text: str) -> str:
    """Only printable ASCII, and no ^^, by which TeX spells any character."""
    printable = one_line(text).encode("ascii", "backslashreplace").decode().replace("^", "^ ")
    return "\n".join(f"% {line}" for line in textwrap.wrap(printable, 110))


def markdown(text: str) -> str:
    entities = one_line(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*_|\[\]$~#]", r"\\\g<0>", entities)


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it. Numbers stay numbers."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in [header, *rows]:
        values = (maths.plain(value) if isinstance(value, str) else value for value in row)
        writer.writerow(
            f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS) else value
            for value in values
        )
    return buffer.getvalue()


def from_csv(text: str) -> str:
    return text[1:] if text.startswith("'") and text[1:].lstrip(" ").startswith(_FORMULA_STARTS) else text
