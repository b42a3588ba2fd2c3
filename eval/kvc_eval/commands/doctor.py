"""`kvc doctor`."""

import platform

import psutil
import torch

from kvc import (
    GIB,
    Checkpoint,
    KVCError,
    choose_kernels,
    compare_kernels,
    first_line,
    gpu_obstacle,
    host_bytes_available,
    needed_bytes,
    require_int,
    resolve_device,
    resolve_dtype,
)
from kvc_eval.config import shipped, shipped_names
from kvc_eval.io.terminal import aligned
from kvc_eval.running.target import cpu_name, versions

_ATTENTION_SHAPES = ((3, 64), (4, 128))  # group size and head size


def doctor(
    model: str | None, prompt_tokens: int | None, memory_gib: float | None, device: str, dtype: str, backend: str
) -> None:
    chosen = resolve_device(device)
    precision = resolve_dtype(dtype, chosen)
    print(f"System: {platform.platform()}")
    print(f"Versions: {', '.join(f'{name} {version}' for name, version in versions().items())}")
    print(f"Host: {cpu_name()}, {psutil.virtual_memory().total / GIB:.1f} GiB")
    if chosen.type == "cuda":
        card = torch.cuda.get_device_properties(chosen)
        print(
            f"Device: {chosen}, {card.name}, sm_{card.major}{card.minor}, "
            f"{card.total_memory / GIB:.1f} GiB, CUDA {torch.version.cuda}"
        )
    else:
        print(f"Device: {chosen}; torch sees {torch.cuda.device_count()} GPUs")
    if obstacle := gpu_obstacle():
        print(f"A run would stop here. {obstacle}")
    passed = _check_kernels(chosen, precision, backend)
    if model:
        _print_fit(
            model, prompt_tokens, memory_gib, chosen, precision if dtype != "auto" or not memory_gib else torch.bfloat16
        )
    if not passed:
        raise KVCError("A kernel differs from the oracle. Run with engine.backend=torch, and report this output.")


def _check_kernels(device: torch.device, dtype: torch.dtype, backend: str) -> bool:
    kernels, reason = choose_kernels(backend, device, dtype, 128)
    print(f"Back end: {kernels.name}, in {dtype}: {reason}\n")
    rows: list[list[str]] = []
    for group, head_dim in _ATTENTION_SHAPES:
        heads = f"{group} x {head_dim}"
        try:
            with torch.cuda.device(device if device.type == "cuda" else -1):
                for found in compare_kernels(kernels, device, dtype, group, head_dim, (1, 16, 77, 700)):
                    rows.append(
                        [
                            found.kernel,
                            heads,
                            f"{found.error:.1e}",
                            f"{found.tolerance:.0e}",
                            "ok" if found.passed else "WRONG",
                        ]
                    )
        except Exception as error:  # whatever it is belongs in the report
            rows.append([f"{type(error).__name__}: {first_line(error)}", heads, "", "", "FAILED"])
    print(aligned(["Kernel", "Heads", "Error", "Allowed", "Result"], rows))
    return all(row[-1] == "ok" for row in rows)


def _print_fit(
    model: str, prompt_tokens: int | None, memory_gib: float | None, device: torch.device, dtype: torch.dtype
) -> None:
    config = shipped("model", model) if model in shipped_names("model") else {}
    checkpoint = Checkpoint(config.get("hub_id", model))
    context = checkpoint.shape.context
    length = prompt_tokens or config.get("paper", {}).get("max_prompt_tokens") or context - min(512, context // 2)
    require_int("--prompt-tokens", length, 1)
    if length >= context:
        raise KVCError(
            f"{model} has {context:,} positions, so a prompt of {length:,} does not fit. Lower --prompt-tokens."
        )
    parts = needed_bytes(checkpoint.config, checkpoint.shape, dtype.itemsize, min(length + 512, context), scoring=True)
    scoring = parts.pop("scoring and replay")
    if memory_gib:
        have = memory_gib * GIB
    else:
        have = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else host_bytes_available()
    total = sum(parts.values())
    print(f"\n{model} in {dtype}, with a prompt of {length:,} tokens and up to 512 new ones:")
    rows = [*parts.items(), ("in all", total), ("scoring and replay", scoring), ("with those", total + scoring)]
    print(aligned(["", "GiB"], [[name, f"{size / GIB:.1f}"] for name, size in rows]))
    verdict = "It fits" if total <= have else "It does not fit"
    print(f"{verdict}: that is {total / have:.0%} of the {have / GIB:.1f} GiB at hand.")
    if total <= have < total + scoring:
        print("Methods that score each layer, replay or store narrow entries, such as kvzip, may not fit beside that.")
    if total > have:
        print("Lower max_prompt_tokens, or use a smaller model or a larger card.")
    elif total > 0.92 * have and (memory_gib or device.type == "cuda"):
        print("Raise engine.memory_utilization to that share or above.")
