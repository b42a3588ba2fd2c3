"""Tiered entries in the PyTorch back end. As in the others, the query and the output are rotated, and no entry is."""

from collections.abc import Sequence

import torch
from torch import Tensor

from kvc.kernels.storage import Storage
from kvc.kernels.tiered import TieredForm, Widths, rotated_entries


class TieredReading:
    """Some readers' tiered entries. Any of the readers may have none, and then arbitrary bits stand for its scaling."""

    def __init__(
        self, forms: Sequence[TieredForm], pool: Storage, table: Tensor, starts: Tensor, spans: Tensor, places: Tensor
    ) -> None:
        """`starts` is [readers, 1], `spans` [readers, 4, 1], and `places` counts up to the longest."""
        form, (_, count, code, fine) = forms[0], spans.long().unbind(1)
        self.rotation, self.own = pool.rotation, (places < count) & (code < 0)  # [readers, longest]
        widths = Widths.of_code(torch.where(code < 0, code, form.widths.code))
        offsets = form.offsets(widths, fine, places) * self.own
        scaling = pool.words[form.scaling_addresses(pool, table, starts[:, 0])].view(torch.bfloat16).float()
        self.key_mean, self.divisor, self.value_mean = torch.where(code[..., None] < 0, scaling, 0).split(1, dim=1)
        key_bits, value_bits = (torch.where(places < fine, *pair) for pair in zip(*widths.tiers, strict=True))
        self.keys = self.values = scaling.new_zeros(*self.own.shape, form.head_dim)
        for tier in {tier for other in forms for own in (other.widths, *other.widened) for tier in own.tiers}:
            chosen = self.own & (key_bits == tier[0]) & (value_bits == tier[1])
            records = pool.words[form.addresses(pool, table, starts, offsets * chosen, form.record_words(*tier))]
            keys, values = rotated_entries(records, form.head_dim, *tier)
            self.keys = torch.where(chosen[..., None], keys, self.keys)
            self.values = torch.where(chosen[..., None], values, self.values)

    def products(self, queries: Tensor, others: Tensor) -> Tensor:
        """[readers, group, longest]: of the queries with these entries' keys, and elsewhere `others`."""
        products = (queries * self.divisor) @ self.rotation @ self.keys.mT + queries @ self.key_mean.mT
        return torch.where(self.own[:, None], products, others)

    def mixed(self, attention: Tensor, other_values: Tensor) -> Tensor:
        """[readers, group, head_dim]."""
        own = attention * self.own[:, None]
        rotated_back = own @ self.values @ self.rotation.T + own.sum(-1, keepdim=True) * self.value_mean
        return rotated_back + (attention - own) @ other_values
