"""KVC-replay: a cache that is chosen, quantised and refitted by one replay of the prompt."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from kvc.codecs.base import Codec
from kvc.codecs.tiered import Tiered, TierTuning
from kvc.errors import KVCError, require_int
from kvc.kernels.tiered import STEPS
from kvc.methods.base import Method
from kvc.methods.held import Held
from kvc.methods.prompt import ChatFrame, Prompt
from kvc.methods.ranking import Ranking
from kvc.methods.replay_attention import refitted
from kvc.methods.replay_record import ReplayRecord
from kvc.shape import BLOCK_SIZE, ModelShape


@dataclass(frozen=True, kw_only=True)
class KVCReplay(Method):
    """`kvc-replay` compresses a context before any question is known, by one replay that serves every budget.

    1. The context is fed again in chunks, each after KVzip's request and a cue of 8 tokens. Every chunk begins at the
       context's end and sees no other chunk, so several go through the model together.
    2. An entry's score is the sum of `(a * |W v| / |h|) ** 2` over the fed tokens and the group's heads. Here `a` is
       the attention weight, `W v` is the value after the output projection, and `h` is the fed token's residual stream.
       All layers and heads compete.
    3. The kept entries are stored by the codec `tiered`, with the keys balanced against the replay's queries. A layer
       whose logits suffer from the rounding gets more bits for its keys, up to 8, within the same budget.
    4. With the keys rounded, a ridge regression moves the kept values until the replay's queries get the outputs that
       the full cache gave them. It solves for up to 512 entries of a head at a time.

    The queries that are sampled for the refit lie beside the pool, and the memory plan counts them. Only the latest
    prompt keeps its sample, so an earlier context is replayed again if it is compressed again or rebuilt. In a model
    whose layers all slide, the replay sees the whole context, even where it runs past the window.

    The replay is from KVzip (Kim et al. 2025, arXiv 2505.23416), and the weighting by the residual stream from KVzip+
    (Jegou and Jeblick 2026, arXiv 2601.07891). The refit is from Attention Matching (Zweiger et al., arXiv 2602.16284).
    docs/reference/replay.md has the measurements.
    """

    codec: Codec | None = Tiered()  # noqa: RUF009 - it is frozen
    """It stores the kept entries. To use `key_bits` and `value_bits` instead, set it to `None`. Heads then end in
    partial blocks, beyond the budget.
    """
    sinks: int = 4
    """The number of first positions that rank above every score."""
    window: int = 4
    """The number of last positions that are always kept."""
    chunk_size: int = 128
    """The number of context tokens in each chunk of the replay."""
    ridge: float | None = 1.0
    """How firmly the refit holds the values where they are. `None` leaves the refit out."""
    fit_tokens: int = 1024
    """The most fed tokens whose queries are kept for the refit. They are sampled evenly. On two records, taking all of
    them gave 6% less KL, which is within noise.
    """
    logit_error: float | None = 1.0
    """A layer's keys get more bits while rounding moves the replay's logits by more than this, in root mean square.
    With `None`, no layer gets more. On tiny random models, this made up for a part of what a key bias costs in a
    channel that RoPE turns fast, and for next to none after the first layer. In a slow channel a bias costs little.
    """

    def __post_init__(self) -> None:
        for name, least in (("sinks", 0), ("window", 0), ("chunk_size", 1), ("fit_tokens", 1)):
            require_int(name, getattr(self, name), least)
        for name in ("ridge", "logit_error"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float) and 0 < value < math.inf):
                raise KVCError(f"{name} must be a number above 0, or null to leave that step out, not {value!r}.")
        if self.layout == "repeated":
            raise KVCError(f"{type(self).__name__} sums its scores over a group's heads. Set layout=grouped.")
        super().__post_init__()

    def protected(self) -> int:
        return self.window

    def least_cache_size(self) -> int:
        return max(self.sinks + self.window, 1)

    def replay_length(self, prompt_length: int, chat: ChatFrame) -> int:
        return max((len(fed) for _, fed in chat.repeats([0] * prompt_length, self.chunk_size)), default=0)

    def score(self, prompt: Prompt) -> Tensor:
        scores = self._record(prompt).scores.clone()
        scores[..., : self.sinks] = torch.inf
        return scores

    def allocate(self, ranking: Ranking, cache_size: int) -> Tensor:
        return ranking.compete(cache_size * ranking.layers * ranking.heads, across_layers=True)

    def mean_entries(self, shape: ModelShape, cache_size: int) -> int:
        return cache_size + BLOCK_SIZE + 1  # each head ends in a partial block

    def tune_tiers(self, prompt: Prompt) -> TierTuning:
        record, codec, widths = self._record(prompt), self.codec, {}
        assert isinstance(codec, Tiered)
        if not record.sampled:
            return TierTuning()
        for layer in range(prompt.shape.layers):
            if (bits := self._key_bits(codec, prompt, record, layer)) > codec.key_bits:
                fine = min(codec.fine_key_bits + bits - codec.key_bits, max(STEPS))
                widths[layer] = fine, codec.fine_value_bits, bits, codec.value_bits
        return TierTuning(record.query_rms, widths)

    @property
    def rewrites_whole_prompts(self) -> bool:
        """With every entry kept and no key rounded ahead, the refit has nothing to make up for."""
        return type(self).rewrite is not KVCReplay.rewrite

    def rewrite(self, kept: Held, prompt: Prompt) -> tuple[Tensor, Tensor]:
        """Moves the values until the replay's queries, on the keys as they are stored, get their full output."""
        if self.ridge is None or not (record := self._record(prompt)).sampled:
            return kept.keys, kept.values
        keys = kept.keys.float() if kept.rounded_keys is None else kept.rounded_keys
        values = kept.values.to(torch.float32, copy=True)
        for index, counts in enumerate((kept.positions >= 0).sum(-1).tolist()):
            for head, count in enumerate(counts):
                own, sample = (index, head, slice(-count, None)), record.sample(kept.layers.start + index, head)
                values[own] = refitted(*sample, keys[own], values[own], self.ridge)
        most = torch.finfo(kept.values.dtype).max
        return kept.keys, values.clamp_(-most, most)

    def _record(self, prompt: Prompt) -> ReplayRecord:
        def replay() -> ReplayRecord:
            chunks = [fed for _, fed in prompt.chat.repeats(prompt.token_ids, self.chunk_size)]
            return ReplayRecord(prompt, chunks, self.fit_tokens)

        return prompt.once((ReplayRecord, self.chunk_size, self.fit_tokens), replay)

    def _key_bits(self, codec: Tiered, prompt: Prompt, record: ReplayRecord, layer: int) -> int:
        """The fewest for a layer's coarse keys that keep within `logit_error`, or else the most that there are."""
        if self.logit_error is None:
            return codec.key_bits
        keys = prompt.keys(layer).transpose(0, 1).float()
        queries = torch.stack([record.sample(layer, head)[0].scaled for head in range(len(keys))])
        moments = queries.mT @ queries / queries.shape[1]  # the mean of (q . e)^2 is e moments e
        for bits in range(codec.key_bits, max(STEPS)):
            errors = codec.rounded_keys(keys, record.query_rms[layer], bits) - keys
            if (errors @ moments * errors).sum(-1).mean() <= self.logit_error**2:
                return bits
        return max(STEPS)
