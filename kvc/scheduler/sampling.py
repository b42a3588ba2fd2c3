"""From logits to tokens, and to the distance between two distributions."""

from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from kvc.errors import KVCError
from kvc.kernels.transfer import upload


def greedy(logits: Tensor, banned: Mapping[int, Collection[int]]) -> list[int]:
    """Each row's likeliest token that is not banned for it, or -1 where the logits are not finite."""
    pairs = [(row, token) for row, tokens in banned.items() for token in tokens]
    if pairs:
        flat = upload([row * logits.shape[1] + token for row, token in pairs], logits.device)
        logits = logits.flatten().index_fill(0, flat, -torch.inf).view_as(logits)
    best, tokens = logits.max(-1)
    return torch.where(best.isfinite(), tokens, -1).tolist()


def divergence(reference: Tensor, logits: Tensor) -> list[tuple[float, float]]:
    """For each row: KL from the reference's distribution to the other, and 1 if their likeliest tokens agree."""
    log_p, log_q = reference.float().log_softmax(-1), logits.float().log_softmax(-1)
    kl = (log_p.exp() * (log_p - log_q)).sum(-1).clamp(min=0)
    return torch.stack([kl, (log_p.argmax(-1) == log_q.argmax(-1)).float()], dim=1).tolist()


def not_finite() -> KVCError:
    return KVCError("The model's logits are not finite. Try the precision bfloat16 or float32.")
