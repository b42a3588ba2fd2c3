"""The memory that a model needs, computed from its shape, and the pool that is left."""

import copy
import dataclasses
import gc
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from transformers import AutoModelForCausalLM

from kvc.checkpoint.configuration import runs_fused
from kvc.checkpoint.fp8 import is_fp8
from kvc.codecs.tiered import Tiered
from kvc.errors import KVCError, first_line
from kvc.kernels.chunks import tile_elements
from kvc.kernels.heads import LEAST_SPLIT
from kvc.kernels.narrow import NarrowForm
from kvc.kernels.tiered import TieredForm
from kvc.methods.base import Method
from kvc.methods.prompt import ChatFrame
from kvc.methods.replay import KVCReplay
from kvc.methods.replay_attention import FIT_BLOCK, HELD_WEIGHTS
from kvc.methods.replay_record import PASS_TOKENS
from kvc.model.devices import host_bytes_available, lacks_bfloat16
from kvc.model.graphs import LAYER_SHARE, GraphNeeds
from kvc.model.runner import CHUNK_TOKENS
from kvc.request import Request
from kvc.requirements import fork_blocks
from kvc.shape import BLOCK_SIZE, ENTRIES_AT_ONCE, GIB, KNOWN_TOKENS_PER_STEP, SCORED_TOKENS, ModelShape, blocks_for

RUNTIME_BYTES = GIB  # CUDA's context, and what its allocator cannot hand out
_WEIGHTS_SHARE = 0.75  # of a device, in advice on a model's size: the rest is for the cache
_MODEST_CPU_POOL = GIB
_EVICTION_BYTES_PER_ENTRY = 100  # a dozen int64 tensors, the sorts' own among them
_SORT_BYTES_PER_ENTRY = 64  # also bounds a run of selecting or of forking
_WINDOW_QUERIES = 32  # whose attention a method holds at once
_REBUILDING_BYTES_PER_CHANNEL = 40  # a key and a value, their float32 copies, their codes and their addresses
_COSINE_BYTES_PER_CHANNEL = 21  # R-KV's keys and their directions in float32, and a tile of as many cosines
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
    layer_scorers: int = 0  # methods that see each layer, or that rewrite or rescore their entries
    replay_tokens: int = 0
    latest_queries: int = 0
    narrow_block: int = 0  # the most entries of a narrow block, in a pool of 16 bits
    narrow_scores: bool = False
    recut_blocks: int = 0  # of the largest cell that is recut
    copies_layers: bool = False  # a method from outside is shown each layer
    contexts: bool = False  # steps run beside a prefill, and any part of the pool may hold prefills with their scores
    fit_tokens: tuple[int, ...] = ()  # of each replay that KVC-replay keeps

    @classmethod
    def of(
        cls,
        requests: Sequence[Request],
        shape: ModelShape,
        sequences: int,
        preempt: bool = False,
        replay_tokens: int = 0,
    ) -> "Workload":
        methods = list({id(m): m for request in requests for m in request.cells if m}.values())
        statistics = len({statistic for method in methods for statistic in method.statistics()})
        drafts = max((len(method.draft_lengths()) for method in methods), default=0)
        longest = max(requests, key=lambda request: len(request.token_ids) * len(request.methods), default=None)
        forks = list(zip(longest.cells, fork_blocks(longest, shape, preempt), strict=True)) if longest else []
        forms = [(form, m.triggers()) for m in methods if (form := m.narrow_form(shape.head_dim))]
        rebuilt = [
            m
            for m in methods
            if m.stored_by or m.narrow_form(shape.head_dim) or (m.triggers() and m.defines("rescore"))
        ]
        scorers = [m for m in methods if any(map(m.defines, ("score_layer", "score_for_budget", "rewrite")))]
        recut = (blocks for method, blocks in forks if method in rebuilt and method and method.triggers())
        calibrations = [
            text.bound(shape) for method in methods if (text := method.calibration_pass())
        ]  # each a prefill
        return cls(
            max([0, *calibrations, *(len(request.token_ids) for request in requests)]),
            statistics + drafts,
            {method.layout for method in methods},
            min(sequences, sum(len(r.methods) * (r.samples + r.fidelity) + 1 for r in requests) or 1),
            any(method.triggers() for method in methods),
            sum(blocks for method, blocks in forks if method and method.budget(1)),
            drafts > 0,
            max((request.tokens_fed_after_prefill for request in requests), default=0),
            any(request.sampling.temperature for request in requests),
            len({method.ranking_key() for method in (*scorers, *rebuilt)}),
            replay_tokens,
            max((method.latest_queries() for method in methods), default=0),
            max((form.per_block for form, _ in forms), default=0),
            any(triggers and triggers.power for _, triggers in forms),
            max(recut, default=0),
            any(m.runs_outside_code and (m.defines("score_layer") or m.defines("replay_length")) for m in methods),
            fit_tokens=fit_tokens_of(methods),
        )

    @classmethod
    def of_limits(
        cls, shape: ModelShape, prompt_tokens: int, sequences: int, fit_tokens: tuple[int, ...]
    ) -> "Workload":
        """For contexts whose methods are not known ahead: room for any one of those that ship.

        KVC-replay's records would take much of a small card's pool, so only those of `fit_tokens` are counted.
        """
        whole, narrow = shape.blocks(prompt_tokens), NarrowForm(4, 4, shape.head_dim).per_block
        narrow = max(narrow, TieredForm(Tiered().widths, Tiered.fine_share, shape.head_dim).per_block)
        kinds = {"continual": True, "drafts": True, "sampled": True, "narrow_scores": True, "contexts": True}
        sizes = {"kept_blocks": whole, "layer_scorers": 1, "latest_queries": 8, "narrow_block": narrow}
        replayed = min(prompt_tokens, 2048) + 64
        replays = {"replay_tokens": replayed, "fit_tokens": fit_tokens}
        return cls(prompt_tokens, 2, ["grouped", "repeated"], sequences, **replays, **kinds, **sizes)  # type: ignore[arg-type]

    @classmethod
    def of_served(
        cls, shape: ModelShape, prompt_tokens: int, sequences: int, methods: Sequence[Method | None], chat: ChatFrame
    ) -> "Workload":
        """For contexts that each take one of these methods."""
        request = Request([0] * prompt_tokens, methods, 1)
        replayed = max((method.replay_length(prompt_tokens, chat) for method in methods if method), default=0)
        joint = cls.of([request], shape, sequences, replay_tokens=replayed)
        alone = [cls.of([dataclasses.replace(request, methods=[method])], shape, sequences) for method in methods]
        of_one_prefill = {
            name: max((getattr(work, name) for work in alone), default=0)
            for name in ("statistics", "kept_blocks", "layer_scorers")
        }
        return dataclasses.replace(joint, sequences=sequences, sampled=True, contexts=True, **of_one_prefill)  # type: ignore[arg-type]

    def graph_needs(self, shape: ModelShape) -> GraphNeeds:
        heads, records = max(map(shape.cache_heads, {"grouped", *self.layouts})), self.drafts or self.latest_queries > 0
        return GraphNeeds(self.sequences, heads, records, blocks_for(self.narrow_block))

    def scores_per_block(self, itemsize: int) -> int:
        return self.narrow_block * itemsize // 2 * self.narrow_scores


def fit_tokens_of(methods: Sequence[Method]) -> tuple[int, ...]:
    """Of each replay that KVC-replay keeps for these methods."""
    return tuple(n for _, n in {(m.chunk_size, m.fit_tokens) for m in methods if isinstance(m, KVCReplay)})


def pool_block_bytes(shape: ModelShape, itemsize: int, work: Workload | None = None) -> int:
    """Keys and values, scores and positions, a place in the free list and in three tables, and a step's scratch."""
    per_entry = shape.group_size * 4 * (1 + (shape.head_dim + shape.layers) / LEAST_SPLIT)
    entries = max(BLOCK_SIZE, work.narrow_block if work else 0)
    scratch = math.ceil(LAYER_SHARE * entries * per_entry / min(part.layers for part in shape.parts))
    scratch += 4 * work.scores_per_block(itemsize) if work else 0
    if work and work.contexts:
        scratch += work.statistics * shape.group_size * BLOCK_SIZE * 4
    return shape.block_bytes(itemsize) + BLOCK_SIZE * 8 + 16 + scratch


def weight_bytes(config: Any, shape: ModelShape, itemsize: int) -> int:
    """On the device. Our own blocks' norms and biases are left out, and a quantised weight counts as one byte."""
    if not runs_fused(config):
        try:
            with torch.device("meta"):
                weights = AutoModelForCausalLM.from_config(copy.deepcopy(config)).num_parameters()
        except Exception as error:  # any model's code may run here
            raise KVCError(
                f"transformers cannot build this model: {first_line(error)[:200]} Check its config."
            ) from error
        return weights * (1 if getattr(config, "quantization_config", None) else itemsize)
    attention = 2 * (shape.query_heads + shape.kv_heads) * shape.head_dim
    mlp = (2 if config.model_type == "gpt2" else 3) * shape.mlp_size
    linear, table = shape.layers * shape.hidden_size * (attention + mlp), shape.vocab_size * shape.hidden_size
    if is_fp8(config):
        return linear + table * itemsize  # the input embeddings stay on the host
    return (linear + table * (1 if config.tie_word_embeddings else 2)) * itemsize


def activation_bytes(shape: ModelShape, itemsize: int, work: Workload, widens_weights: bool = False) -> int:
    """The largest of the phases that never overlap: prefill, ranking, a decoding step, and eviction."""
    length, layers, heads = work.prompt_tokens, shape.seen.layers, shape.query_heads
    one_statistic = layers * heads * length * 4
    held = work.statistics * layers * heads * (max(length, SCORED_TOKENS) if work.drafts else length) * 4
    widened = shape.hidden_size * shape.mlp_size * itemsize * widens_weights

    per_token = shape.hidden_size + (2 * heads + 2 * shape.kv_heads + 2) * shape.head_dim
    chunk = (min(length, CHUNK_TOKENS) if shape.fused else length) * _mlp_elements(shape)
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
    ranking, decoding = ranking if ranked else 0, max(step, entries * _EVICTION_BYTES_PER_ENTRY)
    if work.contexts:
        return tables + held + prefill + max(ranking, decoding)
    return tables + max(held + max(prefill, ranking), decoding + (held if work.drafts else 0))


def _mlp_elements(shape: ModelShape) -> int:
    """What one token holds at once in a layer's MLP or experts."""
    return 4 * shape.mlp_size + 3 * shape.hidden_size + shape.routed_size


def scoring_bytes(shape: ModelShape, itemsize: int, work: Workload) -> int:
    """What methods that see each layer, replay, rescore or narrow need on top of the activations.

    It bounds the methods that ship. A method of one's own may of course take more.
    """
    if not (work.layer_scorers or work.replay_tokens):
        return 0
    length, fed, layers, dim = work.prompt_tokens, work.replay_tokens, shape.seen.layers, shape.head_dim
    heads, kv_heads = shape.query_heads, shape.kv_heads
    entries = layers * max(map(shape.cache_heads, {"grouped", *work.layouts})) * length
    kept = entries * (8 * work.layer_scorers + 40)  # two tensors a method, and a second ranking with its ranks
    view = (
        length * (shape.hidden_size + 2 * (heads + 2 * kv_heads) * dim) * itemsize + shape.hidden_size * heads * dim * 8
    )
    view += work.copies_layers * length * (shape.hidden_size + (heads + 2 * kv_heads) * dim) * itemsize
    one_layer = length * 4 * max(3 * heads * _WINDOW_QUERIES, (4 * shape.group_size + 2 * kv_heads) * dim)
    one_layer = max(one_layer, length * kv_heads * dim * _COSINE_BYTES_PER_CHANNEL)
    # A replay is a short prefill, whose keys and values follow a copy of the prompt's. A CPU packs them once more.
    replay = activation_bytes(shape, itemsize, Workload(fed, sequences=0)) + (length + fed) * kv_heads * dim * (
        4 * itemsize + 8
    )
    rebuilding = max(min(entries * dim, 2 * ENTRIES_AT_ONCE), entries // layers * dim) * _REBUILDING_BYTES_PER_CHANNEL
    queries = (work.sequences + 1) * work.latest_queries * layers * heads * dim * itemsize
    rebuilding += work.recut_blocks * shape.block_bytes(itemsize)
    records, chunks, refit = _recorded_replay_bytes(shape, itemsize, work)
    return kept + queries + records + max(view + one_layer, replay if fed else 0, chunks, rebuilding + refit)


def _recorded_replay_bytes(shape: ModelShape, itemsize: int, work: Workload) -> tuple[int, int, int]:
    """KVC-replay's: what it keeps of one prompt's replays, what a pass of chunks takes, and what a refit does."""
    if not work.fit_tokens:
        return 0, 0, 0
    length, heads, dim, layers = work.prompt_tokens, shape.query_heads, shape.head_dim, shape.seen.layers
    records = sum(work.fit_tokens) * layers * heads * (3 * dim * itemsize + 4)
    records += len(work.fit_tokens) * layers * shape.kv_heads * length * 4
    fed, rows = max(PASS_TOKENS, work.replay_tokens), max(work.fit_tokens) * shape.group_size
    chunks = activation_bytes(shape, itemsize, Workload(fed, sequences=0))
    chunks += (length + fed) * dim * (shape.kv_heads * (4 * itemsize + 12) + 12) + shape.hidden_size * heads * dim * 8
    chunks += (layers + 6) * heads * (length + fed) * 4  # the sums by query head, and a kernel's parts of them
    chunks += fed * (4 * heads * dim + shape.hidden_size) * 4
    chunks += 4 * min(fed * heads * (length + fed), max(tile_elements(False), heads * (length + fed))) * 4
    refit = 2 * min(rows * (length + 1), HELD_WEIGHTS + rows) * 4 + (rows * 2 + 3 * FIT_BLOCK) * FIT_BLOCK * 4
    return records, chunks, refit + rows * (8 + 2 * shape.kv_heads) * dim * 4


def graph_bytes(shape: ModelShape, itemsize: int, work: Workload) -> int:
    """The graphs share one set of buffers and activations, which no other phase can borrow."""
    sizes = work.graph_needs(shape).batch_sizes()
    return _step_bytes(shape, itemsize, work, sizes[-1]) + len(sizes) * shape.layers * _GRAPH_BYTES_PER_LAYER


def _step_bytes(shape: ModelShape, itemsize: int, work: Workload, tokens: int) -> int:
    needs = work.graph_needs(shape)
    projections = (shape.query_heads + shape.kv_heads) * shape.head_dim * (3 + shape.layers * needs.records_queries)
    by_reader = shape.layers * 48 + shape.group_size * shape.head_dim * 4
    return tokens * ((projections + _mlp_elements(shape)) * itemsize + needs.cache_heads * by_reader)


def beside_pool_bytes(
    config: Any, shape: ModelShape, dtype: torch.dtype, device: torch.device, work: Workload, kernels: str, eager: bool
) -> int:
    """All that a run holds on a GPU but its weights and its pool. `kernels` is the back end's name."""
    itemsize = dtype.itemsize
    size = activation_bytes(shape, itemsize, work, is_fp8(config) and kernels == "torch")
    size += scoring_bytes(shape, itemsize, work)
    if shape.fused and not eager:
        size += graph_bytes(shape, itemsize, work)
    if dtype == torch.float32 or lacks_bfloat16(device):  # without Flash, each query head gets its own keys and values
        size += 2 * work.prompt_tokens * shape.query_heads * shape.head_dim * itemsize
    return size


def planned_bytes(config: Any, shape: ModelShape, itemsize: int, work: Workload, pool_tokens: int) -> dict[str, int]:
    """On a GPU, by part."""
    return {
        "weights": weight_bytes(config, shape, itemsize),
        "activations": activation_bytes(shape, itemsize, work),
        **({"scoring and replay": extra} if (extra := scoring_bytes(shape, itemsize, work)) else {}),
        "graphs": graph_bytes(shape, itemsize, work) * shape.fused,
        "pool": shape.blocks(pool_tokens) * pool_block_bytes(shape, itemsize, work),
        "runtime": RUNTIME_BYTES,
    }


def needed_bytes(config: Any, shape: ModelShape, itemsize: int, tokens: int, scoring: bool = False) -> dict[str, int]:
    """Returns the least bytes, by part, that one sequence of `tokens` needs on a GPU under the paper's heaviest
    experiment for such a model.

    That is the rate sweep for an FP8 model, and Table 2's five statistics and 36 cells for any other. `scoring` adds
    the methods that see each layer or replay, all in one run.
    """
    if is_fp8(config):
        work = Workload(tokens, 1, ["grouped"], continual=True, kept_blocks=shape.blocks(tokens))
    else:
        kept = sum(5 * shape.seen.blocks(n, "repeated") + 4 * shape.seen.blocks(n) for n in (128, 256, 512, 1024))
        work = Workload(tokens, 5, ["repeated"], kept_blocks=kept)
    if scoring:
        work = dataclasses.replace(work, layer_scorers=7, replay_tokens=min(tokens, 2048) + 64, latest_queries=8)
        work = dataclasses.replace(work, fit_tokens=(KVCReplay.fit_tokens,))
    held = shape.whole_blocks(tokens) + shape.window_blocks(tokens)
    return planned_bytes(config, shape, itemsize, work, shape.tokens(held))


@dataclass(frozen=True)
class Room:
    """A device's memory, and how much of it others hold."""

    total: int
    """The bytes of a GPU's memory, or those that a host has available."""
    taken: int = 0
    """The bytes of `total` that others hold."""

    def share(self, utilization: float) -> int:
        """Returns the bytes that are ours if all users together may fill this share of the device."""
        return max(int(utilization * self.total) - self.taken, 0)

    def utilization_for(self, needed: int) -> float:
        """Returns the least utilisation, in steps of 0.01, whose share holds `needed` bytes."""
        return (100 * (needed + self.taken) // self.total + 1) / 100


def device_room(device: torch.device) -> Room:
    """Returns a device's `kvc.Room`. On a GPU it makes a CUDA context, which a plan counts among its
    runtime's bytes.
    """
    if device.type != "cuda":
        return Room(host_bytes_available())
    total = torch.cuda.get_device_properties(device).total_memory
    return Room(total, max(total - gpu_bytes_left(device, 1) - RUNTIME_BYTES, 0))


def require_room_for_weights(config: Any, shape: ModelShape, dtype: torch.dtype, device: torch.device) -> None:
    """Raises `kvc.KVCError` if the weights alone do not fit the device, before any download. A host would otherwise
    swap for hours, or kill the process without a word.
    """
    needed = weight_bytes(config, shape, dtype.itemsize)
    on_gpu = device.type == "cuda"
    room = torch.cuda.get_device_properties(device).total_memory if on_gpu else host_bytes_available()
    if needed <= room:
        return
    billions = _WEIGHTS_SHARE * room / dtype.itemsize / 1e9
    smaller = f"model.path to a smaller model, of up to {billions:.2g} billion parameters"
    if dtype == torch.float32:
        halved = f"model.dtype={'float16' if lacks_bfloat16(device) else 'bfloat16'}"
        is_enough = weight_bytes(config, shape, 2) <= room
        smaller = f"{halved}, or {smaller}" if is_enough else f"{smaller} (twice that with {halved})"
    raise KVCError(
        f"The model's weights take {needed / GIB:.1f} GiB in {str(dtype).removeprefix('torch.')}, and "
        f"{device if on_gpu else 'this host'} has {room / GIB:.1f} GiB of memory for them. Set {smaller}, or use "
        f"{'a larger card' if on_gpu else 'a GPU, or a job with more memory'}."
    )


def gpu_bytes_left(device: torch.device, utilization: float) -> int:
    """What is still free of the share of the card that we may use."""
    gc.collect()  # an earlier pool may hang in a traceback
    torch.cuda.empty_cache()
    free, total = torch.cuda.mem_get_info(device)
    return free - int((1 - utilization) * total)


def host_pool_blocks(block_bytes: int) -> tuple[int, int]:
    """The modest size at which a host's pool begins, and the most to which it may grow."""
    available = host_bytes_available()
    return min(_MODEST_CPU_POOL, available // 4) // block_bytes, int(0.8 * available) // block_bytes
