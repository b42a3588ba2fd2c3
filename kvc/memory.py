"""The memory that a model needs, computed from its shape, and the pool that is left."""

import gc
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from kvc.errors import KVCError
from kvc.model.devices import host_bytes_available
from kvc.model.fp8 import is_fp8
from kvc.model.runner import CHUNK_TOKENS
from kvc.request import Request
from kvc.scheduler.decode import KNOWN_TOKENS_PER_STEP
from kvc.scheduler.rounds import ENTRIES_AT_ONCE
from kvc.shape import BLOCK_SIZE, ModelShape

GIB = 1 << 30
_MODEST_CPU_POOL = GIB
_EVICTION_BYTES_PER_ENTRY = 100  # a dozen int64 tensors, the sorts' own among them


@dataclass(frozen=True)
class Workload:
    """What sets the activations' peak."""

    prompt_tokens: int
    statistics: int = 0
    layouts: Collection[str] = ()
    sequences: int = 256
    continual: bool = False

    @classmethod
    def of(cls, requests: Sequence[Request], sequences: int) -> "Workload":
        methods = list({id(m): m for request in requests for m in request.methods if m}.values())
        statistics = len({statistic for method in methods for statistic in method.statistics()})
        return cls(
            max((len(request.token_ids) + request.tokens_fed_after_prefill for request in requests), default=0),
            statistics + max((len(method.draft_lengths()) for method in methods), default=0),
            {method.layout for method in methods},
            sequences,
            any(method.triggers() for method in methods),
        )


def pool_block_bytes(shape: ModelShape, itemsize: int) -> int:
    """Keys and values, scores and positions, and a cell each in the free list and in two copies of a table."""
    return shape.block_bytes(itemsize) + BLOCK_SIZE * 8 + 12


def weight_bytes(config: Any, shape: ModelShape, itemsize: int) -> int:
    """On the device, without norms and biases."""
    attention = 2 * (shape.query_heads + shape.kv_heads) * shape.head_dim
    mlp = (2 if config.model_type == "gpt2" else 3) * shape.mlp_size
    linear, table = shape.layers * shape.hidden_size * (attention + mlp), shape.vocab_size * shape.hidden_size
    if is_fp8(config):
        return linear + table * itemsize  # the input embeddings stay on the host
    return (linear + table * (1 if config.tie_word_embeddings else 2)) * itemsize


def activation_bytes(shape: ModelShape, itemsize: int, work: Workload, widens_weights: bool = False) -> int:
    """The largest of the phases that never overlap: prefill, ranking, a decoding step, and eviction."""
    length, layers, heads = work.prompt_tokens, shape.layers, shape.query_heads
    one_statistic = layers * heads * length * 4
    held = work.statistics * one_statistic
    widened = shape.hidden_size * shape.mlp_size * itemsize * widens_weights

    per_token = shape.hidden_size + (2 * heads + 2 * shape.kv_heads + 2) * shape.head_dim
    chunk = min(length, CHUNK_TOKENS) * (4 * shape.mlp_size + 3 * shape.hidden_size)
    prefill = (length * per_token + chunk) * itemsize + widened + (work.statistics + 1) * one_statistic // layers

    # Scores twice while they are stacked, int64 keys, and the positions of a selection with their masks.
    ranked = layers * max((shape.cache_heads(layout) for layout in work.layouts), default=0) * length
    ranking = ranked * (36 if work.continual else 20)

    tokens = work.sequences + KNOWN_TOKENS_PER_STEP
    step = tokens * (shape.vocab_size * 16 + heads * (32 * shape.head_dim * 4 + layers * 48)) + widened
    entries = max(ENTRIES_AT_ONCE, layers * shape.kv_heads * length // 2) * work.continual
    return max(held + max(prefill, ranking), step, entries * _EVICTION_BYTES_PER_ENTRY)


def needed_bytes(config: Any, shape: ModelShape, itemsize: int, tokens: int) -> dict[str, int]:
    """The least for one sequence, by part, under the paper's heaviest experiment for such a model.

    That is the rate sweep for an FP8 model, and Table 2's five statistics for any other.
    """
    work = Workload(tokens, 1, ["grouped"], continual=True) if is_fp8(config) else Workload(tokens, 5, ["repeated"])
    return {
        "weights": weight_bytes(config, shape, itemsize),
        "activations": activation_bytes(shape, itemsize, work),
        "pool": shape.blocks(tokens) * pool_block_bytes(shape, itemsize),
        "runtime": GIB,  # CUDA's context, and what its allocator cannot hand out
    }


def require_room_for_weights(config: Any, shape: ModelShape, dtype: torch.dtype, device: torch.device) -> None:
    """Before any download. A host would otherwise swap for hours, or kill the process without a word."""
    needed = weight_bytes(config, shape, dtype.itemsize)
    on_gpu = device.type == "cuda"
    room = torch.cuda.get_device_properties(device).total_memory if on_gpu else host_bytes_available()
    if needed > room:
        halved = "model.dtype=bfloat16, " if dtype == torch.float32 else ""
        elsewhere = "an FP8 checkpoint or a larger card" if on_gpu else "a GPU, or a job with more memory"
        raise KVCError(
            f"The model's weights take {needed / GIB:.1f} GiB in {str(dtype).removeprefix('torch.')}, and "
            f"{device if on_gpu else 'this host'} has {room / GIB:.1f} GiB of memory for them. "
            f"Use {halved}a smaller model, {elsewhere}."
        )


def gpu_bytes_left(device: torch.device, utilization: float) -> int:
    """What is still free of the share of the card that we may use."""
    gc.collect()  # an earlier pool may hang in a traceback
    torch.cuda.empty_cache()
    free, total = torch.cuda.mem_get_info(device)
    return free - int((1 - utilization) * total)


def host_pool_blocks(block_bytes: int, comfortable: int) -> int:
    """A modest pool, unless one request needs more. Its pages cost nothing until they are used."""
    available = host_bytes_available()
    modest = min(_MODEST_CPU_POOL, available // 4) // block_bytes
    return min(max(modest, comfortable), int(0.8 * available) // block_bytes)
