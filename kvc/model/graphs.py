"""CUDA graphs of the decoding step: one launch in place of ten for each layer.

A graph keeps addresses and numbers. So each reads static buffers, sized for its padded batch, which are refilled
before a replay. Padding has no slot and no entry, so it touches nothing in the pool.
"""

from __future__ import annotations

import bisect
import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np
import torch

from kvc.cache.batch import CacheBatch, Feed, Step
from kvc.cache.pool import BlockPool
from kvc.cache.tables import allocate_caches
from kvc.errors import first_line
from kvc.kernels.heads import PagedHeads, Projections
from kvc.kernels.interface import Kernels
from kvc.kernels.narrow import NarrowForm
from kvc.model.runner import ModelRunner, Picker, StepInputs, StepResult
from kvc.shape import BLOCK_SIZE, ModelShape, blocks_for

Say = Callable[[str, str], None]
Capture = Callable[[Callable[[], object]], Callable[[], None]]  # from work to its replay

BATCH_SIZES = (1, 2, 4, 8, 16, 32, 48, 64, 96, 128, 192, 256, 384, 512)
LAYER_SHARE = 2  # a graph has room for a layer that holds this many times its even share of the pool
_TOLERANCE = 0.02


@dataclass(frozen=True)
class GraphNeeds:
    sequences: int
    cache_heads: int
    records_queries: bool
    density: int = 0  # bounds the narrow entries that take the room of a wide one; 0 if there are none

    def cover(self, other: GraphNeeds) -> bool:
        return all(map(operator.ge, astuple(self), astuple(other)))

    def batch_sizes(self) -> Sequence[int]:
        return BATCH_SIZES[: bisect.bisect_left(BATCH_SIZES, self.sequences) + 1]


def capturer(kernels: Kernels, device: torch.device) -> Capture | None:
    """None where there are no graphs. Only the Triton kernels take all their sizes as data."""
    if device.type != "cuda" or not kernels.takes_work_lists:
        return None
    memory, stream = torch.cuda.graph_pool_handle(), torch.cuda.Stream(device)

    def capture(work: Callable[[], object]) -> Callable[[], None]:
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):  # a failed capture leaves its stream current, and this restores ours
            work()  # compiles the kernels, and gives cuBLAS its workspace on this stream
            graph = torch.cuda.CUDAGraph()
            with torch.cuda.graph(graph, pool=memory, stream=stream, capture_error_mode="thread_local"):
                work()
        torch.cuda.current_stream().wait_stream(stream)
        return graph.replay

    return capture


class Stepper:
    """Runs a batch's step: by a graph if one covers it, and otherwise eagerly."""

    def __init__(self, runner: ModelRunner, pool: BlockPool, say: Say = lambda topic, text: None) -> None:
        self.runner, self.pool, self.say = runner, pool, say
        self.needs: GraphNeeds | None = None
        self.replays = 0
        self._graphs: dict[int, tuple[StepInputs, Projections, Callable[[], None]]] = {}  # by batch size, rising
        self._scores = pool.narrow_scores  # which the graphs write to

    def free(self) -> None:
        """Lets go of the graphs and of the pool's keys and values, whatever still refers to either."""
        self._graphs = {}
        self.pool.keys = self.pool.values = self.pool.words = self.pool.keys.new_empty(0)

    def covers(self, needs: GraphNeeds) -> bool:
        return bool(self.needs and self.needs.cover(needs)) and self._scores is self.pool.narrow_scores

    @torch.inference_mode()
    def capture(self, needs: GraphNeeds, capture: Capture) -> None:
        """The pool must be empty. Any fault is said, and leaves the steps eager."""
        self.needs, self._graphs, self._scores = needs, {}, self.pool.narrow_scores
        try:
            self._capture_all(needs, capture)
            error = self._replay_error()
            fault = None if error <= _TOLERANCE else f"A replayed step differs from an eager one, by {error:.2g}"
        except Exception as raised:  # drivers raise all kinds
            fault = f"A step could not be captured ({first_line(raised)})"
        self.pool.reset()
        self.replays = 0
        if fault:
            self._graphs = {}
            self.say("graphs", f"{fault}. The run goes on without CUDA graphs; engine.eager=true skips this trial.")

    def step(
        self,
        batches: Sequence[CacheBatch],
        feeds: Sequence[Feed],
        steps: Sequence[Step],
        records_queries: bool,
        pick: Picker | None = None,
    ) -> StepResult:
        """`batches` and `steps` lie beside the shape's parts."""
        inputs = StepInputs(*self.runner.embed(feeds), [(step.slots, step.heads) for step in steps], pick)
        size = self._covering_size(inputs, len(feeds), records_queries)
        if size is None:
            return self.runner.step(inputs, self.pool, self.runner.step_room(len(inputs.hidden), records_queries))
        packed = [(step, *batch.packed_table(step)) for batch, step in zip(batches, steps, strict=True)]
        parts = [(step.slots, replace(step.heads, table=table, starts=starts)) for step, table, starts in packed]
        return self._replay(size, replace(inputs, parts=parts))

    def _covering_size(self, inputs: StepInputs, sequences: int, records_queries: bool) -> int | None:
        if not self._graphs:
            return None
        slots, seen = inputs.parts[0]
        density = max((blocks_for(form.at_16_bits.per_block) for form in seen.forms), default=0)
        needs = GraphNeeds(0, slots.shape[2] * slots.shape[3], records_queries, density)
        size = next((size for size in self._graphs if size >= sequences), None)
        if inputs.pick:
            reason = "read only some blocks, as Quest does,"
        elif len(inputs.hidden) > sequences:
            reason = "feed a sequence several tokens, as hidden questions and fidelity do,"
        elif size is None:
            reason = f"have more than {max(self._graphs)} sequences"
        elif not self.covers(needs):
            reason = "hold a kind of cache that arrived after the graphs were made"
        elif any(
            (heads.entries or 0) > (room.entries or 0)
            for (_, heads), (_, room) in zip(inputs.parts, self._graphs[size][0].parts, strict=True)
        ):
            reason = f"find over {LAYER_SHARE} times its share of the pool in one layer"
        else:
            return size
        self.say(f"eager steps that {reason}", f"Steps that {reason} run eagerly, without a CUDA graph.")
        return None

    def _capture_all(self, needs: GraphNeeds, capture: Capture) -> None:
        shape, runner, sizes = self.runner.shape, self.runner, needs.batch_sizes()
        hidden, rotation = runner.embed([Feed([0], 0)] * sizes[-1])
        room, largest = runner.step_room(sizes[-1], needs.records_queries), []
        for part, heads in zip(shape.parts, (needs.cache_heads, shape.kv_heads), strict=False):
            padding = _padding(part, self.pool, sizes[-1] * heads, needs.density * (part is shape.seen))
            slots = padding.starts.new_full((part.layers, sizes[-1], shape.kv_heads, heads // shape.kv_heads), -1)
            largest.append((slots, padding, heads))
        for size in reversed(sizes):  # the smaller graphs then fit in the memory of the largest
            parts = [(slots[:, :size], _first_readers(padding, size * heads)) for slots, padding, heads in largest]
            inputs = StepInputs(hidden[:size], tuple(part[:size] for part in rotation), parts)
            out = Projections(room.query[:, :size], room.key[:, :size], room.value[:size])
            replay = capture(functools.partial(runner.step, inputs, self.pool, out))
            self._graphs = {size: (inputs, out, replay)} | self._graphs

    def _replay(self, size: int, inputs: StepInputs) -> StepResult:
        static, room, replay = self._graphs[size]
        tokens = len(inputs.hidden)
        for buffer, rows in zip((static.hidden, *static.rotation), (inputs.hidden, *inputs.rotation), strict=True):
            buffer[:tokens] = rows
        static.hidden[tokens:].zero_()
        for (static_slots, static_heads), (slots, heads) in zip(static.parts, inputs.parts, strict=True):
            readers = len(heads.readers)
            static_slots.fill_(-1)[:, :tokens, :, : slots.shape[3]] = slots
            static_heads.table[: len(heads.table)] = heads.table
            static_heads.starts[:, :readers] = heads.starts
            static_heads.lengths.zero_()[:, :readers] = heads.lengths
            static_heads.readers[:readers] = heads.readers
            if static_heads.spans is not None:
                static_heads.spans[:, :readers] = 0 if heads.spans is None else heads.spans
        replay()
        self.replays += 1
        return StepResult(static.hidden[:tokens], room.query[:, :tokens], room.key[:, :tokens])

    def _replay_error(self) -> float:
        """A step of a few made-up sequences, both ways: the largest relative difference in what it leaves behind."""
        shape, pool = self.runner.shape, self.pool
        room = pool.size // shape.blocks(1) * BLOCK_SIZE
        size = max(size for size in self._graphs if size <= max(min(room // (3 * BLOCK_SIZE), 4), 1))
        longest = min(room // size, 3 * BLOCK_SIZE, shape.context) - 1
        feeds = [Feed([(index + 1) % shape.vocab_size], longest, 2 * (index % 2 == 0)) for index in range(size)]
        batches = []
        for part in shape.parts:
            lengths = [np.full((part.layers, part.kv_heads), longest - 5 * index) for index in range(size)]
            batches.append(CacheBatch(allocate_caches(pool, lengths, [n + 1 for n in lengths])[0], part))
        steps = [batch.append(feeds, batch.demand(feeds)) for batch in batches]
        written = torch.cat([step.slots.flatten() for step in steps])
        used = slice(pool.used * BLOCK_SIZE)  # an empty pool hands out its first blocks

        def outcome(stepper: Stepper) -> list[torch.Tensor]:
            generator = torch.Generator(pool.device).manual_seed(0)
            pool.keys[used].normal_(generator=generator), pool.values[used].normal_(generator=generator)
            pool.scores[used] = 0
            hidden = stepper.step(batches, feeds, steps, False).hidden
            return [x.float().clone() for x in (hidden, pool.keys[written], pool.values[written], pool.scores[used])]

        pairs = zip(outcome(self), outcome(Stepper(self.runner, pool)), strict=True)
        return float(torch.stack([(replayed - eager).norm() / eager.norm() for replayed, eager in pairs]).max())


def _padding(part: ModelShape, pool: BlockPool, readers: int, density: int) -> PagedHeads:
    def zeros(*size: int, dtype: torch.dtype = torch.int32) -> torch.Tensor:
        return torch.zeros(size, dtype=dtype, device=pool.device)

    entries = LAYER_SHARE * pool.size * BLOCK_SIZE * max(density, 1) // part.layers
    starts, lengths = zeros(part.layers, readers, dtype=torch.int64), zeros(part.layers, readers)
    spans = zeros(part.layers, readers, 4) if density or part.sliding_window else None
    forms = (NarrowForm(4, 4, part.head_dim),) if density else ()  # the Triton kernels take any form as data
    bounds = entries, part.group_size, entries, entries
    return PagedHeads(zeros(pool.size), starts, lengths, zeros(readers, 3), *bounds, None, spans, forms)


def _first_readers(heads: PagedHeads, count: int) -> PagedHeads:
    own = {"starts": heads.starts[:, :count], "lengths": heads.lengths[:, :count], "readers": heads.readers[:count]}
    return replace(heads, spans=None if heads.spans is None else heads.spans[:, :count], **own)  # type: ignore[arg-type]
