"""The engine's front door."""

import contextlib
import dataclasses
import functools
import gc
import logging
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import Self

import torch

from kvc import memory
from kvc.cache.pool import BlockPool
from kvc.checkpoint.checkpoint import Checkpoint
from kvc.checkpoint.fp8 import verify_products
from kvc.checkpoint.loading import load_model
from kvc.errors import KVCError, require_int
from kvc.kernels.check import verify_kernels
from kvc.kernels.choice import choose_kernels
from kvc.kernels.tf32 import without_tf32
from kvc.methods.base import Method
from kvc.methods.idle import idle_parts
from kvc.methods.prompt import ChatFrame
from kvc.model import graphs
from kvc.model.devices import gpu_obstacle, resolve_device, resolve_dtype
from kvc.model.fused import FusedRunner
from kvc.model.proof import prove
from kvc.model.runner import ModelRunner
from kvc.model.stock import StockRunner
from kvc.request import Failure, Output, Request
from kvc.scheduler.admission import takes_long_rope
from kvc.scheduler.requirements import check_requests, comfortable_blocks, replay_reach, require_pool
from kvc.scheduler.scheduler import Counters, Policy, Scheduler
from kvc.shape import BLOCK_SIZE


@functools.cache
def _warn_once(topic: str, notice: str) -> None:
    logging.getLogger("kvc").warning(notice)


class LLM:
    """A model on a paged cache.

    Args:
        model: A hub id or a folder.
        dtype: float32, float16 or bfloat16. "auto" is float32 on a CPU and bfloat16 on a GPU, or float16 on an old one.
        device: "auto" takes a GPU if there is one.
        backend: "torch", "cpu" (C++) or "triton". "auto" takes the fastest that can run.
        cache_tokens: The pool, in tokens of full cache. None sizes it for the requests and the device.
        memory_utilization: The share of a GPU that weights, activations and the pool may take.
        preempt: Admit whatever fits now and preempt later, as a server does. The default reserves each
            answer's room, so that its tokens do not depend on the pool.
        max_sequences: The largest decoding batch.
        max_round_entries: With `preempt`, the entries that one round of compression may take.
        say: Is given the topic and the text of each notice: a setting that is not followed, or a fallback.
            The default logs a warning.
        eager: Do without CUDA graphs.
        fused: False runs a model on transformers' own layers, even if it is one that our faster blocks take.
    """

    def __init__(
        self,
        model: str | Path | Checkpoint,
        dtype: str | torch.dtype = "auto",
        device: str | torch.device = "auto",
        *,
        backend: str = "auto",
        cache_tokens: int | None = None,
        memory_utilization: float = 0.92,
        preempt: bool = False,
        max_sequences: int = 256,
        max_round_entries: int | None = None,
        revision: str | None = None,
        trust_remote_code: bool = False,
        say: Callable[[str, str], None] = _warn_once,
        eager: bool = False,
        fused: bool = True,
    ) -> None:
        require_int("max_sequences", max_sequences, 1)
        if cache_tokens is not None:
            require_int("cache_tokens", cache_tokens, BLOCK_SIZE)
        if not 0 < memory_utilization <= 1:
            raise KVCError(f"memory_utilization must be above 0 and at most 1, not {memory_utilization}.")
        self.device = resolve_device(device)
        if device == "auto" and (obstacle := gpu_obstacle()):
            say("gpu", f"The device is {self.device}. {obstacle}")
        self.dtype = resolve_dtype(dtype, self.device)
        self.checkpoint = (
            model if isinstance(model, Checkpoint) else Checkpoint(model, revision, None, trust_remote_code)
        )
        self.shape, self.tokenizer = self.checkpoint.shape, self.checkpoint.tokenizer
        self.shape = self.shape if fused else dataclasses.replace(self.shape, fused=False)
        self._chat = functools.cache(functools.partial(ChatFrame.of, self.tokenizer))
        self.cache_tokens, self.memory_utilization = cache_tokens, memory_utilization
        self.policy = Policy(preempt, max_sequences, max_round_entries)
        self.kernels, self.backend_reason = choose_kernels(backend, self.device, self.dtype, self.shape.head_dim)
        if self.kernels.name == "torch" and backend == "auto":
            say("back end", f"Using the slower PyTorch back end: {self.backend_reason}.")
        for topic, notice in self.checkpoint.notices.items():
            say(topic, notice)
        memory.require_room_for_weights(self.checkpoint.config, self.shape, self.dtype, self.device)
        self.eager, self._say = eager, say
        self.pool: BlockPool | None = None
        self._stepper: graphs.Stepper | None = None
        self.counters = Counters()  # of the latest run
        self._latest_run: Generator[Output | Failure, None, None] | None = None
        with self._on_device("the weights. Use a smaller or an FP8 model, or a larger card"):
            if self.device.type == "cuda":
                verify_kernels(self.kernels, self.device, self.dtype, self.shape)
            weights = load_model(self.checkpoint, self.dtype, self.device, say, self.shape.fused)
            verify_products(weights, self.kernels, self.dtype, say)
            kind = FusedRunner if self.shape.fused else StockRunner
            self.runner: ModelRunner = kind(weights, self.shape, self.kernels, self.device, self.dtype)
            if isinstance(self.runner, StockRunner):
                prove(self.runner)
                if self.device.type == "cuda" and not eager:
                    say("graphs", "This model runs on transformers' own layers, eagerly, without CUDA graphs.")

    def close(self) -> None:
        """Frees the weights and the pool, whatever still refers to this object."""
        if self._latest_run is not None:
            self._latest_run.close()
        self.pool = self._stepper = self._latest_run = None
        if runner := vars(self).pop("runner", None):
            vars(runner).clear()
        gc.collect()
        if self.device.type == "cuda":
            torch.cuda.empty_cache()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def generate(
        self,
        prompts: str | Sequence[str | Sequence[int]],
        method: Method | None = None,
        max_new_tokens: int = 64,
        ignore_eos: bool = False,
    ) -> list[Output]:
        """Greedy continuations of strings or token-id lists, in their order. `method=None` is the full cache."""
        stop = () if ignore_eos else self.checkpoint.end_token_ids
        listed = [prompts] if isinstance(prompts, str) else prompts
        requests = [Request(self._encode(p), [method], max_new_tokens, stop, tag=i) for i, p in enumerate(listed)]
        outputs = []
        with contextlib.closing(self.stream(requests)) as results:
            for result in results:
                if isinstance(result, Failure):
                    raise result.error
                outputs.append(result)
        return sorted(outputs, key=lambda output: output.request.tag)

    def stream(self, requests: Sequence[Request]) -> Generator[Output | Failure, None, None]:
        """Yields each cell of each request as it finishes. All requests are checked before any work.

        A new stream ends the one before it.
        """
        if self._latest_run is not None:
            self._latest_run.close()
        pool = self.prepare(requests)
        self._latest_run = self._run(Scheduler(self.runner, pool, self.policy, requests, self._stepper, self._chat))
        return self._latest_run

    def prepare(self, requests: Sequence[Request]) -> BlockPool:
        """Checks the requests and makes a pool for them, and the graphs that decode in it."""
        check_requests(requests, self.shape, self.cache_tokens, self.policy.preempt)
        on_gpu, work = self.device.type == "cuda", self._workload(requests)
        self._announce(requests)
        if self.cache_tokens is not None:
            blocks = self.shape.blocks(self.cache_tokens // BLOCK_SIZE * BLOCK_SIZE)
        else:
            if on_gpu:  # its memory counts as free, and the activations may need another share
                self.pool = self._stepper = None
            blocks = self._automatic_pool(requests)
            remedy = "Lower max_prompt_tokens or max_new_tokens" + (
                ", or raise engine.memory_utilization." if on_gpu else "."
            )
            require_pool(requests, self.shape, blocks, self.policy.preempt, remedy)
        scores = work.scores_per_block(self.dtype.itemsize)
        if self.pool is None or self.pool.size != blocks or self.pool.narrow_scores.shape[1] < scores:
            self.pool = self._stepper = None
            with self._on_device("the pool. Lower engine.cache_tokens or engine.memory_utilization"):
                self.pool = BlockPool(blocks, self.shape.head_dim, self.dtype, self.device, scores)
        self._stepper = self._stepper or graphs.Stepper(self.runner, self.pool, self._say)
        needs = work.graph_needs(self.shape)
        if self.shape.fused and not self.eager and not (self._stepper.needs and self._stepper.needs.cover(needs)):
            with self._on_device("the CUDA graphs. Set engine.eager=true"):
                if capture := graphs.capturer(self.kernels, self.device):
                    self._stepper.capture(needs, capture)
        return self.pool

    def _workload(self, requests: Sequence[Request]) -> memory.Workload:
        replayed = max((replay_reach(request, self.shape, self._chat) for request in requests), default=0)
        return memory.Workload.of(requests, self.shape, self.policy.max_sequences, self.policy.preempt, replayed)

    def _announce(self, requests: Sequence[Request]) -> None:
        shape = self.shape
        for method in {id(m): m for request in requests for m in request.methods if m}.values():
            for topic, notice in idle_parts(method).items():
                self._say(topic, notice)
        if any(
            len(r.token_ids) + replay_reach(r, shape, self._chat) > shape.context for r in requests if any(r.methods)
        ):
            self._say(
                "replay", f"A replay runs past the model's {shape.context:,} positions, where it may attend poorly."
            )
        if any(takes_long_rope(r, shape) and len(r.token_ids) <= (shape.rope_switch or 0) for r in requests):
            self._say(
                "long rope",
                f"Some answers could cross LongRoPE's switch at {shape.rope_switch:,} tokens. Their sequences use the "
                "long factors from the start, as cached keys are not rotated again.",
            )

    def _automatic_pool(self, requests: Sequence[Request]) -> int:
        work, itemsize = self._workload(requests), self.dtype.itemsize
        block_bytes = memory.pool_block_bytes(self.shape, itemsize, work)
        if self.device.type != "cuda":
            comfortable = max((comfortable_blocks(r, self.shape, self.policy.preempt) for r in requests), default=0)
            return memory.host_pool_blocks(block_bytes, comfortable)
        config, kernels = self.checkpoint.config, self.kernels.name
        beside = memory.beside_pool_bytes(config, self.shape, self.dtype, self.device, work, kernels, self.eager)
        return max(memory.gpu_bytes_left(self.device, self.memory_utilization) - beside, 0) // block_bytes

    def _run(self, scheduler: Scheduler) -> Generator[Output | Failure, None, None]:
        self.counters = scheduler.counters
        try:
            while not scheduler.done:
                with self._on_device("activations. Lower engine.memory_utilization or engine.cache_tokens"):
                    results = scheduler.advance()
                for result in results:
                    if isinstance(result, Output):
                        result.text = self.checkpoint.decode(result.token_ids)
                    yield result
        except BaseException:
            scheduler.pool.reset()
            raise

    def _encode(self, prompt: str | Sequence[int]) -> Sequence[int]:
        if isinstance(prompt, int):
            raise KVCError("generate takes a list of prompts. Wrap one list of token ids in another list.")
        if not isinstance(prompt, str):
            return prompt
        if self.tokenizer is None:
            raise KVCError(f"{self.checkpoint.name} has no tokenizer. Save one there, or pass token ids.")
        return self.tokenizer(prompt, verbose=False)["input_ids"]

    @contextlib.contextmanager
    def _on_device(self, what_and_remedy: str) -> Iterator[None]:
        """Triton launches on the current device, so that must be ours."""
        try:
            with torch.cuda.device(self.device if self.device.type == "cuda" else -1), without_tf32():
                yield
        except (RuntimeError, MemoryError) as error:
            if isinstance(error, torch.OutOfMemoryError | MemoryError) or "can't allocate memory" in str(error):
                raise KVCError(f"Out of memory on {self.device} for {what_and_remedy}.") from error
            raise
