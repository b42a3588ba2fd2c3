"""Which decoding sequences a round of compression takes (section 4.2.3 of the paper)."""

from collections.abc import Iterator
from typing import Literal

from kvc.cache.eviction import Eviction
from kvc.scheduler.sequence import Sequence
from kvc.shape import BLOCK_SIZE, ENTRIES_AT_ONCE

Event = Literal["step", "prefill", "pressure"]


def plan_round(
    sequences: list[Sequence], event: Event, shared_clock: bool, limit: int | None
) -> tuple[list[Eviction], list[Sequence]]:
    """The blocks to evict, and the sequences to recut: longest uncompressed first, up to `limit` entries.

    Without `shared_clock` each counts its own tokens.
    """
    total = sum(sequence.uncompressed for sequence in sequences if sequence.triggers)
    due = [
        (member, sequence)
        for member, sequence in enumerate(sequences)
        if not sequence.finished and _is_due(sequence, event, total if shared_clock else sequence.uncompressed)
    ]
    evictions, recut, entries = [], [], 0
    for member, sequence in sorted(due, key=lambda pair: -pair[1].uncompressed):
        if (surplus := sequence.cache.blocks - sequence.budget_blocks) > 0 or sequence.labels:
            entries += sequence.cache.blocks * BLOCK_SIZE
            if limit is not None and entries > limit:
                break
            assert sequence.cell.method is not None
            if sequence.labels:
                recut.append(sequence)
            else:
                evictions.append(
                    Eviction(member, surplus, sequence.position - max(sequence.cell.method.protected(), 1))
                )
        sequence.uncompressed = 0
    return evictions, recut


def in_parts(evictions: list[Eviction], sequences: list[Sequence]) -> Iterator[list[Eviction]]:
    part: list[Eviction] = []
    entries = 0
    for eviction in evictions:
        size = sequences[eviction.member].cache.blocks * BLOCK_SIZE
        if part and entries + size > ENTRIES_AT_ONCE:
            yield part
            part, entries = [], 0
        part.append(eviction)
        entries += size
    if part:
        yield part


def _is_due(sequence: Sequence, event: Event, uncompressed_tokens: int) -> bool:
    triggers = sequence.triggers
    if triggers is None:
        return False
    if event == "step":
        steps = sequence.uncompressed
        if triggers.aligned and triggers.every:
            steps = triggers.every * (steps > 0 and (sequence.position - 1) % triggers.every == 0)
        return 0 < triggers.every <= steps or 0 < triggers.after_tokens <= uncompressed_tokens
    return triggers.on_prefill if event == "prefill" else triggers.on_pressure
