"""From logits to tokens."""

import hashlib
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from kvc.errors import KVCError
from kvc.kernels.transfer import upload
from kvc.request import Sampling, TokenScore
from kvc.shape import ENTRIES_AT_ONCE, runs

# SplitMix64's increment and multipliers (Steele et al. 2014), as signed numbers.
_GAMMA, _FIRST, _SECOND = (n - (1 << 64) for n in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
_GREEDY = Sampling()


@dataclass(frozen=True)
class Draw:
    """How one token is chosen."""

    banned: Collection[int] = ()
    sampling: Sampling = _GREEDY
    key: int = 0  # its random numbers follow from this alone


@dataclass(frozen=True)
class Rules:
    """How an answer's tokens are chosen, and when it ends. `Request` explains the fields."""

    max_new_tokens: int
    stop_token_ids: Collection[int] = ()
    stop_at_first_token: bool = True
    ignore_first_stop: bool = False
    stop_when: Callable[[Sequence[int]], bool] | None = None
    sampling: Sampling = _GREEDY
    name: str = ""
    sample: int = 0

    def draw(self, step: int) -> Draw:
        banned = () if step or self.stop_at_first_token else self.stop_token_ids
        if not self.sampling.temperature:
            return Draw(banned)
        return Draw(banned, self.sampling, draw_key(self.sampling.seed, self.name, self.sample, step))


def draw_key(seed: int, name: str, sample: int, step: int) -> int:
    return int.from_bytes(
        hashlib.blake2b(repr((seed, name, sample, step)).encode(), digest_size=8).digest(), signed=True
    )


def choose_tokens(logits: Tensor, draws: Sequence[Draw]) -> list[int]:
    """A token for each row, or -1 where the logits are not finite. It waits for the device once."""
    if banned := [row * logits.shape[1] + token for row, draw in enumerate(draws) for token in draw.banned]:
        logits = logits.flatten().index_fill(0, upload(banned, logits.device), -torch.inf).view_as(logits)
    best, tokens = logits.max(-1)
    for sampling in dict.fromkeys(draw.sampling for draw in draws if draw.sampling.temperature):
        pairs = upload([(row, draw.key) for row, draw in enumerate(draws) if draw.sampling == sampling], logits.device)
        for run in runs(len(pairs), logits.shape[1], ENTRIES_AT_ONCE):
            rows, keys = pairs[run].T
            tokens[rows] = _sample(logits[rows].float(), sampling, keys)
    return torch.where(best.isfinite(), tokens, -1).tolist()


def score_tokens(logits: Tensor, token_ids: Sequence[int], tops: Sequence[int]) -> list[TokenScore]:
    """A token for each row, with so many of the row's likeliest. It waits for the device once."""
    log_probs, most = logits.float().log_softmax(-1), min(max(tops), logits.shape[1])
    columns = log_probs.gather(1, upload(token_ids, logits.device)[:, None])
    if most:  # float32 holds every id below 16 million exactly
        values, ids = log_probs.topk(most)
        columns = torch.cat([columns, ids.float(), values], dim=1)
    scores = []
    for token, top, (own, *best) in zip(token_ids, tops, columns.tolist(), strict=True):
        pairs = zip(map(int, best[:most]), best[most:], strict=True)
        scores.append(TokenScore(token, own, tuple(pairs)[:top]))
    return scores


def _sample(logits: Tensor, sampling: Sampling, keys: Tensor) -> Tensor:
    """A race: each token waits an exponential time of its own, divided by its probability, and the first wins.

    A token's time depends on the key and on its id, not on its rank. Two cells therefore choose the same token
    whenever their distributions are close, which keeps them paired.
    """
    tokens = torch.arange(logits.shape[1], device=logits.device).expand_as(logits)
    if sampling.top_k:
        logits, tokens = logits.topk(min(sampling.top_k, logits.shape[1]))
    elif sampling.top_p < 1:
        logits, tokens = logits.sort(descending=True, stable=True)
    probabilities = ((logits - logits.amax(-1, keepdim=True)) / max(sampling.temperature, 1e-30)).softmax(-1)
    if sampling.top_p < 1:
        probabilities = probabilities.masked_fill(probabilities.cumsum(-1) - probabilities >= sampling.top_p, 0)
    waits = -torch.log1p(-_uniform(keys[:, None], tokens))
    return tokens.gather(1, (probabilities / waits).argmax(-1, keepdim=True))[:, 0]


def _uniform(keys: Tensor, tokens: Tensor) -> Tensor:
    """Strictly between 0 and 1, and the same on every device. The integers wrap around."""

    def shifted(bits: Tensor, places: int) -> Tensor:
        return (bits >> places) & ((1 << (64 - places)) - 1)

    bits = keys + (tokens + 1) * _GAMMA
    bits = (bits ^ shifted(bits, 30)) * _FIRST
    bits = (bits ^ shifted(bits, 27)) * _SECOND
    return ((shifted(bits ^ shifted(bits, 31), 11) + 1).float() * 2.0**-53).clamp(max=1 - 2.0**-24)


def not_finite() -> KVCError:
    return KVCError("The model's logits are not finite. Try the precision bfloat16 or float32.")
