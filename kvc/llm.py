"""The engine's front door."""

import contextlib
import dataclasses
import functools
import logging
import os
import weakref
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import torch

from kvc import memory
from kvc.cache.pool import BlockPool
from kvc.checkpoint.checkpoint import Checkpoint
from kvc.checkpoint.fp8 import verify_products
from kvc.checkpoint.loading import load_model
from kvc.codecs.base import Codec
from kvc.context import Context
from kvc.engine.limits import Counters, Limits
from kvc.errors import KVCError, require_int
from kvc.inputs import is_one_prompt, require_known_tokens, token_ids_of
from kvc.kernels.check import verify_kernels
from kvc.kernels.choice import choose_kernels
from kvc.methods.base import Method
from kvc.methods.calibration import forget_calibrations
from kvc.methods.idle import idle_parts
from kvc.methods.prompt import ChatFrame
from kvc.methods.whole import as_method
from kvc.model.devices import gpu_obstacle, resolve_device, resolve_dtype
from kvc.model.fused import FusedRunner
from kvc.model.proof import prove
from kvc.model.stock import StockRunner
from kvc.request import Failure, Output, Request
from kvc.requirements import check_requests, replay_reach
from kvc.rows.answering import Answering
from kvc.runtime import Runtime, on_device
from kvc.shape import BLOCK_SIZE


@functools.cache
def _warn_once(topic: str, notice: str) -> None:
    logging.getLogger("kvc").warning(notice)


class LLM(Runtime):
    """A model on a paged cache.

    Args:
        model: A hub id or a folder.
        dtype: float32, float16 or bfloat16. "auto" is float32 on a CPU and bfloat16 on a GPU, or float16 on an old one.
        device: "auto" takes a GPU if there is one.
        backend: "torch", "cpu" (C++) or "triton". "auto" takes the fastest that can run.
        cache_tokens: The pool, in tokens of full cache. None sizes it for the device.
        memory_utilization: The share of a GPU that weights, activations and the pool may take.
        preempt: Admit whatever fits now and preempt later, as a server does. Open contexts may then be dropped
            too, and are rebuilt when they are used. The default reserves each answer's room.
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
        if not isinstance(model, str | os.PathLike | Checkpoint):
            raise KVCError(
                f"LLM takes a hub id or a folder, not a loaded {type(model).__name__}: it lays the weights out in its "
                "own way. Pass the model's name_or_path, or save it and its tokenizer with save_pretrained(folder)."
            )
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
        self.policy = Limits(preempt, max_sequences, max_round_entries)
        self.kernels, self.backend_reason = choose_kernels(backend, self.device, self.dtype, self.shape.head_dim)
        if self.kernels.name == "torch" and backend == "auto":
            say("back end", f"Using the slower PyTorch back end: {self.backend_reason}.")
        for topic, notice in self.checkpoint.notices.items():
            say(topic, notice)
        memory.require_room_for_weights(self.checkpoint.config, self.shape, self.dtype, self.device)
        self.eager, self._say = eager, say
        self.counters = Counters()  # since the latest stream began
        with on_device(self.device, "the weights. Use a smaller or an FP8 model, or a larger card"):
            if self.device.type == "cuda":
                verify_kernels(self.kernels, self.device, self.dtype, self.shape)
            weights = load_model(self.checkpoint, self.dtype, self.device, say, self.shape.fused)
            verify_products(weights, self.kernels, self.dtype, say)
            kind = FusedRunner if self.shape.fused else StockRunner
            self.runner = kind(weights, self.shape, self.kernels, self.device, self.dtype)
            if isinstance(self.runner, StockRunner):
                prove(self.runner)
                if self.device.type == "cuda" and not eager:
                    say("graphs", "This model runs on transformers' own layers, eagerly, without CUDA graphs.")

    def close(self) -> None:
        """Frees the weights and the pool, whatever still refers to this object."""
        self._end_stream()
        self._free()

    def begin_anew(self, say: Callable[[str, str], None] = _warn_once) -> None:
        """For another job on the same weights. Its methods are calibrated again, as their code may have changed."""
        self._require_open()
        self._end_stream()
        forget_calibrations(self.runner)
        self.counters, self._say = Counters(), say

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def prefill(self, prompt: Any, methods: Sequence[Method | Codec | None] = (), long_rope: bool = False) -> Context:
        """A context of a string, chat messages or token ids, with the scores that `methods` will compress it by.

        Under LongRoPE, a context that will grow past the model's switch needs `long_rope`.
        """
        return self.start_prefill(prompt, methods, long_rope).wait()

    def start_prefill(
        self, prompt: Any, methods: Sequence[Method | Codec | None] = (), long_rope: bool = False
    ) -> Context:
        """Returns at once. `step` then does the work."""
        token_ids, shape = token_ids_of(prompt, self.tokenizer, self.checkpoint.name), self.shape
        listed = list(methods) if isinstance(methods, Iterable) and not isinstance(methods, str) else [methods]
        told = [method for method in map(as_method, listed) if method]
        if not token_ids:
            raise KVCError("A prompt is empty. Give it at least one token.")
        if len(token_ids) > shape.max_positions:
            raise KVCError(
                f"A prompt of {len(token_ids):,} tokens passes the model's context of {shape.max_positions:,}. Cut it."
            )
        require_known_tokens(token_ids, shape.vocab_size)
        self._announce_idle_parts(told)
        long_rope = shape.takes_long_rope(len(token_ids)) or bool(long_rope and shape.rope_switch)
        return Context._made_by(self, self._prefill_of(token_ids, told, long_rope).snapshot())

    def generate(
        self, prompts: Any, method: Method | Codec | None = None, max_new_tokens: int = 64, ignore_eos: bool = False
    ) -> list[Output]:
        """Greedy continuations, in the order of the prompts. `method=None` is the full cache.

        A prompt is a string, chat messages, or token ids in a list, an array or a tensor.
        """
        stop = () if ignore_eos else self.checkpoint.end_token_ids
        listed = [prompts] if is_one_prompt(prompts) or isinstance(prompts, Mapping) else prompts
        requests = [Request(self._encode(p), [method], max_new_tokens, stop, tag=i) for i, p in enumerate(listed)]
        outputs = []
        with contextlib.closing(self.stream(requests)) as results:
            for result in results:
                if isinstance(result, Failure):
                    raise result.error
                outputs.append(result)
        return sorted(outputs, key=lambda output: output.request.tag)

    def stream(self, requests: Iterable[Request]) -> Generator[Output | Failure, None, None]:
        """Yields each cell of each request as it finishes. All requests are checked before any work.

        A request stops only at its own `stop_token_ids`. A new stream, or `generate`, ends the one before it.
        """
        self._require_open()
        self._end_stream()
        requests = list(requests) if isinstance(requests, Iterable) else [requests]
        self.counters = Counters()
        self.prepare(requests)
        assert self._scheduler is not None
        answering = Answering(self._scheduler, self._chat)
        answering.add(requests)
        self._latest_run = weakref.ref(answering)
        return self._run(answering)

    def prepare(self, requests: Sequence[Request]) -> BlockPool:
        """Checks the requests, and sees to a pool that serves them and to the graphs that decode in it."""
        self._require_open()
        check_requests(requests, self.shape, self.cache_tokens, self.policy.preempt)
        self._announce(requests)
        return self._for_requests(requests, self._workload(requests)).pool

    def memory_plan(self, requests: Sequence[Request]) -> dict[str, int]:
        """Prepares for the requests, and gives the bytes that a GPU is planned to hold while they run.

        The parts are "weights", "pool and graphs", "activations", and "runtime" for CUDA's context and the allocator.
        """
        pool, work, itemsize = self.prepare(requests), self._workload(requests), self.dtype.itemsize
        graphs = memory.graph_bytes(self.shape, itemsize, work) if self.shape.fused and not self.eager else 0
        return {
            "weights": memory.weight_bytes(self.checkpoint.config, self.shape, itemsize),
            "pool and graphs": pool.size * memory.pool_block_bytes(self.shape, itemsize, work) + graphs,
            "activations": self._beside_pool(work) - graphs,
            "runtime": memory.RUNTIME_BYTES,
        }

    def _end_stream(self) -> None:
        if stream := self._latest_run and self._latest_run():
            stream.close()
        self._latest_run = None

    def _workload(self, requests: Sequence[Request]) -> memory.Workload:
        replayed = max((replay_reach(request, self.shape, self._chat) for request in requests), default=0)
        return memory.Workload.of(requests, self.shape, self.policy.max_sequences, self.policy.preempt, replayed)

    def _announce_idle_parts(self, methods: Iterable[Method | None]) -> None:
        for method in {id(method): method for method in methods if method}.values():
            for topic, notice in idle_parts(method).items():
                self._say(topic, notice)

    def _announce(self, requests: Sequence[Request]) -> None:
        shape = self.shape
        self._announce_idle_parts(method for request in requests for method in request.cells)
        for request in (request for request in requests if any(request.methods)):
            if replayed := replay_reach(request, shape, self._chat):
                self._announce_replay(len(request.token_ids) + replayed)
        if any(shape.takes_long_rope(r.tokens_fed) and not shape.takes_long_rope(len(r.token_ids)) for r in requests):
            self._say(
                "long rope",
                f"Some answers could cross LongRoPE's switch at {shape.rope_switch:,} tokens. Their sequences use the "
                "long factors from the start, as cached keys are not rotated again.",
            )

    def _run(self, answering: Answering) -> Generator[Output | Failure, None, None]:
        with contextlib.closing(answering):
            while not answering.done or answering.was_cut_short:
                if answering.was_cut_short:
                    raise KVCError(
                        "This stream was ended by a later one, by generate or by close, before all of its results had "
                        "come. Finish it first, as with list(llm.stream(...))."
                    )
                with self._working():
                    results = answering.advance()
                for result in results:
                    if isinstance(result, Output):
                        result.text = self.checkpoint.decode(result.token_ids)
                    yield result

    def _encode(self, prompt: Any) -> Sequence[int]:
        if isinstance(prompt, int):
            raise KVCError("generate takes a list of prompts. Wrap one list of token ids in another list.")
        return token_ids_of(prompt, self.tokenizer, self.checkpoint.name)
