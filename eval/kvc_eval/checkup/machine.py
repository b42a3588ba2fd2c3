"""The sections on the card and on the kernels."""

from collections.abc import Iterator
from typing import Any

import psutil
import torch

from kvc import GIB, ModelShape, choose_kernels, compare_kernels, gpu_obstacle, start_up_choices
from kvc_eval.checkup.findings import Finding, Subject, Verdict
from kvc_eval.checkup.models import Trial
from kvc_eval.running.target import cpu_name

ATTENTION_SHAPES = ((3, 64), (4, 128))  # group size and head size
_LENGTHS = (1, 16, 77, 700)


def described(device: torch.device) -> str:
    host = f"Host: {cpu_name()}, {psutil.virtual_memory().total / GIB:.1f} GiB"
    if device.type != "cuda":
        return f"{host}\nDevice: {device}; torch sees {torch.cuda.device_count()} GPUs"
    card = torch.cuda.get_device_properties(device)
    return (
        f"{host}\nDevice: {device}, {card.name}, sm_{card.major}{card.minor}, "
        f"{card.total_memory / GIB:.1f} GiB, CUDA {torch.version.cuda}"
    )


def comparisons(
    kernels: Any, device: torch.device, dtype: torch.dtype, group: int, head_dim: int, shape: ModelShape | None = None
) -> Iterator[Any]:
    """Of each kernel with the oracle. Triton launches on the current device, so that must be ours."""
    with torch.cuda.device(device if device.type == "cuda" else -1):
        yield from compare_kernels(kernels, device, dtype, group, head_dim, _LENGTHS, shape)


def check_card(subject: Subject) -> Iterator[Finding]:
    trial = Trial(subject)
    yield Finding(described(trial.device))
    if subject.device != "cpu" and (obstacle := gpu_obstacle(subject.device, launch=trial.device.type == "cuda")):
        yield Finding(obstacle, Verdict.FAILED)
    elif trial.device.type == "cuda":
        yield Finding("torch runs a kernel on the card.", Verdict.PASSED)
    else:
        yield Finding("No card is in use, so nothing in this report has run on one.", Verdict.NOT_APPLICABLE)
    choices = start_up_choices(trial.checkpoint, trial.dtype, trial.device, subject.backend)
    yield Finding(f"A run would take: {'; '.join(f'{topic}: {choice}' for topic, choice in choices.items())}.")


def check_kernels(subject: Subject) -> Iterator[Finding]:
    trial = Trial(subject)
    for group, head_dim in ATTENTION_SHAPES:
        yield from _kernels_for(trial, group, head_dim)
    if subject.model:
        shape = trial.checkpoint.shape
        yield Finding("With the model's own sizes:")
        yield from _kernels_for(trial, shape.group_size, shape.head_dim, shape)


def _kernels_for(trial: Trial, group: int, head_dim: int, shape: ModelShape | None = None) -> Iterator[Finding]:
    device, dtype = trial.device, trial.dtype
    kernels, reason = choose_kernels(trial.subject.backend, device, dtype, head_dim)
    yield Finding(f"Groups of {group} heads of {head_dim}, in {trial.dtype_name}. Back end: {kernels.name} ({reason}).")
    if kernels.name != "triton":
        yield Finding("The Triton kernels are not used here, and were not checked.", Verdict.NOT_APPLICABLE)
    if (kernels.name, device.type, dtype) == ("torch", "cpu", torch.float32):
        yield Finding("This back end is the oracle itself.", Verdict.NOT_APPLICABLE)
        return
    for found in comparisons(kernels, device, dtype, group, head_dim, shape):
        yield Finding.judged(f"{found.kernel:<40}error {found.error:.1e}, allowed {found.tolerance:.0e}", found.passed)
