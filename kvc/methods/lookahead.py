"""KVC-lookahead, which scores with a draft of the answer."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from kvc.errors import KVCError, require_int
from kvc.kernels.statistics import AttentionSum
from kvc.methods.kvcompress import KVCompress
from kvc.methods.prompt import Prompt

# (reach, weight): an answer that copies goes on from where attention rests, so a score spills forwards.
_SPILLS = ((0, 1.0), (1, 0.5), (3, 0.25), (8, 0.12), (16, 0.06))
_LOCAL_QUERIES = 10  # as in KVC-full, a key's nearest queries say little about its future
_LEAST_QUERIES = 200  # keeps the mean of a late key, which few queries saw, from being noise


@dataclass(frozen=True, kw_only=True)
class KVCLookahead(KVCompress):
    """`kvc-lookahead` is KV-Compress with the queries of a short draft standing in for the answer's.

    It scores the prompt with `D = 0` below, evicts to the budget, and drafts on that cache, never on the full one. It
    then scores again with the draft's queries, evicts from the prefill again, and answers afresh. These terms are taken
    for each query head and key:

    - `W` is the sum of squared attention from the prompt's last `window` queries.
    - `D` is the same from the draft's queries, when they attend to all of the prompt's keys.
    - `H` is the same from all queries at least 10 after the key, divided by the number of positions after it, or by 200
      if that is more. It keeps what any query may need after the draft's end.
    - `spread(x)` sums maxima of `x` for the reaches 0, 1, 3, 8 and 16, with the weights 1, 0.5, 0.25, 0.12 and 0.06.
      Each runs from that far before the key to at most `pooling // 2` after it. It leans forwards because an answer
      that copies goes on from where attention rests.

    The score is `spread(W + D) + draft_weight * D + history_weight * H`, summed over a group's heads, times the entry's
    squared value norm relative to its layer's mean. If it compresses while decoding, later steps add plain squared
    attention.

    Drafting on an evicted cache is from Lookahead Q-Cache (Wang et al. 2025, arXiv 2505.20334), and the weighting by
    values is from VATP (Guo et al. 2024, arXiv 2406.12335). docs/reference/lookahead.md has the measurements.
    """

    window: int | None = 32
    draft_tokens: int = 16
    """The most tokens that are drafted. 0 leaves the draft out."""
    draft_weight: float = 4.0
    """The weight of the draft's attention where it fell, on top of its share in the spread scores."""
    history_weight: float = 32.0
    """The mean attention of all the prompt's queries counts as this many queries. 0 spares that statistic."""

    def __post_init__(self) -> None:
        require_int("draft_tokens", self.draft_tokens, 0)
        if self.draft_weight < 0 or self.history_weight < 0:
            raise KVCError("draft_weight and history_weight must not be negative.")
        super().__post_init__()

    def statistics(self) -> tuple[AttentionSum, ...]:
        if not self.history_weight:
            return super().statistics()
        return (*super().statistics(), AttentionSum(self.power, None, _LOCAL_QUERIES))

    def draft_lengths(self) -> tuple[int, ...]:
        return (self.draft_tokens,) if self.draft_tokens else ()

    def score(self, prompt: Prompt) -> Tensor:
        recent, *history = map(prompt.attention, self.statistics())
        drafted = [draft.attention(AttentionSum(self.power)) for draft in prompt.drafts]
        later_queries = torch.arange(prompt.length, 0, -1, device=prompt.device).clamp(min=_LEAST_QUERIES)
        layers = []
        for layer in range(prompt.shape.layers):
            draft = sum(sums[layer] for sums in drafted)
            attention = self._spread(recent[layer] + draft) + self.draft_weight * draft
            for sums in history:
                attention += self.history_weight * sums[layer] / later_queries
            norms = prompt.values(layer).float().square().sum(-1).T  # [KV heads, length]
            layers.append(prompt.sum_groups(attention) * norms / norms.mean().clamp(min=1e-30))
        return torch.stack(layers)

    def _spread(self, scores: Tensor) -> Tensor:
        """Pooling that fades with distance. It reaches back no further than KV-Compress's does."""
        total = torch.zeros_like(scores)
        for reach, weight in _SPILLS:
            back = min(reach, self.pooling // 2)
            total += weight * functional.max_pool1d(functional.pad(scores, (reach, back)), reach + back + 1, stride=1)
        return total
