"""The hooks that a method may override, with what each does by default."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from kvc.codecs.tiered import TierTuning
from kvc.kernels.statistics import AttentionSum
from kvc.methods.calibration import Calibration
from kvc.methods.held import Held
from kvc.methods.layer import LayerView
from kvc.methods.prompt import ChatFrame, Prompt
from kvc.methods.ranking import Ranking
from kvc.methods.reading import ReadView, Summary
from kvc.shape import ModelShape

if TYPE_CHECKING:
    from kvc.methods.base import Triggers


@dataclass(frozen=True, kw_only=True)
class Hooks:
    """The half of `Method` that needs none of its fields."""

    def statistics(self) -> tuple[AttentionSum, ...]:
        """Returns the attention statistics that `score` will read with `Prompt.attention`. The prefill computes each
        once for all the cells that ask for it. By default there are none.
        """
        return ()

    def score(self, prompt: Prompt) -> Tensor:
        """Returns `[layers, cache heads, length]`: a score for each entry of the prompt. An entry with a higher score
        is kept sooner.

        The scores must not depend on the budget, since cells that differ only in their budget share them. By default
        they are what `score_layer` returned.
        """
        return prompt.layer_scores

    def score_layer(self, layer: LayerView) -> Any:
        """Returns `[cache heads, length]`: the scores of one layer. Define it in place of `score` if you need queries,
        hidden states or weights.

        It is called at each layer during the prefill. Cells that differ only in their budget share the call, so the
        result must not depend on the budget. It may instead return a tuple or a dict of tensors, which `score` or
        `score_for_budget` then finds in `prompt.layer_scores`, each with a first axis of layers.
        """
        raise NotImplementedError

    def score_for_budget(self, prompt: Prompt, cache_size: int) -> Tensor:
        """Returns `[layers, cache heads, length]`, as `score` does, for scores that depend on the budget. It is called
        for each cell. `kvc_baselines.CriticalKV` works this way.
        """
        is_final = self._nearest("score", "score_layer") == "score_layer" and isinstance(prompt.layer_scores, Tensor)
        return prompt.layer_scores if is_final else self.score(prompt)

    def protected(self) -> int:
        """Returns how many of the latest positions rank above every score, so that they are always kept. By default
        none do.
        """
        return 0

    def allocate(self, ranking: Ranking, cache_size: int) -> Tensor:
        """Returns `[layers, cache heads]`: how many of its best entries each head keeps, the protected ones included.

        By default every head keeps `cache_size`. To share the budget unevenly, use `Ranking.compete`,
        `Ranking.evict_blocks`, `Ranking.layer_shares` or `Ranking.round_to_blocks`.
        """
        return torch.full((ranking.layers, ranking.heads), cache_size, device=ranking.device)

    def least_cache_size(self) -> int:
        """Returns the least budget that the method accepts. By default that is its protected positions, and at
        least 1.
        """
        return max(self.protected(), 1)

    def fits(self, length: int, cache_size: int) -> bool:
        """Says whether a prompt of `length` tokens is kept whole, without being scored. By default it is if it fits the
        budget.
        """
        return length <= cache_size

    def mean_entries(self, shape: ModelShape, cache_size: int) -> int:
        """Returns a bound on the entries that a head holds on average, partly filled blocks included. The pool is
        checked against it before any work. Override it if `allocate` can keep more than the budget.
        """
        return cache_size

    def triggers(self) -> Triggers | None:
        """Returns when the cache is cut back to its budget while it decodes, as in `kvc.Triggers(every=128)`. Each cut
        calls `rescore`. The default, None, compresses once, after the prefill.
        """
        return None

    def draft_lengths(self) -> tuple[int, ...]:
        """Returns the lengths of the drafts to decode, one after another, on the compressed cache. After each, `score`
        runs again and finds the drafts so far in `prompt.drafts`. By default there are none.
        """
        return ()

    def replay_length(self, prompt_length: int, chat: ChatFrame) -> int:
        """Returns the most tokens that one call of `prompt.replay` will feed. A method that replays must define it, so
        that memory can be planned.

        A replay past a model's learned positions is refused before any work. Past a RoPE model's context it runs, and
        the run says so.
        """
        return 0

    def latest_queries(self) -> int:
        """Returns how many of the latest queries `prompt.queries` and `held.queries` must hold. By default they hold
        none.
        """
        return 0

    def calibration_pass(self) -> Calibration | None:
        """Returns a text to learn from, as `kvc.Calibration(text)`. `calibrate` is then shown each layer while that
        text passes through the model.

        This happens once for each loaded model, and takes no room in the pool. `kvc_baselines.TriAttention` works this
        way.
        """
        return None

    def calibrate(self, layer: LayerView) -> Any:
        """Returns what the method learns from one layer of its calibration text: a tensor, or a tuple or a dict of
        tensors. The other hooks find them in `prompt.calibration`, each with a first axis of layers.
        """
        raise NotImplementedError

    def carry_over(self, prompt: Prompt) -> Any:
        """Returns what `rescore` needs from the prefill, and finds in `held.carried`: a tensor, or a tuple or a dict of
        tensors, each with a first axis of layers.
        """
        return None

    def join_layers(self, scores: Tensor) -> Tensor:
        """Returns `[layers, cache heads, entries]`: the scores to rank at a cut. It is given the scores of all layers,
        in that shape, whereas one call of `rescore` sees only `held.layers`.
        """
        return scores

    def rescore(self, held: Held) -> Tensor:
        """Returns `[layers, cache heads, entries]`: new scores for the entries of `held`, when one of `triggers` fires.
        `allocate` then cuts the cache back to its budget.

        By default an entry keeps its last score, and one that has none ranks first. A dropped context is rebuilt by
        calling it again, so it must not depend on chance. `kvc_baselines.TOVA` is the shortest example.

        The method still needs `score` or `score_layer`, for the prompt. `held.scores` is NaN for entries that came
        since the last cut, and `held.logits` needs `latest_queries`.

        >>> @dataclass(frozen=True, kw_only=True)
        ... class LastQueries(kvc_baselines.KeyDiff):  # which scores the prompt
        ...     def triggers(self):
        ...         return kvc.Triggers(every=4)
        ...
        ...     def latest_queries(self):
        ...         return 2
        ...
        ...     def rescore(self, held):
        ...         return held.logits().softmax(-1).sum((2, 3))  # over the group and the queries
        >>> request = kvc.Request(list(range(100)), [LastQueries(cache_size=28)], max_new_tokens=20)
        >>> [out] = llm.stream([request])
        >>> out.peak_kv_bytes == out.kv_bytes  # it never outgrows the two blocks that a head begins with
        True
        """
        return held.scores.nan_to_num(torch.inf, torch.inf, -torch.inf)

    def rewrite(self, kept: Held, prompt: Prompt) -> tuple[Tensor, Tensor]:
        """Returns keys and values to store in place of the kept ones, each `[layers, cache heads, entries, head_dim]`
        like `kept.keys`. Methods that merge or fit entries define it; a quantiser is a `kvc.Codec` instead.

        It is called for some layers at a time, and of `prompt`'s cache it may read only `kept.layers`. It is called
        also where the budget evicts nothing, and again when a dropped context is rebuilt, so it must not depend on
        chance.
        """
        return kept.keys, kept.values

    def tune_tiers(self, prompt: Prompt) -> TierTuning:
        """Returns a `kvc.TierTuning`, with the size of the queries to come or with other widths for some layers. It is
        called only under the codec `kvc.Tiered`, for each cell and after its scores.
        """
        return TierTuning()

    def read(self, view: ReadView) -> Tensor:
        """Returns `[cache heads, blocks]`: a score for each block before a token's own. A block with a higher score is
        read sooner, and of equal scores the later wins.

        It is called for each token that is fed after the prefill, at each layer that holds more than `read_budget`. The
        token reads its own block, and as many of the best earlier ones as fit that budget. The attention kernels never
        touch the others.

        A method that defines `read` and no scores keeps every entry. One with both first evicts to its budget, and
        `read_budget` then says how many of the survivors to read. Its blocks hold the survivors in the order of their
        positions, and its drafts read them all. A codec other than `kvc.Tiered` works with `read`. `key_bits`,
        `value_bits` and eviction while decoding are refused.
        """
        raise NotImplementedError

    def summaries(self) -> dict[str, Summary]:
        """Returns the summaries that `read` can ask its view for, by name. Each is a `kvc.Summary`, and is computed
        once for a block, when that is full.

        Summaries lie in the pool, in its precision, and count in the bytes held and read. One or two of them take a
        sixteenth of a layer's room, and three or four take an eighth.
        """
        return {}

    def read_budget(self, layer: int, cache_size: int) -> int | None:
        """Returns the entries that a head of this layer reads at a step, or None for all. The number is rounded up to
        whole blocks, and is the budget by default.
        """
        return cache_size

    def _nearest(self, *hooks: str) -> str:
        return next(hook for kind in type(self).__mro__ for hook in hooks if hook in vars(kind))
