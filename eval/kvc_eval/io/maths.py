"""Maths in a label that the user wrote.

A label stays a string, so that it can be joined with any other text. Its formulas stand between two marks. The mark is
drawn anew in each process, so no stored text holds it, and text from data never becomes maths.
"""

import re
import secrets
import textwrap
import unicodedata
from collections import deque

from kvc import KVCError

_MARK = f"\ufdd0{secrets.token_hex(8)}\ufdd1"
_LONGEST = 200  # characters of a formula

# What LaTeX knows without a package, and matplotlib knows too.
_GREEK = (
    "alpha beta gamma delta epsilon varepsilon zeta eta theta vartheta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SIGNS = {
    "ell": "SCRIPT SMALL L",
    "infty": "INFINITY",
    "times": "MULTIPLICATION SIGN",
    "cdot": "MIDDLE DOT",
    "pm": "PLUS-MINUS SIGN",
    "leq": "LESS-THAN OR EQUAL TO",
    "geq": "GREATER-THAN OR EQUAL TO",
    "neq": "NOT EQUAL TO",
    "approx": "ALMOST EQUAL TO",
    "sim": "TILDE OPERATOR",
    "in": "ELEMENT OF",
    "to": "RIGHTWARDS ARROW",
    "rightarrow": "RIGHTWARDS ARROW",
    "leftarrow": "LEFTWARDS ARROW",
    "uparrow": "UPWARDS ARROW",
    "downarrow": "DOWNWARDS ARROW",
    "star": "STAR OPERATOR",
    "ast": "ASTERISK",
    "circ": "RING OPERATOR",
    "dagger": "DAGGER",
    "ddagger": "DOUBLE DAGGER",
    "prime": "PRIME",
    "top": "DOWN TACK",
    "nabla": "NABLA",
    "partial": "PARTIAL DIFFERENTIAL",
    "sum": "N-ARY SUMMATION",
    "oplus": "CIRCLED PLUS",
    "otimes": "CIRCLED TIMES",
    "|": "DOUBLE VERTICAL LINE",
}


def _greek(name: str) -> str:
    letter = name.removeprefix("var").upper().replace("LAMBDA", "LAMDA")
    return unicodedata.lookup(f"GREEK {'CAPITAL' if name[0].isupper() else 'SMALL'} LETTER {letter}")


_SYMBOLS = {
    **{rf"\{name}": _greek(name) for name in _GREEK.split()},
    **{rf"\{name}": unicodedata.lookup(character) for name, character in _SIGNS.items()},
    **{rf"\{name}": name for name in ("log", "exp", "min", "max", "%", "{", "}")},
    **{r"\,": " ", r"\;": " ", "\\ ": " ", r"\!": ""},
}
_COMMANDS = {  # each as plain text, with a place for each argument
    **{rf"\math{font}": "{}" for font in ("rm", "bf", "it", "sf", "tt", "cal")},
    r"\hat": "{}\u0302",
    r"\tilde": "{}\u0303",
    r"\bar": "{}\u0304",
    r"\sqrt": "√({})",
    r"\frac": "({})/({})",
}
_BARE_SCRIPT = re.compile(r"[{A-Za-z0-9*+-]|\\(?!hat|tilde|bar|sqrt|frac|log|exp|min|max|neq|sum)[A-Za-z]+")


def with_maths(label: str) -> str:
    r"""Marks what stands between dollar signs as maths. `\$` is a dollar sign."""
    parts = re.split(r"(?<!\\)\$", label)
    if len(parts) % 2 == 0:
        raise KVCError(r"a $ is not closed. For a dollar sign, write \$.")
    for formula in parts[1::2]:
        if len(formula) > _LONGEST:
            raise KVCError(f"a formula has more than {_LONGEST} characters. Shorten it.")
        if not _as_text(formula).strip():
            raise KVCError("a formula is empty. Put it between single dollar signs.")
    parts[::2] = [text.replace(r"\$", "$") for text in parts[::2]]
    return joined(parts)


def split(text: str) -> list[str]:
    """Text and formulas in turn, with text first and last."""
    return text.split(_MARK)


def joined(parts: list[str]) -> str:
    return _MARK.join(parts)


def plain(text: str) -> str:
    r"""For a format without maths: $\ell_2$ becomes the letter and _2."""
    parts = split(text)
    parts[1::2] = map(_as_text, parts[1::2])
    return "".join(parts)


def wrap(text: str, width: int) -> list[str]:
    """As textwrap.wrap does, but a formula stays whole."""
    if _MARK not in text:
        return textwrap.wrap(text, width)
    lines: list[str] = []
    for word in re.findall(rf"(?:{_MARK}.*?{_MARK}|\S)+", text):
        if lines and len(plain(f"{lines[-1]} {word}")) <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines


def _as_text(formula: str) -> str:
    """It refuses all that LaTeX would."""
    tokens = deque(token for token in re.findall(r"\\[A-Za-z]+|\\?.", f"{formula}}}", re.DOTALL) if token != " ")
    text = _group(tokens)
    if tokens:
        raise KVCError("a } closes no {. Remove it.")
    return text


def _group(tokens: deque[str]) -> str:
    """Reads up to the brace that closes it."""
    text, scripts = "", set[str]()
    while tokens:
        token = tokens.popleft()
        if token == "}":
            return text
        if token not in ("^", "_", "'"):
            text, scripts = text + _atom(token, tokens), set()
            continue
        place = "_" if token == "_" else "^"
        if place in scripts:
            raise KVCError("a symbol has two subscripts or two superscripts. Join them in braces, as in x_{ab}.")
        scripts.add(place)
        text += token if token == "'" else token + _script(tokens)
    raise KVCError("a { is not closed, or a backslash ends the formula.")


def _script(tokens: deque[str]) -> str:
    if not tokens or not _BARE_SCRIPT.fullmatch(tokens[0]):
        raise KVCError("put what follows ^ or _ in braces, as in x^{2}.")
    text = _atom(tokens.popleft(), tokens)
    return text if len(text) == 1 or text.isalnum() else f"({text})"


def _atom(token: str, tokens: deque[str]) -> str:
    if token == "{":
        return _group(tokens)
    if token in _SYMBOLS:
        return _SYMBOLS[token]
    if token in _COMMANDS:
        arguments = []
        for _ in range(_COMMANDS[token].count("{}")):
            if not tokens or tokens.popleft() != "{":
                raise KVCError(f"{token} takes each argument in braces.")
            arguments.append(_group(tokens))
        return re.sub(r"\((\w+)\)", r"\1", _COMMANDS[token].format(*arguments))
    if re.fullmatch(r"[A-Za-z0-9+*/=<>()\[\]|.,:;!?-]", token):
        return token
    known = " ".join(name for name in [*_COMMANDS, *_SYMBOLS] if name[1:].isalpha() and name[1:] not in _GREEK.split())
    raise KVCError(f"{token:.40} is not among the maths that tables and figures share: Greek letters, and {known}.")
