"""Maths in a figure's text. Matplotlib parses none but the formulas of the user's own labels."""

from matplotlib.artist import Artist
from matplotlib.text import Text

from kvc_eval.io import maths
from kvc_eval.io.escaping import lines_with_maths


def filled(text: str, width: int) -> str:
    """For a legend, a title or an axis's label, on a canvas that `typeset` finishes. Not for a tick."""
    return "\n".join(lines_with_maths(text, width))


def typeset(artist: Artist) -> None:
    for text in artist.findobj(Text):
        if len(maths.split(text.get_text())) > 1:
            text.set(text=_mathtext(text.get_text()), parse_math=True)


def _mathtext(text: str) -> str:
    parts = maths.split(text)
    for index in range(0, len(parts), 2):
        parts[index] = parts[index].replace("$", r"\$")
        if parts[index].endswith("\\"):  # it would escape the dollar sign that follows
            parts[index] += " "
    return "$".join(parts)
