"""Tells rounding from a fault.

In 16 bits two right programs give different tokens wherever the two likeliest nearly tie. So answers are compared by
their log-probabilities, and may stray a few times as far as transformers' own do between 16 bits and float32.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from transformers import AutoModelForCausalLM

from kvc import TokenScore
from kvc_eval.checkup.findings import Finding
from kvc_eval.checkup.models import Trial

Answer = Sequence[TokenScore]

_LEAST_ALLOWED = 2e-3  # nats; float32 sums in another order stay well below it
_TIMES_THE_DRIFT = 4
_TIMES_THE_EPSILON = 64  # where no drift can be measured


@dataclass(frozen=True)
class Yardstick:
    log_probs: Sequence[Tensor]  # for each answer, transformers' in float32: [steps, vocabulary]
    allowed: float  # the most that a log-probability may differ, in nats
    explanation: str

    @classmethod
    def of(cls, trial: Trial, prompt: list[int], answers: Sequence[Answer], top: int) -> "Yardstick":
        """transformers is fed each answer, so that one differing token does not spoil the steps after it."""
        usual = max(_TIMES_THE_EPSILON * torch.finfo(trial.dtype).eps, _LEAST_ALLOWED)
        by_precision = f"Log-probabilities may differ by {usual:.2g} nats in {trial.dtype_name}."
        if is_quantised(trial):
            return cls([], usual, by_precision)
        rounded, exact = _transformers_log_probs(trial, prompt, answers)
        if trial.dtype == torch.float32:
            return cls(list(exact), usual, by_precision)
        drift = float((rounded - exact).gather(-1, exact.topk(top).indices).abs().max())
        if not math.isfinite(drift):
            return cls(list(exact), usual, f"transformers itself overflows. {by_precision}")
        allowed = max(_TIMES_THE_DRIFT * drift, _LEAST_ALLOWED)
        explanation = (
            f"{trial.dtype_name} moves transformers' own log-probabilities by {drift:.2g} nats, so ours may differ by "
            f"{allowed:.2g}."
        )
        return cls(list(exact), allowed, explanation)


def is_quantised(trial: Trial) -> bool:
    return bool(getattr(trial.checkpoint.config, "quantization_config", None))


def judged(name: str, answer: Answer, log_probs: Tensor, allowed: float) -> Finding:
    """Against the right `log_probs`, [steps, vocabulary]. NaN fails."""
    steps = list(zip(answer, log_probs, strict=True))
    errors = torch.tensor([value - float(row[token]) for score, row in steps for token, value in score.top]).abs()
    gaps = torch.tensor([float(row.max() - row[score.token_id]) for score, row in steps])
    error, gap, differing = float(errors.max()), float(gaps.max()), int(gaps.count_nonzero())
    passed = error <= allowed and gap <= 2 * allowed  # each of two tokens may have moved
    text = (
        f"{name}: {len(steps) - differing} of {len(steps)} tokens agree, and log-probabilities differ by {error:.2g}."
    )
    if differing:
        text += f" The other tokens trail the likeliest by up to {gap:.2g}."
    if not passed:
        text += " That is more than rounding explains."
    elif differing:
        text += " That is rounding, not a fault."
    return Finding.judged(text, passed)


class _InFloat32(nn.Module):
    def forward(self, weight: Tensor) -> Tensor:
        return weight.float()


def _transformers_log_probs(trial: Trial, prompt: list[int], answers: Sequence[Answer]) -> tuple[Tensor, Tensor]:
    """In the run's precision, and in float32: [answers, steps, vocabulary], on the host."""
    torch.backends.cuda.matmul.allow_tf32 = False  # NVIDIA's containers turn it on
    model: Any = AutoModelForCausalLM.from_pretrained(
        trial.checkpoint.download(), dtype=trial.dtype, device_map=trial.device, attn_implementation="eager"
    )
    fed = torch.tensor([prompt + [score.token_id for score in answer[:-1]] for answer in answers], device=model.device)

    @torch.no_grad()
    def log_probs(model: Any) -> Tensor:
        return model(fed, use_cache=False).logits[:, len(prompt) - 1 :].float().log_softmax(-1).cpu()

    rounded = log_probs(model)
    # Each weight is widened only while it is used, so a model that fills the card still fits.
    for module in list(model.modules()):
        for name, _ in list(module.named_parameters(recurse=False)):
            parametrize.register_parametrization(module, name, _InFloat32(), unsafe=True)
    return rounded, log_probs(model)
