"""The section on memory: a run whose pool takes what the plan leaves of the card, as any run's does."""

import gc
from collections.abc import Iterator

import torch

from kvc import Failure, KVCompress, Request
from kvc_baselines import SnapKV
from kvc_eval.checkup.findings import Finding, Subject, Verdict
from kvc_eval.checkup.models import Trial, open_model
from kvc_eval.running.peak_memory import reset_peak

_MIB = 1 << 20
_PROMPT_TOKENS = 8192
# What one part may draw on the plan's "runtime": cuBLAS's workspaces, attention's tiles and the norms' weights.
_LEEWAY = 256 * _MIB


def check_memory(subject: Subject) -> Iterator[Finding]:
    trial = Trial(subject)
    device = trial.device
    if device.type != "cuda":
        yield Finding("The plan is for a card. On a CPU the pool grows as it is needed.", Verdict.NOT_APPLICABLE)
        return
    requests = _requests(trial)
    yield Finding(
        f"{len(requests)} prompts of {len(requests[0].token_ids):,} tokens, each with {requests[0].max_new_tokens:,} "
        f"new ones under the full cache, KV-Compress and SnapKV. A part may pass its plan by {_LEEWAY // _MIB} MiB."
    )
    gc.collect()
    reset_peak(device)
    before, reserved_before = torch.cuda.memory_allocated(device), torch.cuda.memory_reserved(device)
    with trial.engine() as llm:
        loaded = torch.cuda.memory_allocated(device)
        plan = llm.memory_plan(requests)
        held, reserved = torch.cuda.memory_allocated(device), torch.cuda.max_memory_reserved(device)
        yield from trial.notices()
        yield _compared("weights", plan["weights"], loaded - before, _LEEWAY)
        yield _compared("pool and graphs", plan["pool and graphs"], held - loaded, _LEEWAY)

        torch.cuda.reset_peak_memory_stats(device)
        for result in llm.stream(requests):
            if isinstance(result, Failure):
                raise result.error
        yield _compared("activations", plan["activations"], torch.cuda.max_memory_allocated(device) - held, _LEEWAY)
        # Only this counts what the graphs use in a replay, and what the allocator cannot hand out.
        reserved = max(reserved, torch.cuda.max_memory_reserved(device)) - reserved_before
        yield _compared("all that torch reserved", sum(plan.values()), reserved, 0)
        free, total = torch.cuda.mem_get_info(device)
        outside = total - free - torch.cuda.memory_reserved(device)
        yield Finding(
            f"The last plan includes {plan['runtime'] // _MIB:,} MiB for the runtime. CUDA's context and any other "
            f"processes hold {outside // _MIB:,} MiB, and {free // _MIB:,} of the card's {total // _MIB:,} are free."
        )


def _requests(trial: Trial) -> list[Request]:
    subject = trial.subject
    checkpoint, longest = open_model(trial.model, subject.prompt_tokens, subject.new_tokens)
    length = subject.prompt_tokens or min(longest, _PROMPT_TOKENS)
    new_tokens = min(subject.new_tokens, checkpoint.shape.context - length)
    methods = [None, KVCompress(cache_size=128), SnapKV(cache_size=128)]
    return [Request(trial.prompt(length, seed), methods, new_tokens) for seed in range(2)]


def _compared(part: str, planned: int, measured: int, leeway: int) -> Finding:
    text = f"{part:<26}planned {planned / _MIB:>9,.1f} MiB, measured {measured / _MIB:>9,.1f} MiB"
    return Finding.judged(text, measured <= planned + leeway)
