"""`kvc doctor`."""

import platform

import torch

from kvc import (
    GIB,
    Checkpoint,
    KVCError,
    Room,
    choose_kernels,
    device_room,
    first_line,
    gpu_obstacle,
    largest_that_fits,
    needed_bytes,
    resolve_device,
    resolve_dtype,
    start_up_choices,
)
from kvc_eval.checkup.machine import ATTENTION_SHAPES, comparisons, described
from kvc_eval.checkup.models import open_model
from kvc_eval.config import EngineConfig
from kvc_eval.io.terminal import aligned
from kvc_eval.running.target import versions


def doctor(
    model: str | None,
    prompt_tokens: int | None,
    memory_gib: float | None,
    device: str,
    dtype: str,
    backend: str,
    new_tokens: int = 512,
) -> None:
    chosen = resolve_device(device)
    precision = resolve_dtype(dtype, chosen)
    print(f"System: {platform.platform()}")
    print(f"Versions: {', '.join(f'{name} {version}' for name, version in versions().items())}")
    print(described(chosen))
    if obstacle := gpu_obstacle(device, launch=chosen.type == "cuda"):
        print(f"A run would stop here. {obstacle}")
    passed = _check_kernels(chosen, precision, backend)
    if model:
        checkpoint, length = open_model(model, prompt_tokens, new_tokens)
        if memory_gib:  # another machine's card
            room, precision = Room(max(int(memory_gib * GIB), 1)), torch.bfloat16 if dtype == "auto" else precision
        else:
            room, choices = device_room(chosen), start_up_choices(checkpoint, precision, chosen, backend)
            print(f"\nA run would take: {'; '.join(f'{subject}: {choice}' for subject, choice in choices.items())}.")
        print(f"\n{model} in {precision}, with a prompt of {length:,} tokens and up to {new_tokens:,} new ones:")
        _print_fit(checkpoint, length, new_tokens, precision, room, is_card=bool(memory_gib) or chosen.type == "cuda")
    if not passed:
        raise KVCError(
            "A kernel differs from the oracle. Run with engine.backend=torch, and send us `kvc doctor --report`."
        )


def _check_kernels(device: torch.device, dtype: torch.dtype, backend: str) -> bool:
    kernels, reason = choose_kernels(backend, device, dtype, 128)
    print(f"Back end: {kernels.name}, in {dtype}: {reason}\n")
    rows: list[list[str]] = []
    for group, head_dim in ATTENTION_SHAPES:
        heads = f"{group} x {head_dim}"
        try:
            for found in comparisons(kernels, device, dtype, group, head_dim):
                verdict = "ok" if found.passed else "WRONG"
                rows.append([found.kernel, heads, f"{found.error:.1e}", f"{found.tolerance:.0e}", verdict])
        except Exception as error:  # whatever it is belongs in the report
            rows.append([f"{type(error).__name__}: {first_line(error)}", heads, "", "", "FAILED"])
    print(aligned(["Kernel", "Heads", "Error", "Allowed", "Result"], rows))
    return all(row[-1] == "ok" for row in rows)


def _print_fit(
    checkpoint: Checkpoint, prompt_tokens: int, new_tokens: int, dtype: torch.dtype, room: Room, is_card: bool
) -> None:
    def parts_for(tokens: int, scoring: bool = False) -> dict[str, int]:
        shape = checkpoint.shape
        return needed_bytes(checkpoint.config, shape, dtype.itemsize, min(tokens, shape.context), scoring)

    parts, have = parts_for(prompt_tokens + new_tokens), max(room.share(1), 1)
    total = sum(parts.values())
    scoring = sum(parts_for(prompt_tokens + new_tokens, scoring=True).values()) - total
    rows = [*parts.items(), ("in all", total), ("scoring and replay", scoring), ("with those", total + scoring)]
    print(aligned(["", "GiB"], [[name, f"{size / GIB:.1f}"] for name, size in rows]))
    verdict = "It fits" if total <= have else "It does not fit"
    print(f"{verdict}: that is {total / have:.0%} of the {have / GIB:.1f} GiB at hand.")
    usual = room.share(EngineConfig.memory_utilization) if is_card else have
    if total <= have < total + scoring:
        print("Methods that score each layer, replay or quantise entries, such as kvzip, may not fit beside that.")
    if usual < total <= have:
        print(f"Set `engine.memory_utilization={min(room.utilization_for(total), 1)}`.")
    if total > have:
        most = largest_that_fits(512, prompt_tokens + new_tokens, lambda n: sum(parts_for(n).values()) <= usual, 256)
        print(_advice(most, prompt_tokens, new_tokens))


def _advice(most: int | None, prompt_tokens: int, new_tokens: int) -> str:
    """`most` is the longest prompt and answer together that fit."""
    if most is None:
        return "No shorter prompt helps. Set model.path to a smaller model, or use a device with more memory."
    if 2 * new_tokens <= most:
        return f"It fits with `max_prompt_tokens={most - new_tokens}`."
    if 2 * prompt_tokens <= most:
        return f"It fits with `max_new_tokens={most - prompt_tokens}`."
    return f"It fits with `max_prompt_tokens={most // 2} max_new_tokens={most // 2}`."
