"""vLLM as the uncompressed reference, behind the part of `kvc.LLM` that the harness uses."""

import math
import os
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from typing import Self

import torch

from kvc import BLOCK_SIZE, GIB, Checkpoint, Counters, Failure, KVCError, Output, Request, check_requests, first_line
from kvc_eval.running.vllm_memory import VllmPlan, default_batched_tokens


def require_vllm() -> None:
    if find_spec("vllm") is None:
        raise KVCError(
            "engine=vllm needs vLLM, which pins its own torch. Install the extra kv-compress[vllm] in an "
            "environment of its own: pip install '.[vllm]' in a clone."
        )


def accepted_share(asked: float, free: int, total: int) -> float:
    """vLLM refuses a share that is not free when it looks, which is after it has taken up to a GiB itself."""
    return min(asked, math.floor(100 * (free - (1 << 30)) / total) / 100)


class VllmEngine:
    backend = "vllm"

    def __init__(
        self,
        checkpoint: Checkpoint,
        dtype: torch.dtype,
        longest: int,
        cache_tokens: int | None,
        memory_utilization: float,
        max_sequences: int,
        eager: bool = False,
        say: Callable[[str, str], None] = lambda topic, text: None,
        card: str = "",
    ) -> None:
        """`longest` is the most tokens of any prompt with its answer, and `card` the GPU's name."""
        require_vllm()
        os.environ.setdefault("VLLM_NO_USAGE_STATS", "1")
        os.environ.setdefault("VLLM_ENABLE_V1_MULTIPROCESSING", "0")
        os.environ.setdefault("VLLM_LOGGING_LEVEL", "WARNING")
        import vllm

        self.checkpoint, self.shape, self.counters = checkpoint, checkpoint.shape, Counters()
        self.block_bytes = self.shape.block_bytes(dtype.itemsize)
        self.cache_tokens = cache_tokens
        if cache_tokens is None and not torch.cuda.is_available():
            cache_tokens = 4 * longest + 1024  # left alone, it takes most of the host's memory
        pool_bytes = cache_tokens and self.shape.blocks(cache_tokens // BLOCK_SIZE * BLOCK_SIZE) * self.block_bytes
        share, on_card = 0.1, {}
        if torch.cuda.is_available():
            free, total = torch.cuda.mem_get_info()
            share = accepted_share(memory_utilization, free, total)
            if share < memory_utilization:
                lowered = f"engine.memory_utilization is {share}, not {memory_utilization}"
                say("utilisation", f"{lowered}: vLLM finds no more free.")
            room = min(free + GIB, total) if cache_tokens else int(share * total)  # the plan counts our own context
            default, plan = default_batched_tokens(total, card), VllmPlan(checkpoint, dtype.itemsize, max_sequences)
            batched = on_card["max_num_batched_tokens"] = plan.batched_tokens(default, cache_tokens, longest, room)
            if batched < default:
                say("batched tokens", f"vLLM takes {batched:,} tokens a step, as its usual {default:,} do not fit.")
        changed = [*checkpoint.overrides, *(["rope_parameters"] if checkpoint.rescued_rope_base else [])]
        changed = ["rope_parameters" if name.startswith("rope_") else name for name in changed]
        try:
            self._llm = vllm.LLM(
                str(checkpoint.download()),
                skip_tokenizer_init=True,
                dtype=str(dtype).removeprefix("torch."),
                max_model_len=longest,
                max_num_seqs=max_sequences,
                kv_cache_memory_bytes=pool_bytes,
                gpu_memory_utilization=share,
                hf_overrides={name: getattr(checkpoint.config, name) for name in changed},
                enable_prefix_caching=False,
                generation_config="vllm",
                enforce_eager=eager,
                disable_log_stats=False,
                trust_remote_code=checkpoint.trust_remote_code,
                **on_card,
            )
        except (ValueError, RuntimeError) as error:
            raise KVCError(f"vLLM did not start: {first_line(error)} Check engine.cache_tokens and its log.") from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """A card's memory comes back only when the process ends, so each job of a sweep has its own."""
        del self._llm

    def stream(self, requests: Sequence[Request]) -> Iterator[Output | Failure]:
        from vllm import SamplingParams
        from vllm.sampling_params import RequestOutputKind

        check_requests(requests, self.shape, None, preempt=True)
        engine, self.counters = self._llm.llm_engine, Counters()
        preempted_before = self._preemptions()

        def submit(index: int, request: Request, begun: list[int]) -> None:
            stops = list(request.stop_token_ids)
            settings = SamplingParams(
                temperature=0,
                max_tokens=request.max_new_tokens - len(begun),
                min_tokens=int(bool(stops) and not request.stop_at_first_token),
                stop_token_ids=stops,
                ignore_eos=True,  # only the request's own stop tokens count
                detokenize=False,
                output_kind=RequestOutputKind.CUMULATIVE,
            )
            engine.add_request(
                f"{index}:{len(begun)}",
                {"prompt_token_ids": [*map(int, request.token_ids), *map(int, request.question_ids), *begun]},
                settings,
            )

        begun: dict[int, list[int]] = {}  # a stop token in first place that did not end its answer
        times: list[list[float]] = [[] for _ in requests]
        for index, request in enumerate(requests):
            submit(index, request, [])
        while engine.has_unfinished_requests():
            stepped, now = engine.step(), time.perf_counter()
            self.counters.max_batch = max(self.counters.max_batch, len(stepped))
            for result in stepped:
                index = int(result.request_id.partition(":")[0])
                request, token_ids = requests[index], [*begun.get(index, ()), *result.outputs[0].token_ids]
                times[index] += [now] * (len(token_ids) - len(times[index]))
                if not result.finished:
                    continue
                if request.ignore_first_stop and len(token_ids) == 1 < request.max_new_tokens:
                    submit(index, request, begun.setdefault(index, token_ids))
                else:
                    yield from self._outputs(request, token_ids, times[index])
        self.counters.preemptions = self._preemptions() - preempted_before

    def _outputs(self, request: Request, token_ids: list[int], times: list[float]) -> Iterator[Output]:
        if stop_when := request.stop_when:  # vLLM cannot ask it, so the answer is cut afterwards
            ends = (end for end in range(1, len(token_ids)) if stop_when(token_ids[:end]))
            token_ids = token_ids[: next(ends, None)]
        text = self.checkpoint.decode(token_ids)
        fed = len(request.token_ids) + len(request.question_ids) + len(token_ids) - 1
        peak = self.shape.blocks(fed) * self.block_bytes
        steps = range(len(request.token_ids) + len(request.question_ids) + 1, fed + 1) or [fed]  # each one's entries
        read = statistics.fmean(map(self.shape.blocks, steps)) * self.block_bytes
        for cell in range(len(request.methods)):
            yield Output(
                request,
                cell,
                token_ids,
                self.shape.blocks(len(request.token_ids)) * self.block_bytes,
                text,
                peak_kv_bytes=peak,
                read_bytes=read,
                token_times=times[: len(token_ids)],
            )

    def _preemptions(self) -> int:
        return int(sum(metric.value for metric in self._llm.get_metrics() if metric.name == "vllm:num_preemptions"))
