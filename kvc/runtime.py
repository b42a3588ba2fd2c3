"""A loaded model's pool, graphs and scheduler: how large they are made, and when they are made anew."""

import contextlib
import gc
import weakref
from collections.abc import Callable, Iterator, Sequence

import greenlet
import torch

from kvc import memory
from kvc.cache.pool import BlockPool
from kvc.checkpoint.checkpoint import Checkpoint
from kvc.codecs.base import Codec
from kvc.engine.limits import Counters, Limits
from kvc.engine.prefill import Prefill
from kvc.engine.scheduler import Scheduler
from kvc.errors import KVCError
from kvc.fit import largest_that_fits
from kvc.kernels.tf32 import without_tf32
from kvc.methods.base import Method
from kvc.methods.prompt import ChatFrame
from kvc.methods.whole import as_method
from kvc.model import graphs
from kvc.model.runner import ModelRunner
from kvc.request import Request
from kvc.requirements import least_blocks, require_pool
from kvc.rows.answering import Answering
from kvc.shape import BLOCK_SIZE


@contextlib.contextmanager
def on_device(device: torch.device, what_and_remedy: str) -> Iterator[None]:
    """Triton launches on the current device, so that must be ours."""
    try:
        with torch.cuda.device(device if device.type == "cuda" else -1), without_tf32():
            yield
    except (RuntimeError, MemoryError) as error:
        if isinstance(error, torch.OutOfMemoryError | MemoryError) or "can't allocate memory" in str(error):
            raise KVCError(f"Out of memory on {device} for {what_and_remedy}.") from error
        raise


class Runtime:
    """`LLM` explains these settings, and a caller may change them between runs."""

    checkpoint: Checkpoint
    """The model's files, config and end tokens, as a `kvc.Checkpoint`."""
    runner: ModelRunner
    """For the engine: what runs the model's layers."""
    device: torch.device
    """The device of the weights and the pool."""
    dtype: torch.dtype
    """The precision of the computation and of unquantised entries."""
    policy: Limits
    """The settings `preempt`, `max_sequences` and `max_round_entries`."""
    cache_tokens: int | None
    """The setting of that name, which you may change between runs."""
    memory_utilization: float
    """The setting of that name, which you may change between runs."""
    eager: bool
    """Whether it does without CUDA graphs."""
    counters: Counters
    """What the engine has done since the latest stream began, as `kvc.Counters`."""
    _say: Callable[[str, str], None]
    _chat: Callable[[], ChatFrame]

    _scheduler: Scheduler | None = None
    _latest_run: weakref.ref[Answering] | None = None
    _made_for: int | None = None  # the `cache_tokens` of the pool
    _beside: int = 0  # the bytes that a GPU's pool has left for all else
    _serves_contexts = False
    _served: Sequence[Method | None] | None = None  # the methods of all contexts, if `make_pool` was told
    _fit_tokens: tuple[int, ...] = ()  # otherwise, the most that KVC-replay has kept in one prefill

    def __del__(self) -> None:
        """A prefill that has yielded is a stack of its own, which the garbage collector does not look into."""
        for op in self._scheduler.ledger.started if self._scheduler else ():
            with contextlib.suppress(greenlet.error):  # it belongs to another thread
                op.forget()

    @property
    def pool(self) -> BlockPool | None:
        """For the engine: the pool of blocks, or None until it is made."""
        return self._scheduler.pool if self._scheduler else None

    @property
    def used_bytes(self) -> int:
        """The bytes of the keys and values in all blocks that are in use. A block that contexts share counts once."""
        if self._scheduler is None:
            return 0
        self._scheduler.settle()
        return self._scheduler.pool.used * self.runner.shape.block_bytes(self.dtype.itemsize)

    @property
    def pool_bytes(self) -> int:
        """The bytes of the keys and values in all blocks, free or not. It is 0 until the pool is made."""
        return (self.pool.size if self.pool else 0) * self.runner.shape.block_bytes(self.dtype.itemsize)

    @property
    def graph_replays(self) -> int:
        """The decoding steps that ran as a CUDA graph, since the graphs were captured."""
        return self._scheduler.stepper.replays if self._scheduler else 0

    def make_pool(self, methods: Sequence[Method | Codec | None] | None = None) -> None:
        """Makes the pool and the graphs now, which the first context would otherwise wait for.

        `methods` are all that contexts will be compressed by, one to a prefill. A GPU then keeps room for these alone,
        which leaves a larger pool. By default it keeps room for any method that ships, but for KVC-replay only once a
        prefill has named it. By the memory plan, that leaves an 8B model on an L4 a pool of only a few thousand tokens.
        """
        if methods is not None:
            served = list(map(as_method, methods))
            if served != self._served:
                self._served, self._serves_contexts = served, False
        self._for_contexts()

    def step(self) -> bool:
        """Does a little of all that was started, in one batch, and says whether any work is left."""
        self._require_open()
        with self._working():
            return bool(self._scheduler and self._scheduler.step())

    def _prefill_of(self, token_ids: list[int], methods: Sequence[Method], long_rope: bool) -> Prefill:
        for method in methods:  # one that raises here does so to its caller, and not amid others' work
            method.sharing_key(), method.statistics(), method.latest_queries()
        self._plan_for_replays(memory.fit_tokens_of(methods))
        chat = self._chat
        return Prefill(self.runner.shape, token_ids, methods, lambda: chat().around(token_ids), long_rope, yields=True)

    def _plan_for_replays(self, fit_tokens: tuple[int, ...]) -> None:
        """A GPU's pool is made anew, with room for them beside it, as soon as no context is open."""
        if not self._sizes_itself_on_a_gpu or self._served is not None or sum(fit_tokens) <= sum(self._fit_tokens):
            return
        self._fit_tokens, self._serves_contexts = fit_tokens, False
        if not self._is_idle:
            self._say(
                "room for replays",
                "The pool was sized without room for KVC-replay, and cannot shrink while contexts are open, so memory "
                "may run out. To plan for it, call llm.make_pool(methods) before the first prefill.",
            )

    def _working(self) -> contextlib.AbstractContextManager[None]:
        return on_device(self.device, "activations. Lower engine.memory_utilization or engine.cache_tokens")

    def _announce_replay(self, reach: int) -> None:
        if reach > (most := self.runner.shape.context):
            self._say("replay", f"A replay runs past the model's {most:,} positions, where it may attend poorly.")

    def _require_open(self) -> None:
        if not hasattr(self, "runner"):
            raise KVCError("This LLM is closed, and its contexts with it. Make a new one.")

    def _free(self) -> None:
        if self._scheduler:
            self._scheduler.close()
        self._discard_pool()
        if runner := vars(self).pop("runner", None):
            vars(runner).clear()
        gc.collect()
        if self.device.type == "cuda":
            torch.cuda.empty_cache()

    def _discard_pool(self) -> None:
        """A kept error may still refer to it, and a card has no room for two."""
        if self._scheduler:
            self._scheduler.stepper.free()
        self._scheduler = None

    def _for_requests(self, requests: Sequence[Request], work: memory.Workload) -> Scheduler:
        """A GPU keeps room for the activations of these requests. That is less than its limits would take."""
        shape, preempt = self.runner.shape, self.policy.preempt
        if self._sizes_itself_on_a_gpu and self._is_idle and self._scheduler:
            least = max((least_blocks(request, shape, preempt) for request in requests), default=0)
            if least > self._scheduler.pool.size or self._beside_pool(work) > self._beside:
                self._discard_pool()
        scheduler = self._provide(lambda: work)
        if self.cache_tokens is None:
            remedy = "Lower max_prompt_tokens or max_new_tokens"
            remedy += ", or raise engine.memory_utilization." if self.device.type == "cuda" else "."
            require_pool(requests, shape, self._most_blocks(), preempt, remedy)
        self._capture(scheduler, work)
        return scheduler

    def _for_contexts(self) -> Scheduler:
        self._require_open()
        if self._sizes_itself_on_a_gpu and not self._serves_contexts and self._is_idle:
            self._discard_pool()
        scheduler = self._provide(self._limits_workload)
        if not self._serves_contexts and self._is_idle:
            self._capture(scheduler, self._contexts_workload(BLOCK_SIZE))
            self._serves_contexts = True
        return scheduler

    @property
    def _sizes_itself_on_a_gpu(self) -> bool:
        return self.device.type == "cuda" and self.cache_tokens is None

    @property
    def _is_idle(self) -> bool:
        if self._scheduler is None:
            return True
        self._scheduler.settle()
        stream = self._latest_run and self._latest_run()
        return not (self._scheduler.ledger.live or self._scheduler.ledger.goals or (stream and not stream.done))

    def _provide(self, workload: Callable[[], memory.Workload]) -> Scheduler:
        if self._scheduler and self._made_for != self.cache_tokens:
            if not self._is_idle:
                raise KVCError("cache_tokens has changed while contexts or a stream are open. Close them first.")
            self._discard_pool()
        if self._scheduler is None:
            with on_device(self.device, "the pool. Lower engine.cache_tokens or engine.memory_utilization"):
                pool = BlockPool(self._blocks(workload), self.runner.shape.head_dim, self.dtype, self.device)
            self._scheduler = Scheduler(graphs.Stepper(self.runner, pool, self._say), self.policy)
            if self.cache_tokens is None and self.device.type != "cuda":
                self._scheduler.most_blocks = _host_ceiling(self.runner, self.dtype)
            self._made_for, self._serves_contexts = self.cache_tokens, False
        self._scheduler.counters = self.counters
        return self._scheduler

    def _blocks(self, workload: Callable[[], memory.Workload]) -> int:
        shape = self.runner.shape
        if self.cache_tokens is not None:
            return shape.blocks(self.cache_tokens // BLOCK_SIZE * BLOCK_SIZE)
        if self.device.type != "cuda":
            most = self.policy.max_sequences * shape.blocks(shape.max_positions)
            return min(memory.host_pool_blocks(memory.pool_block_bytes(shape, self.dtype.itemsize))[0], most)
        self._beside = self._beside_pool(work := workload())
        return self._gpu_blocks(work, memory.gpu_bytes_left(self.device, self.memory_utilization))

    def _most_blocks(self) -> int:
        assert self._scheduler is not None
        return max(self._scheduler.pool.size, self._scheduler.most_blocks())

    def _gpu_blocks(self, work: memory.Workload, left: int) -> int:
        block_bytes = memory.pool_block_bytes(self.runner.shape, self.dtype.itemsize, work)
        return max(left - self._beside_pool(work), 0) // block_bytes

    def _beside_pool(self, work: memory.Workload) -> int:
        config, runner = self.checkpoint.config, self.runner
        return memory.beside_pool_bytes(
            config, runner.shape, self.dtype, self.device, work, runner.kernels.name, self.eager
        )

    def _limits_workload(self) -> memory.Workload:
        """With the longest prompt that the pool can hold beside that prompt's own activations."""
        shape = self.runner.shape
        left = memory.gpu_bytes_left(self.device, self.memory_utilization)

        def fits(tokens: int) -> bool:
            return self._gpu_blocks(self._contexts_workload(tokens), left) >= shape.whole_blocks(tokens)

        longest = largest_that_fits(BLOCK_SIZE, shape.max_positions, fits, BLOCK_SIZE)
        if longest is None:
            raise KVCError(
                f"The weights leave no room for contexts on {self.device}. Lower max_sequences, raise "
                "memory_utilization, or set cache_tokens."
            )
        return self._contexts_workload(longest)

    def _contexts_workload(self, prompt_tokens: int) -> memory.Workload:
        limits = self.runner.shape, prompt_tokens, self.policy.max_sequences
        if self._served is None or not self._sizes_itself_on_a_gpu:
            return memory.Workload.of_limits(*limits, self._fit_tokens)
        replays = any(method and method.defines("replay_length") for method in self._served)
        return memory.Workload.of_served(*limits, self._served, self._chat() if replays else ChatFrame(None))

    def _capture(self, scheduler: Scheduler, work: memory.Workload) -> None:
        """Graphs are made in an empty pool. Steps that they do not cover run eagerly, and say so."""
        shape, pool, stepper = self.runner.shape, scheduler.pool, scheduler.stepper
        if self.eager or not shape.fused or pool.used:
            return
        with on_device(self.device, "the CUDA graphs. Set engine.eager=true"):
            if capture := graphs.capturer(self.runner.kernels, self.device):
                pool.hold_narrow_scores(work.scores_per_block(self.dtype.itemsize))
                if not stepper.covers(needs := work.graph_needs(shape)):
                    stepper.capture(needs, capture)


def _host_ceiling(runner: ModelRunner, dtype: torch.dtype) -> Callable[[], int]:
    block_bytes = memory.pool_block_bytes(runner.shape, dtype.itemsize)
    return lambda: memory.host_pool_blocks(block_bytes)[1]
