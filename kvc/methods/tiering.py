"""What a method's choice comes to under the codec `tiered`: whole blocks within the budget, and who is fine."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kvc.cache.selection import Selection
from kvc.cache.tables import ragged_range, row_runs
from kvc.cache.tiers import Tiers
from kvc.codecs.tiered import TierTuning, require_widths
from kvc.errors import KVCError
from kvc.kernels.tiered import TieredForm, Widths, scaling_of
from kvc.kernels.transfer import upload
from kvc.methods.compression import Compression
from kvc.methods.prompt import Prompt
from kvc.methods.ranking import Ranking
from kvc.shape import blocks_for

_LATEST_QUERIES = 512  # RoPE has turned them most like those to come
_SINKS = 4
_PAGES = 2  # of a block at 16 bits, by which a pool of any precision counts


def query_squares(queries: Tensor) -> Tensor:
    """[query heads, head_dim]: the mean square of a layer's latest queries [n, query heads, head_dim]."""
    return queries[-_LATEST_QUERIES:].float().square().mean(0)


def by_recency(layers: int, heads: int, length: int, device: torch.device) -> Ranking:
    """Where no method scores: the first few positions, and then the latest."""
    scores = (torch.arange(length, device=device) < _SINKS).float()
    return Ranking(scores.expand(layers, heads, -1), 0)


def tiered_selection(
    compression: Compression, ranking: Ranking, wanted: np.ndarray, prompt: Prompt, squares: Sequence[Tensor]
) -> Selection:
    """`wanted` is what the method allocated, and `squares` are each layer's `query_squares`."""
    form, name = compression.form, f"{type(compression.method).__name__}.tune_tiers"
    assert isinstance(form, TieredForm)
    tuning = TierTuning() if compression.keeps_all else compression.method.tune_tiers(prompt)
    _check(name, tuning, (ranking.layers, ranking.heads, form.head_dim))
    by_layer = [Widths(*tuning.widths.get(layer, form.widths)) for layer in range(ranking.layers)]
    form = replace(form, widened=tuple(sorted(set(by_layer) - {form.widths})))
    widths = Widths(*np.array(by_layer).T[..., None])
    allowed = compression.wide_budget and blocks_for(compression.wide_budget) * wanted.size
    counts, fine = _fitted(form, widths, ranking, wanted, allowed)
    query_rms = tuning.query_rms
    if query_rms is None:
        query_rms = torch.stack(list(squares)).unflatten(1, (ranking.heads, -1)).mean(2).sqrt()
    tiers = Tiers(form, widths, counts, fine, _scalings(prompt, query_rms.to(ranking.device)))
    return Selection(counts, _in_order_of_merit(ranking, counts), None, form, tiers)


def _check(name: str, tuning: TierTuning, shape: tuple[int, int, int]) -> None:
    if not isinstance(tuning, TierTuning):
        raise KVCError(f"{name} must return a kvc.TierTuning, not a {type(tuning).__name__}.")
    for layer, widths in tuning.widths.items():
        if layer not in range(shape[0]):
            raise KVCError(f"{name} gave widths for layer {layer!r}. Its layers are 0 to {shape[0] - 1}.")
        require_widths(name, widths)
    rms = tuning.query_rms
    if rms is not None and (rms.shape != shape or not (rms.isfinite() & (rms >= 0)).all()):
        raise KVCError(f"{name}'s query_rms must be finite, not negative, and {shape}: layers, cache heads, head size.")


def _fitted(
    form: TieredForm, widths: Widths, ranking: Ranking, wanted: np.ndarray, allowed: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each head's entries, and its fine ones. It gets about the blocks that `wanted` takes, and fills them."""

    def fine_among(counts: np.ndarray) -> np.ndarray:
        return ranking.leaders(counts, round(form.fine_share * int(counts.sum()))).numpy(force=True)

    fine, protected = fine_among(wanted), np.full_like(wanted, max(ranking.protected, 1))
    least = np.ceil(form.pages(widths, protected, protected) / _PAGES)
    pages = _PAGES * _whole_blocks(form.pages(widths, fine, wanted) / _PAGES, least, allowed)
    fine = fine_among(form.fitting(widths, fine, pages).clip(max=ranking.length))
    counts = form.fitting(widths, fine, pages).clip(max=ranking.length)
    # Who is fine depends on who is kept, and the other way round. Counts only fall from here, so this ends.
    while (counts > (fitting := form.fitting(widths, fine := fine_among(counts), pages))).any():
        counts = np.minimum(counts, fitting)
    return counts, fine


def _whole_blocks(wanted: np.ndarray, least: np.ndarray, allowed: int | None) -> np.ndarray:
    """`wanted` rounded up, or else shrunk evenly and rounded so that the sum is `allowed`."""
    blocks = np.maximum(np.ceil(wanted), least)
    if allowed is not None and blocks.sum() > allowed:
        wanted = wanted * min(allowed / wanted.sum(), 1)
        while blocks.sum() > allowed and (blocks > least).any():
            excess = np.where(blocks > least, blocks - wanted, -np.inf).flatten()
            # Within one block of the worst, these are the heads that taking one block at a time would reach first.
            furthest = np.argsort(-excess, kind="stable")[: int(blocks.sum()) - allowed]
            blocks.flat[furthest[excess[furthest] > excess.max() - 1]] -= 1
    return blocks.astype(np.int64)


def _scalings(prompt: Prompt, query_rms: Tensor) -> Tensor:
    """[layers, cache heads, 3, head_dim], from all of the prompt's entries."""
    scalings = []
    for layer, rms in enumerate(query_rms):
        keys, values = (read(layer).transpose(0, 1)[:, None] for read in (prompt.keys, prompt.values))
        scalings.append(scaling_of(keys, values, rms.unflatten(0, (len(keys), -1))).flatten(0, 1))
    return torch.stack(scalings)


def _in_order_of_merit(ranking: Ranking, counts: np.ndarray) -> Tensor:
    limits = upload(counts.flatten(), ranking.device)
    positions = torch.empty(int(counts.sum()), dtype=torch.int32, device=ranking.device)
    for run, part in row_runs(counts.flatten()):
        heads, ranks = ragged_range(limits[run], part.stop - part.start)
        positions[part] = ranking.positions(heads + run.start, ranks)
    return positions
