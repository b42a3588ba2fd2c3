"""Block eviction and compaction of sequences that are decoding (section 4.2.2 of the paper)."""

from dataclasses import dataclass

import numpy as np
import torch

from kvc.cache.batch import CacheBatch
from kvc.cache.order import EMPTY, rank_keys
from kvc.cache.tables import ragged_range
from kvc.kernels.interface import Kernels
from kvc.kernels.transfer import upload
from kvc.shape import BLOCK_SIZE, blocks_for


@dataclass(frozen=True)
class Eviction:
    member: int  # the index into the batch's caches
    blocks: int  # how many to free; the budget leaves room for the protected entries
    first_protected: int  # a position


def evict(batch: CacheBatch, evictions: list[Eviction], kernels: Kernels) -> None:
    """Frees each sequence's cheapest blocks over all its layers and heads, for all sequences at once."""
    pool = batch.pool
    plan = np.zeros((3, len(batch.caches)), dtype=np.int64)
    for eviction in evictions:
        plan[:, eviction.member] = batch.caches[eviction.member].blocks, eviction.blocks, eviction.first_protected
    held, to_free, first_protected = upload(plan, pool.device)

    head_blocks = blocks_for(batch.lengths) * (held > 0)[batch.owners]
    rows, block_index = ragged_range(head_blocks, int(plan[0].sum()))
    owners = batch.owners[rows]
    # From here on, tensors are [blocks, BLOCK_SIZE], a head's blocks next to each other.
    indices = block_index[:, None] * BLOCK_SIZE + torch.arange(BLOCK_SIZE, device=pool.device)
    slots = batch.slots(rows[:, None], indices)
    positions = pool.positions[slots]
    keys = rank_keys(pool.scores[slots], positions, positions >= first_protected[owners, None])
    keys = keys.masked_fill(indices >= batch.lengths[rows, None], EMPTY).flatten()

    ranked = _argsort_within(keys, rows.repeat_interleave(BLOCK_SIZE)).view(-1, BLOCK_SIZE)
    by_cost = _argsort_within(keys[ranked[:, -1]], owners)
    place = torch.arange(len(rows), device=pool.device) - (held.cumsum(0) - held)[owners]
    group_evicted = torch.empty_like(rows).scatter_(0, by_cost, (place < to_free[owners]).long())
    evicted = torch.empty_like(keys).scatter_(0, ranked.flatten(), group_evicted.repeat_interleave(BLOCK_SIZE))
    evicted = evicted.view(-1, BLOCK_SIZE).bool()

    freed = torch.zeros_like(batch.starts).index_add_(0, rows, group_evicted)
    lengths = torch.where(freed > 0, (head_blocks - freed) * BLOCK_SIZE, batch.lengths)
    stays = indices < lengths[rows, None]
    # Each head has as many holes as survivors past its new end, so the two lists pair up. Both are padded
    # with the very last slot, which is never a hole, so that their length need not be read from the device.
    holes, survivors = (
        slots.flatten()[mask.flatten().nonzero_static(size=int(plan[1].sum()) * BLOCK_SIZE, fill_value=-1)[:, 0]]
        for mask in (evicted & stays, ~(evicted | stays) & (freed > 0)[rows, None])
    )
    kernels.copy_rows(pool.keys, pool.values, survivors, pool, holes)
    pool.scores[holes] = pool.scores[survivors]
    pool.positions[holes] = pool.positions[survivors]

    batch.shrink(lengths, int(plan[1].sum()))
    for eviction in evictions:
        cache = batch.caches[eviction.member]
        cache.blocks, cache.known_lengths = cache.blocks - eviction.blocks, None


def _argsort_within(keys: torch.Tensor, segments: torch.Tensor) -> torch.Tensor:
    order = keys.argsort(stable=True)
    return order[segments[order].argsort(stable=True)]
