"""What tells the rows of a figure apart.

A marker does so alone, since print may be grey and a single point has no stroke. Other people's methods are hollow
and cool, ours are solid and warm, and the user's are large stars. A variant has its method's shape with a part filled
in, a shade of its colour, and a dash. Rows past the last shape or part have a number for a marker.
"""

import enum
import itertools
import json
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

from kvc_eval.config import default_settings
from kvc_eval.store.identity import CellInfo

Key = TypeVar("Key", bound=Hashable)
Dash = tuple[float, ...]  # lengths of ink and of gap in turn; none is a solid stroke


class Emphasis(enum.IntEnum):
    OTHER = 0
    OURS = 1
    USERS = 2


@dataclass(frozen=True)
class Look:
    shape: str  # as shapes.outline takes it
    colour: str
    emphasis: Emphasis = Emphasis.OTHER
    part: str = ""  # of the marker, which is filled in
    dash: Dash = ()


_GREY = "#444444"
_OTHERS = {
    "snapkv": ("up", "#0072B2"),
    "h2o": ("circle", "#009E73"),
    "pyramidkv": ("square", "#7B52AB"),
    "kvzip": ("diamond", "#00875A"),
    "quest": ("down", "#8C6D31"),
    "kivi": ("plus", "#6A4FC9"),
    "turboquant": ("cross", "#1FA9D6"),
    "ada-snapkv": ("left", "#45A5E0"),
    "ada-pyramidkv": ("right", "#7A8B1E"),
    "fp8": ("bar", "#55677A"),
    "streaming-llm": ("pentagon", "#7F5539"),
    "expected-attention": ("hourglass", "#1B3A8C"),
    "kvzip-plus": ("tall diamond", "#55B03B"),
    "tova": ("dome", "#00A6A6"),
    "keydiff": ("pillar", "#A07CC5"),
    "critical-kv": ("chevron", "#2F5D3A"),
    "defensive-kv": ("vee", "#4C6EF5"),
    "r-kv": ("slant", "#A39160"),
    "triattention": ("bowl", "#4B2067"),
    "tiered": ("flat diamond", "#0B5563"),
    "random": ("bow tie", "#8E8E8E"),
}
_OURS = {
    "kvc-w32-l1": ("down", "#E8799F"),
    "kvc-w32-l2": ("plus", "#C2408F"),
    "kvc-w8-l2": ("diamond", "#D55E00"),
    "kvc-full-l2": ("cross", "#E69F00"),
    "kvc-lookahead": ("up", "#B5533C"),
    "kvc-compact": ("square", "#F28522"),
    "kvc-replay": ("circle", "#D7263D"),
}
_USERS = {
    "star": "#FFD21F",
    "four-pointed star": "#FF7AD9",
    "eight-pointed star": "#5CE1E6",
    "three-pointed star": "#A6E22E",
}
_BUILT_IN = {
    **{method: Look(*pair) for method, pair in _OTHERS.items()},
    **{method: Look(*pair, Emphasis.OURS) for method, pair in _OURS.items()},
}
_PARTS = ("", "left", "core", "bottom", "right", "top")
_DASHES: tuple[Dash, ...] = ((), (4, 1.5), (1, 1.3), (5, 1.3, 1, 1.3), (2.2, 2.2), (5, 1.2, 1, 1.2, 1, 1.2))
_SHADES = (0, -0.3, 0.22, -0.5, 0.36, -0.15)  # the share of white, or below zero of black, that is mixed in
_PLAIN_SHAPES = ("circle", "square", "up", "diamond", "down", "plus", "cross", "left", "right")
_PLAIN_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9", "#7B52AB", "#A61C3C")
_PLAIN = [
    *zip(_PLAIN_SHAPES, _PLAIN_COLOURS, strict=True),
    *((shape, colour) for shape, colour in _OTHERS.values() if shape not in _PLAIN_SHAPES),
]


def built_in_look(method: str) -> Look:
    return _BUILT_IN[method]


def reference_look(index: int = 0) -> Look:
    """Of an uncompressed cache. A throughput figure may have several, such as ours and vLLM's."""
    dashes: tuple[Dash, ...] = ((4, 2), (1, 1.5), (7, 1.5, 1, 1.5))
    dash = dashes[index] if index < len(dashes) else (7, 1.5, *(1, 1.5) * (index - 1))
    return replace(_variant(Look("oval", _GREY), index, itertools.count(index)), dash=dash)


def plain_look(index: int) -> Look:
    """Of a row that is no method, such as a subset or a budget."""
    variant, place = divmod(index, len(_PLAIN))
    return _variant(Look(*_PLAIN[place]), variant, itertools.count(index + 1))


class Looks:
    """The look of each method and variant in a report. No two have the same marker."""

    def __init__(self, measured: Iterable[CellInfo] = (), imported: Iterable[CellInfo] = ()) -> None:
        """A name that we do not know is the user's method if it was measured here, and anyone's if it was imported."""
        measured = list(measured)
        cells = [cell for cell in (*measured, *imported) if cell.method != "full"]
        methods, numbers = {cell.method for cell in cells}, itertools.count(1)
        users = sorted(methods.intersection(cell.method for cell in measured) - _BUILT_IN.keys())
        self._methods = _BUILT_IN | {"full": reference_look()}
        stars = [Look(shape, colour, Emphasis.USERS) for shape, colour in _USERS.items()]
        unused = [_BUILT_IN[method] for method in _OTHERS if method not in methods]
        for names, looks, emphasis in (
            (users, stars, Emphasis.USERS),
            (sorted(methods.difference(users, _BUILT_IN)), unused, Emphasis.OTHER),
        ):
            for index, name in enumerate(names):
                known = index < len(looks)
                self._methods[name] = looks[index] if known else _numbered(next(numbers), emphasis)
        self._variants: dict[str, dict[str, Look]] = {"full": {"": reference_look()}}
        for cell in sorted(cells, key=lambda cell: (cell.method, len(_changes(cell)), _changes(cell))):
            variants = self._variants.setdefault(cell.method, {})
            if (changes := _changes(cell)) not in variants:
                look = _variant(self._methods[cell.method], len(variants), numbers)
                variants[changes] = replace(look, emphasis=Emphasis.USERS) if _has_users_code(cell) else look
        self._next_number = next(numbers)

    def of(self, rows: Mapping[Key, CellInfo]) -> dict[Key, Look]:
        """For one figure. A variant with a second row, as by rate beside by size, gets a spare look for that."""
        found: dict[Key, Look] = {}
        numbers = itertools.count(self._next_number)
        spares = {method: itertools.count(len(variants)) for method, variants in self._variants.items()}
        for key, cell in rows.items():
            first = self._methods[cell.method]
            look = self._variants[cell.method].get(_changes(cell), first)
            if look in found.values():
                look = replace(_variant(first, next(spares[cell.method]), numbers), emphasis=look.emphasis)
            found[key] = look
        return found


def _changes(cell: CellInfo) -> str:
    """Empty at the defaults, also for the rows of a release that lacked some of today's settings."""
    defaults = default_settings(cell.method)
    changed = {name: value for name, value in cell.settings.items() if defaults.get(name) != value}
    return json.dumps(changed, sort_keys=True, default=str) if changed else ""


def _has_users_code(cell: CellInfo) -> bool:
    return any(name.partition(".")[0] not in ("kvc", "kvc_baselines") for name in cell.classes)


def _numbered(number: int, emphasis: Emphasis) -> Look:
    return Look(str(number), plain_look(number).colour, emphasis)


def _variant(first: Look, index: int, numbers: Iterator[int]) -> Look:
    if index == 0:
        return first
    look = replace(first, colour=_shade(first, index), dash=_DASHES[index % len(_DASHES)])
    if index < len(_PARTS) and not first.shape.isdecimal():
        return replace(look, part=_PARTS[index])
    return replace(look, shape=str(next(numbers)), part="")


def _shade(look: Look, index: int) -> str:
    rounds, place = divmod(index, len(_SHADES))
    share, colour = _SHADES[place] - 0.04 * (rounds % 8), look.colour
    if look.emphasis is not Emphasis.OTHER:  # its part is black, which needs a light ground
        share = abs(share)
    towards = 255 if share > 0 else 0
    return (
        "#" + bytes(round(level + abs(share) * (towards - level)) for level in bytes.fromhex(colour[1:])).hex().upper()
    )
