"""Which running operations a round of compression takes (section 4.2.3 of the paper)."""

from collections.abc import Iterator, Sequence
from typing import Literal

from kvc.cache.eviction import Eviction
from kvc.engine.feeding import Feeding
from kvc.methods.compression import Compression
from kvc.shape import BLOCK_SIZE, ENTRIES_AT_ONCE, blocks_for

Event = Literal["step", "prefill", "pressure"]


def plan_round(running: Sequence[Feeding], event: Event, shared_clock: bool, limit: int | None) -> list[int]:
    """The members whose trigger fires: longest uncompressed first, up to `limit` entries.

    Without `shared_clock` each counts its own tokens. One that has reserved its room is never put off.
    """
    since = {place: max(op.position - op.now.last_round, 0) for place, op in enumerate(running) if op.triggers}
    total, entries, fired = sum(since.values()) if shared_clock else 0, 0, []
    for place in sorted(since, key=lambda place: -since[place]):
        op = running[place]
        if not _is_due(op, event, max(total - since[place], 0)):
            continue
        assert op.compression is not None
        has_work = not op.compression.evicts_blocks or surplus(op, op.compression) > 0
        if has_work and not op.reserves and op.fed not in op.cuts:
            entries += op.now.caches[0].blocks * BLOCK_SIZE
        if limit is None or entries <= limit or op.reserves or op.fed in op.cuts:
            op.cuts.add(op.fed)
            op.now.last_round = op.position
            if has_work:
                fired.append(place)
    return fired


def surplus(op: Feeding, compression: Compression) -> int:
    cache = op.now.caches[0]
    return cache.blocks - blocks_for(compression.budget) * len(cache.lengths)


def eviction(op: Feeding, compression: Compression, member: int) -> Eviction:
    return Eviction(member, surplus(op, compression), op.position - max(compression.method.protected(), 1))


def evictions_in_parts(running: Sequence[Feeding], members: list[int]) -> Iterator[list[Eviction]]:
    part: list[Eviction] = []
    entries = 0
    for member, op in ((member, running[member]) for member in members):
        if op.compression and op.compression.evicts_blocks:
            size = op.now.caches[0].blocks * BLOCK_SIZE
            if part and entries + size > ENTRIES_AT_ONCE:
                yield part
                part, entries = [], 0
            part.append(eviction(op, op.compression, member))
            entries += size
    if part:
        yield part


def _is_due(op: Feeding, event: Event, others: int) -> bool:
    """One that has fed its last token is cut only if its context lives on."""
    assert op.triggers is not None
    if op.error or not op.fed or not (op.unfed or op.output):
        return False
    if event == "step":
        return op.fires_after(0, others)
    return op.fed == op.reached and (op.triggers.on_prefill if event == "prefill" else op.triggers.on_pressure)
