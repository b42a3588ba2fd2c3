"""One record's page: what each cell kept of the prompt, and what it answered."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kvc_eval.report.page.rendering import render_page

SHADES = 8
_PASSAGE = 160  # tokens that stand cell beside cell


@dataclass(frozen=True)
class InspectedCell:
    title: str
    answer: str
    facts: str
    shares: np.ndarray  # [tokens]: of the heads that kept each
    counts: np.ndarray  # [layers, heads]

    @property
    def evicts(self) -> bool:
        return bool(self.shares.min() < 1)


def inspection_page(
    title: str, source: str, pieces: list[str], question: str, answers: list[str], cells: list[InspectedCell]
) -> bytes:
    """`pieces` is the text of each token that was compressed."""
    shaded = [cell for cell in cells if cell.evicts] or cells[:1]
    passages = (
        (start, [(cell.title, _runs(pieces, cell.shares, slice(start, start + _PASSAGE))) for cell in shaded])
        for start in range(0, len(pieces), _PASSAGE)
    )
    known = {"title": title, "source": source, "question": question, "answers": answers, "shades": SHADES}
    return render_page("inspection.html", cells=cells, passages=passages, **known)


def _runs(pieces: list[str], shares: np.ndarray, part: slice) -> Iterator[tuple[int, str]]:
    """Neighbours of one shade are one element, which keeps a long prompt's page small. Only shade 0 means none."""
    shades = np.ceil(shares[part] * SHADES - 1e-6).astype(int).tolist()
    for shade, run in itertools.groupby(zip(shades, pieces[part], strict=True), key=lambda pair: pair[0]):
        yield shade, "".join(piece for _, piece in run)
