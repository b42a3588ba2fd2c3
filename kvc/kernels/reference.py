"""The kernels in plain PyTorch: the oracle of the other back ends, and the one that runs anywhere."""

from collections.abc import Sequence

import torch
from torch import Tensor

from kvc.kernels.heads import HeadTransform, PagedHeads, Projections
from kvc.kernels.interface import Kernels
from kvc.kernels.statistics import AttentionSum
from kvc.kernels.storage import Storage
from kvc.shape import BLOCK_SIZE

_TILE_ELEMENTS = 1 << 23


class ReferenceKernels(Kernels):
    name = "torch"

    def store(self, qkv: Tensor, transform: HeadTransform, out: Projections, pool: Storage, slots: Tensor) -> None:
        *turned, value = qkv.view(len(qkv), -1, out.key.shape[2]).split([part.shape[1] for part in out], dim=1)
        for index, x in enumerate(turned):
            if transform.norms:
                x = self.rms_norm(x, transform.norms[index], transform.epsilon)
            if transform.rotation:
                (cos, sin), (low, high) = transform.rotation, x.chunk(2, dim=-1)
                x = torch.cat([-high, low], dim=-1).mul_(sin[:, None]).addcmul_(x, cos[:, None])
            out[index].copy_(x)
        out.value.copy_(value)
        pool.keys[slots], pool.values[slots] = out.key[:, :, None], out.value[:, :, None]

    def copy_rows(self, keys: Tensor, values: Tensor, rows: Tensor, pool: Storage, slots: Tensor) -> None:
        pool.keys[slots] = keys[rows]
        pool.values[slots] = values[rows]

    def paged_attention(self, query: Tensor, pool: Storage, heads: PagedHeads, scale: float) -> Tensor:
        rows = query.flatten(0, 1)
        out = rows.new_empty(len(rows) + 1, rows.shape[1])  # the spare row takes what padding writes
        places = torch.arange(heads.longest, device=query.device)
        members = torch.arange(heads.largest_group, device=query.device)
        step = max(1, _TILE_ELEMENTS // (heads.longest * rows.shape[1]))
        for first in range(0, len(heads.lengths), step):
            part = slice(first, first + step)
            first_row, group, power = heads.readers[part, :, None].unbind(1)
            filled = places < heads.lengths[part, None]  # [readers, longest]
            indices = places * filled  # padding reads the head's first entry, never an empty slot
            blocks = heads.table[heads.starts[part, None] + indices // BLOCK_SIZE]
            slots = blocks.long() * BLOCK_SIZE + indices % BLOCK_SIZE
            in_group = members < group  # [readers, largest_group]
            logits = rows[first_row + members * in_group].float() @ pool.keys[slots].float().mT * scale
            attention = logits.masked_fill(~filled[:, None], -torch.inf).softmax(-1)
            mixed = attention @ pool.values[slots].float()
            out[torch.where(in_group, first_row + members, len(rows))] = mixed.to(out.dtype)
            if heads.scored_entries:
                gain = torch.where(power[..., None] == 2, attention.square(), attention)
                gain = (gain * (in_group & (power > 0))[..., None]).sum(1)
                pool.scores.index_add_(0, slots.flatten(), gain.flatten())
        return out[:-1].view_as(query)

    def attention_sums(self, query: Tensor, key: Tensor, scale: float, wanted: Sequence[AttentionSum]) -> Tensor:
        (length, kv_heads, _), query_heads = key.shape, query.shape[1]
        sums = torch.zeros(len(wanted), query_heads, length, dtype=torch.float32, device=key.device)
        keys = key.permute(1, 2, 0).float()  # [kv_heads, head_dim, length]
        positions = torch.arange(length, device=key.device)
        step = max(1, min(128, _TILE_ELEMENTS // (query_heads * length)))
        for total, statistic in zip(sums, wanted, strict=True):
            for start in range(length - statistic.query_count(len(query)), length, step):
                end = min(start + step, length)
                tile = query[start - length + len(query) :][: end - start].transpose(0, 1).float()
                logits = tile.reshape(kv_heads, -1, tile.shape[-1]) @ keys[..., :end] * scale
                distance = positions[start:end, None] - positions[:end]
                attention = logits.view(query_heads, -1, end).masked_fill_(distance < 0, -torch.inf).softmax(-1)
                total[:, :end] += attention.pow_(statistic.power).masked_fill_(distance < statistic.skip, 0).sum(1)
        return sums
