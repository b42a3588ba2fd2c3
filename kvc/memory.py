"""The memory that a model needs, computed from its shape, and the pool that is left."""

import gc
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from kvc.errors import KVCError
from kvc.kernels.heads import LEAST_SPLIT
from kvc.model.devices import host_bytes_available
from kvc.model.fp8 import is_fp8
from kvc.model.graphs import LAYER_SHARE, GraphNeeds
from kvc.model.runner import CHUNK_TOKENS
from kvc.request import Request
from kvc.scheduler.decode import KNOWN_TOKENS_PER_STEP
from kvc.scheduler.requirements import fork_blocks
from kvc.shape import BLOCK_SIZE, ENTRIES_AT_ONCE, GIB, ModelShape

_MODEST_CPU_POOL = GIB
_EVICTION_BYTES_PER_ENTRY = 100  # a dozen int64 tensors, the sorts' own among them
_SORT_BYTES_PER_ENTRY = 64  # also bounds a run of selecting or of forking
_GRAPH_BYTES_PER_LAYER = 1 << 16  # the driver's record of a layer's launches, in one graph


@dataclass(frozen=True)
class Workload:
    """What sets the activations' peak."""

    prompt_tokens: int
    statistics: int = 0
    layouts: Collection[str] = ()
    sequences: int = 256
    continual: bool = False
    kept_blocks: int = 0  # of all the compressed cells of one prompt
    drafts: bool = False
    answer_tokens: int = 0
    sampled: bool = False

    @classmethod
    def of(cls, requests: Sequence[Request], shape: ModelShape, sequences: int, preempt: bool = False) -> "Workload":
        methods = list({id(m): m for request in requests for m in request.methods if m}.values())
        statistics = len({statistic for method in methods for statistic in method.statistics()})
        drafts = max((len(method.draft_lengths()) for method in methods), default=0)
        longest = max(requests, key=lambda request: len(request.token_ids) * len(request.methods), default=None)
        forks = zip(longest.methods, fork_blocks(longest, shape, preempt), strict=True) if longest else ()
        return cls(
            max((len(r.token_ids) + r.tokens_fed_after_prefill * preempt for r in requests), default=0),
            statistics + drafts,
            {method.layout for method in methods},
            min(sequences, sum(len(r.methods) * (r.samples + r.fidelity) + 1 for r in requests) or 1),
            any(method.triggers() for method in methods),
            sum(blocks for method, blocks in forks if method and method.budget(1)),
            drafts > 0,
            max((request.tokens_fed_after_prefill for request in requests), default=0),
            any(request.sampling.temperature for request in requests),
        )

    def graph_needs(self, shape: ModelShape) -> GraphNeeds:
        return GraphNeeds(self.sequences, max(map(shape.cache_heads, {"grouped", *self.layouts})), self.drafts)


def pool_block_bytes(shape: ModelShape, itemsize: int) -> int:
    """Keys and values, scores and positions, a cell each in the free list and in three tables, and a step's scratch."""
    per_entry = shape.group_size * 4 * (1 + (shape.head_dim + shape.layers) / LEAST_SPLIT)
    scratch = math.ceil(LAYER_SHARE * BLOCK_SIZE * per_entry / shape.layers)
    return shape.block_bytes(itemsize) + BLOCK_SIZE * 8 + 16 + scratch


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

    # A pooled statistic and its scores, or else the scores, int64 keys and ranks. Every cell's selection is held
    # until it is forked, and the fork joins them.
    ranked = layers * max((shape.cache_heads(layout) for layout in work.layouts), default=0) * length
    selections = work.kept_blocks * BLOCK_SIZE * (8 if work.continual else 4)
    ranking = max(one_statistic + 4 * ranked, 17 * ranked, selections) + selections
    ranking += min(max(ranked, work.kept_blocks * BLOCK_SIZE), ENTRIES_AT_ONCE) * _SORT_BYTES_PER_ENTRY

    tokens = work.sequences + KNOWN_TOKENS_PER_STEP
    step = tokens * shape.vocab_size * 16 + _step_bytes(shape, itemsize, work, tokens) + widened
    step += work.sampled * min(tokens * shape.vocab_size, ENTRIES_AT_ONCE) * _SORT_BYTES_PER_ENTRY
    # A cell that is compressed as it decodes holds few blocks, but each head's table has room for the whole answer.
    tables = work.continual * work.sequences * shape.blocks(work.answer_tokens) * 8
    entries = max(ENTRIES_AT_ONCE, layers * shape.kv_heads * length // 2) * work.continual
    return tables + max(held + max(prefill, ranking * bool(ranked)), step, entries * _EVICTION_BYTES_PER_ENTRY)


def graph_bytes(shape: ModelShape, itemsize: int, work: Workload) -> int:
    """The graphs share one set of buffers and activations, which no other phase can borrow."""
    sizes = work.graph_needs(shape).batch_sizes()
    return _step_bytes(shape, itemsize, work, sizes[-1]) + len(sizes) * shape.layers * _GRAPH_BYTES_PER_LAYER


def _step_bytes(shape: ModelShape, itemsize: int, work: Workload, tokens: int) -> int:
    needs = work.graph_needs(shape)
    projections = (shape.query_heads + shape.kv_heads) * shape.head_dim * (3 + shape.layers * needs.records_queries)
    by_reader = shape.layers * 48 + shape.group_size * shape.head_dim * 4
    return tokens * (
        (projections + 4 * shape.mlp_size + 3 * shape.hidden_size) * itemsize + needs.cache_heads * by_reader
    )


def planned_bytes(config: Any, shape: ModelShape, itemsize: int, work: Workload, pool_tokens: int) -> dict[str, int]:
    """On a GPU, by part."""
    return {
        "weights": weight_bytes(config, shape, itemsize),
        "activations": activation_bytes(shape, itemsize, work),
        "graphs": graph_bytes(shape, itemsize, work),
        "pool": shape.blocks(pool_tokens) * pool_block_bytes(shape, itemsize),
        "runtime": GIB,  # CUDA's context, and what its allocator cannot hand out
    }


def needed_bytes(config: Any, shape: ModelShape, itemsize: int, tokens: int) -> dict[str, int]:
    """The least for one sequence, under the paper's heaviest experiment for such a model.

    That is the rate sweep for an FP8 model, and Table 2's five statistics and 36 cells for any other.
    """
    if is_fp8(config):
        work = Workload(tokens, 1, ["grouped"], continual=True, kept_blocks=shape.blocks(tokens))
    else:
        kept = sum(5 * shape.blocks(n, "repeated") + 4 * shape.blocks(n) for n in (128, 256, 512, 1024))
        work = Workload(tokens, 5, ["repeated"], kept_blocks=kept)
    return planned_bytes(config, shape, itemsize, work, tokens)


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
