"""The method `kvzip`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kvc import (
    BLOCK_SIZE,
    AttentionMax,
    ChatFrame,
    LayerView,
    Method,
    ModelShape,
    Prompt,
    Ranking,
    require_int,
)


@dataclass(frozen=True, kw_only=True)
class KVzip(Method):
    """`kvzip` keeps what the model attends to while it repeats the prompt (Kim et al. 2025, arXiv 2505.23416).

    The prompt is fed again in chunks, each after a request to repeat it. An entry's score is the most attention that it
    gets from any fed token and any query head of its group. All layers and heads compete, so heads end in partial
    blocks. It keeps the same entries as kvpress's `KVzipPress()`.

    The replay costs about as much as two more prefills, once for all budgets. It needs room for its positions, which
    GPT-2 has only for short prompts.
    """

    sinks: int = 4
    """The number of first positions that rank above every score."""
    chunk_size: int = 2048
    """The number of prompt tokens that are repeated at a time."""
    across_layers: bool = True
    """Whether the layers compete for the budget. Otherwise only each layer's heads do."""

    def __post_init__(self) -> None:
        require_int("sinks", self.sinks, 0)
        require_int("chunk_size", self.chunk_size, 1)
        super().__post_init__()

    def replay_length(self, prompt_length: int, chat: ChatFrame) -> int:
        return max((len(fed) for _, fed in chat.repeats([0] * prompt_length, self.chunk_size)), default=0)

    def score(self, prompt: Prompt) -> Tensor:
        scores = torch.zeros(prompt.shape.layers, prompt.shape.kv_heads, prompt.length, device=prompt.device)
        for chunk, fed in prompt.chat.repeats(prompt.token_ids, self.chunk_size):

            def observe(layer: LayerView, chunk: slice = chunk) -> None:
                """A softmax of its own, over the sinks, the chunk and the fed tokens."""
                sinks = min(self.sinks, chunk.start)
                keys = torch.cat([layer.keys[:sinks], layer.keys[chunk], layer.keys[prompt.length :]])
                largest = self._importance(layer, keys, chunk, slice(sinks, sinks + chunk.stop - chunk.start))
                scores[layer.place, :, chunk] = largest.unflatten(0, (prompt.shape.kv_heads, -1)).amax(1)

            prompt.replay(fed, observe)
        scores[..., : self.sinks] = torch.inf
        return scores

    def _importance(self, layer: LayerView, keys: Tensor, chunk: slice, columns: slice) -> Tensor:
        """[query heads, chunk]. The chunk lies at `chunk` in the prompt, and at `columns` among `keys`."""
        return layer.attention(AttentionMax(), keys)[:, columns]

    def allocate(self, ranking: Ranking, cache_size: int) -> Tensor:
        heads = ranking.heads * (ranking.layers if self.across_layers else 1)
        entries = heads * ranking.length
        total = cache_size * heads if self.exact_share is None else entries - int(entries * self.exact_share)
        return ranking.compete(total, across_layers=self.across_layers)

    def mean_entries(self, shape: ModelShape, cache_size: int) -> int:
        return cache_size + BLOCK_SIZE + 1  # each head ends in a partial block
