"""KVC-compact: KVC-lookahead's choice, in quantised entries, with the kept values refitted."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from kvc.errors import KVCError
from kvc.methods.held import Held
from kvc.methods.lookahead import KVCLookahead
from kvc.methods.prompt import Prompt


@dataclass(frozen=True, kw_only=True)
class KVCCompact(KVCLookahead):
    """`kvc-compact` stores KVC-lookahead's choice in 8-bit keys and 4-bit values, and refits the values.

    Its budget therefore buys over twice the entries. Before the kept values are quantised, a ridge regression moves
    them until the window's and the draft's queries get the output that the full cache gives.

    Spending a budget on more entries of fewer bits is the idea of Zhang et al. 2024 (arXiv 2412.12706). Giving keys
    more bits than values follows Hariri et al. 2025 (arXiv 2502.15075). The refit is from Attention Matching (Zweiger
    et al., arXiv 2602.16284). docs/reference/lookahead.md has the measurements.
    """

    key_bits: int | None = 8
    value_bits: int | None = 4
    ridge: float | None = 0.1
    """How firmly the refit holds the values where they are. `None` leaves the refit out."""

    def __post_init__(self) -> None:
        if self.ridge is not None and not self.ridge > 0:
            raise KVCError(f"ridge must be above 0, or null for no refit, not {self.ridge}.")
        super().__post_init__()

    def latest_queries(self) -> int:
        return 0 if self.ridge is None else self.window or 32

    @property
    def rewrites_whole_prompts(self) -> bool:
        """With every entry kept, the refit has nothing to make up for."""
        return type(self).rewrite is not KVCCompact.rewrite

    def rewrite(self, kept: Held, prompt: Prompt) -> tuple[Tensor, Tensor]:
        """A ridge regression moves the values until the window's and the draft's queries get their full output."""
        if self.ridge is None or kept.queries is None:
            return kept.keys, kept.values
        drafted = [draft.queries[kept.layers] for draft in prompt.drafts if draft.queries is not None]
        queries, values = torch.cat([kept.queries, *drafted], dim=1), kept.values.float()
        # The last position that each query sees.
        reach = torch.arange(queries.shape[1], device=queries.device) + prompt.length - kept.queries.shape[1]
        wanted = torch.stack([self._output(kept, prompt, queries, reach, i) for i in range(len(queries))])
        unseen = kept.positions[:, :, None, None] > reach[:, None]
        weights = kept.logits(queries).masked_fill_(unseen, -torch.inf).softmax(-1).nan_to_num_(0).flatten(2, 3)
        gram = weights @ weights.mT + self.ridge * torch.eye(weights.shape[2], device=weights.device)
        moves = weights.mT @ torch.linalg.solve_ex(gram, wanted - weights @ values).result
        most = torch.finfo(kept.values.dtype).max
        return kept.keys, (values + moves).clamp_(-most, most)

    def _output(self, kept: Held, prompt: Prompt, queries: Tensor, reach: Tensor, index: int) -> Tensor:
        """[KV heads, group * queries, head_dim] over the whole prompt, for one of the kept layers."""
        layer, own = kept.layers.start + index, slice(index, index + 1)
        one = dataclasses.replace(kept, scales=kept.scales[own])
        logits = one.logits(queries[own], prompt.keys(layer).transpose(0, 1)[None])[0]
        unseen = torch.arange(prompt.length, device=reach.device) > reach[:, None]
        return logits.masked_fill_(unseen, -torch.inf).softmax(-1).flatten(1, 2) @ prompt.values(
            layer
        ).float().transpose(0, 1)
