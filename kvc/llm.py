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
from kvc.kernels.interface import Kernels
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
from kvc.shape import BLOCK_SIZE, ModelShape


@functools.cache
def _warn_once(topic: str, notice: str) -> None:
    logging.getLogger("kvc").warning(notice)


class LLM(Runtime):
    """A model on a paged cache. Use it from one thread. Closing it, or leaving a `with` block, frees its memory.

    >>> prompt = "A long prompt. " * 32  # 480 tokens for this model, whose tokens are bytes
    >>> [full] = llm.generate([prompt], max_new_tokens=4, ignore_eos=True)
    >>> [small] = llm.generate([prompt], kvc.KVCompress(cache_size=48), max_new_tokens=4, ignore_eos=True)
    >>> len(small.token_ids), full.kv_bytes / small.kv_bytes
    (4, 10.0)
    """

    shape: ModelShape
    """The sizes of the model and of its cache."""
    tokenizer: Any
    """The model's tokenizer, or None for a folder without one. Such a model takes only token ids."""
    kernels: Kernels
    """The back end that was chosen. Its `name` is "torch", "cpu" or "triton"."""
    backend_reason: str
    """Why that back end was chosen, in words."""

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
        """The constructor loads the model. Its arguments are these:

        - `model` is a hub id, a folder or a `kvc.Checkpoint`.
        - `dtype` is float32, float16 or bfloat16. "auto" is float32 on a CPU, and on a GPU bfloat16, or float16 on a
          card that lacks it.
        - `device` is "cpu", "cuda" or "cuda:N". "auto" takes a GPU if there is one.
        - `backend` is "torch", "cpu" (C++) or "triton". "auto" takes the fastest that can run.
        - `cache_tokens` fixes the pool's size, in tokens of full cache. Without it, a CPU's pool begins at 1 GiB and
          grows when an operation cannot run otherwise. A GPU's takes what the weights and the activations leave: those
          of the longest prompt that can fit, or less if a stream's requests need less. It is kept, with its graphs,
          while it serves.
        - `memory_utilization` is the share of a GPU that weights, activations and the pool may take.
        - `preempt` admits whatever fits now and preempts the newest sequence when blocks run out, as a server does.
          Open contexts may then be dropped too, and are rebuilt when they are used. By default an operation reserves
          the room for its answer, or for its budget if it compresses while decoding.
        - `max_sequences` is the largest decoding batch.
        - `max_round_entries` bounds the entries that one round of compression may take under `preempt`.
        - `revision` is a branch, a tag or a commit on the hub.
        - `trust_remote_code` lets transformers run a tokenizer's code from the model's repository.
        - `say` is given the topic and the text of each notice, such as a setting that is not followed or a fallback. By
          default it logs a warning, once.
        - `eager` does without CUDA graphs.
        - `fused=False` runs a model on transformers' own layers, even if it is one that our faster blocks take.
        """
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
        self.counters = Counters()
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
        """Readies it for another job on the same weights. Methods are calibrated again, as their code may have
        changed.
        """
        self._require_open()
        self._end_stream()
        forget_calibrations(self.runner)
        self.counters, self._say = Counters(), say

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def prefill(self, prompt: Any, methods: Sequence[Method | Codec | None] = (), long_rope: bool = False) -> Context:
        """Returns the `kvc.Context` of a prompt, which is a string, chat messages or token ids.

        It gathers the scores of `methods`, and `Context.compress` then takes any of those at any budget. Under
        LongRoPE, a context that will grow past the model's switch needs `long_rope`.
        """
        return self.start_prefill(prompt, methods, long_rope).wait()

    def start_prefill(
        self, prompt: Any, methods: Sequence[Method | Codec | None] = (), long_rope: bool = False
    ) -> Context:
        """Starts `LLM.prefill`, and returns its context at once. `LLM.step` then does the work."""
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
        """Returns a `kvc.Output` for each prompt, in their order, with its greedy continuation.

        A prompt is a string, chat messages, or token ids in a list, an array or a tensor. `method=None` is the full
        cache. An answer stops at the model's end token, unless `ignore_eos` is set.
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
        """Yields a `kvc.Output` or a `kvc.Failure` for each cell of each request, as it finishes.

        All requests are checked before any work, and one that can never fit is refused. A request stops only at its own
        `stop_token_ids`. A new stream, or `generate`, ends the one before it.

        >>> cells = [None, kvc.KVCompress(cache_size=32), kvc.KVCompress(cache_size=256)]
        >>> request = kvc.Request(list(range(200)), cells, max_new_tokens=4, fidelity=True)
        >>> outputs = {out.cell: out for out in llm.stream([request])}
        >>> llm.counters.prefills
        1
        >>> outputs[1].kl > 0.01, outputs[2].kl < 1e-6  # the larger budget evicts nothing
        (True, True)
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
        """Checks the requests, and makes a pool that serves them and the graphs that decode in it. `stream`
        calls it.
        """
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
