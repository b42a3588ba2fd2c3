"""The kernels in plain PyTorch: the oracle of the other back ends, and the one that runs anywhere."""

from collections.abc import Sequence

import torch
from torch import Tensor

from kvc.kernels.heads import PLAIN, AttentionRule, HeadTransform, PagedHeads, Projections
from kvc.kernels.interface import TILE_ELEMENTS, Kernels, weight_tiles
from kvc.kernels.narrow import NarrowForm
from kvc.kernels.statistics import AttentionSum
from kvc.kernels.storage import Storage
from kvc.kernels.tiered import TieredForm
from kvc.kernels.tiered_reading import TieredReading
from kvc.shape import BLOCK_SIZE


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

    def paged_attention(
        self, query: Tensor, pool: Storage, heads: PagedHeads, scale: float, rule: AttentionRule = PLAIN
    ) -> Tensor:
        rows = query.flatten(0, 1)
        out = rows.new_empty(len(rows) + 1, rows.shape[1])  # the spare row takes what padding writes
        places = torch.arange(heads.longest, device=query.device)
        members = torch.arange(heads.largest_group, device=query.device)
        step = max(1, TILE_ELEMENTS // (heads.longest * rows.shape[1]))
        narrow_forms = [form for form in heads.forms if isinstance(form, NarrowForm)]
        tiered_forms = [form for form in heads.forms if isinstance(form, TieredForm)]
        for first in range(0, len(heads.lengths), step):
            part = slice(first, first + step)
            first_row, group, power = heads.readers[part, :, None].unbind(1)
            starts, filled = heads.starts[part, None], places < heads.lengths[part, None]  # [readers, longest]
            spans = None if heads.spans is None else heads.spans[part, :, None]
            wide = filled if spans is None else filled & (places >= spans[:, 1])
            # Padding reads the head's first wide entry, never an empty slot.
            indices = places * wide if spans is None else spans[:, 0] + (places - spans[:, 1]) * wide
            slots = heads.table[starts + indices // BLOCK_SIZE].long() * BLOCK_SIZE + indices % BLOCK_SIZE
            keys, values = pool.keys[slots].float(), pool.values[slots].float()
            narrow = {} if spans is None else {form: _places_of(form, spans, places) for form in narrow_forms}
            for form, own in narrow.items():
                words = pool.words[form.addresses(pool, heads.table, starts, places * own)]
                scaling = pool.words[form.scaling_addresses(pool, heads.table, starts[:, 0])].view(torch.bfloat16)
                decoded = zip(form.decode(words, scaling), (keys, values), strict=True)
                keys, values = (torch.where(own[..., None], restored, other) for restored, other in decoded)
            in_group = members < group  # [readers, largest_group]
            own_rows = first_row + members * in_group
            sinks = None if rule.sinks is None else rule.sinks[own_rows % query.shape[1], None]
            queries, tiered = rows[own_rows].float(), None
            products = queries @ keys.mT
            if tiered_forms and spans is not None:
                tiered = TieredReading(tiered_forms, pool, heads.table, starts, spans, places)
                products = tiered.products(queries, products)
            attention = rule.softmax(products * scale, ~filled[:, None], sinks)
            mixed = tiered.mixed(attention, values) if tiered else attention @ values
            out[torch.where(in_group, own_rows, len(rows))] = mixed.to(out.dtype)
            if heads.scored_entries:
                gain = torch.where(power[..., None] == 2, attention.square(), attention)
                gain = (gain * (in_group & (power > 0))[..., None]).sum(1)
                pool.scores.index_add_(0, slots.flatten(), (gain * wide).flatten())
                for form, own in narrow.items() if pool.narrow_scores.numel() else ():
                    at = form.score_places(pool, heads.table, starts, places * own) * (own & (power > 0))
                    pool.narrow_scores.view(-1).index_add_(0, at.flatten(), (gain * own).flatten())
        return out[:-1].view_as(query)

    def attention_sums(
        self, query: Tensor, key: Tensor, scale: float, wanted: Sequence[AttentionSum], rule: AttentionRule = PLAIN
    ) -> Tensor:
        sums = torch.zeros(len(wanted), query.shape[1], len(key), dtype=torch.float32, device=key.device)
        positions = torch.arange(len(key), device=key.device)
        for total, statistic in zip(sums, wanted, strict=True):
            count = statistic.query_count(len(query))
            for rows, seen, weights in weight_tiles(query[-count:], key, scale, rule):
                weights.masked_fill_(positions[-count:][rows, None] - positions[seen] < statistic.skip, 0)
                if statistic.code:
                    total[:, seen] += weights.pow_(statistic.power).sum(1)
                else:
                    total[:, seen] = total[:, seen].maximum(weights.amax(1))
        return sums


def _places_of(form: NarrowForm, spans: Tensor, places: Tensor) -> Tensor:
    return (places < spans[:, 1]) & (spans[:, 2] == form.key_bits) & (spans[:, 3] == form.value_bits)
