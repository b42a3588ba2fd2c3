"""One measurement by one contender, in a process of its own: `python contenders.py NAME JOB.json`.

Each runs in its own environment, and so imports only what it needs. The last line printed is the
result. Loading and one short warm-up are outside the clock, for everyone.
"""

import dataclasses
import functools
import json
import runpy
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

Job = dict[str, Any]


def timed(work: Callable[[], Any]) -> float:
    torch = sys.modules.get("torch")
    wait = torch.cuda.synchronize if torch and torch.cuda.is_initialized() else lambda: None
    wait()
    start = time.perf_counter()
    work()
    wait()
    return time.perf_counter() - start


def ours(job: Job) -> Job:
    import kvc
    import kvc_baselines

    llm = kvc.LLM(
        job["model"],
        job["dtype"],
        job["device"],
        cache_tokens=job.get("pool"),
        preempt="pool" in job,
        fused=job.get("fused", True),
    )
    methods: list[Any] = [
        getattr(kvc_baselines, name)(**{"cache_size" if budget >= 1 else "evicted_share": budget}, layout="grouped")
        for name, budget in job.get("cells", [])
    ]
    if "rate" in job:
        triggers: Any = {"compress_on_prefill": True, "compress_on_pressure": True}
        methods = [kvc.KVCompress(compression_rate=job["rate"], protected_window=32, **triggers)]
    if fidelity := job.get("fidelity", False):
        methods = runpy.run_path(str(Path(__file__).with_name("count_launches.py")))["table2_cells"](job["cache_sizes"])
    llm.generate([job["prompts"][0][:64]], max_new_tokens=4)
    requests = [
        kvc.Request(prompt, methods or [None], job["new_tokens"], fidelity=fidelity) for prompt in job["prompts"]
    ]
    if "turns" in job:
        requests = [turn for request in requests for turn in _turns(request, job["turns"])]
    if job["device"] == "cuda":  # compiles the kernels of compression
        list(llm.stream([kvc.Request(job["prompts"][0], methods or [None], 2)]))
    outputs: list[Any] = []
    results = llm.stream(requests)  # makes the pool and the graphs, as vLLM does when it loads
    seconds = timed(lambda: outputs.extend(results))
    assert all(len(output.token_ids) == job["new_tokens"] for output in outputs)
    shape, length = llm.shape, len(job["prompts"][0])
    projections = 2 * length * shape.hidden_size * (shape.query_heads + 2 * shape.kv_heads) * shape.head_dim
    heads = shape.query_heads * shape.head_dim
    rest = 2 * length * (shape.hidden_size * (heads + 3 * shape.mlp_size) + length * heads)
    operations = shape.layers * projections + (shape.layers - 1) * rest  # the last layer finishes one token
    return {"seconds": seconds, "max_batch": llm.counters.max_batch, "prefill_operations": operations}


def _turns(request: Any, count: int) -> list[Any]:
    """As under history=reference. A question and a reference have 24 tokens each, which are the prompt's own."""
    import kvc

    questions = [request.token_ids[: 24 + 48 * turn] for turn in range(count)]
    reach = len(questions[-1]) + request.max_new_tokens - 1
    return [
        dataclasses.replace(request, question_ids=ids, shares_prefill=id(request), turn=kvc.Turn(len(ids) - 1, reach))
        for ids in questions
    ]


def kept_context(job: Job) -> Job:
    """The time to compress a prefilled prompt with `method`, or with `steps` that of one decoding step afterwards."""
    import kvc
    import kvc_baselines

    makers = {"kvc-replay": kvc.KVCReplay, "kvzip": kvc_baselines.KVzip}
    methods = [makers[job["method"]](cache_size=job["cache_size"])] if job["method"] else []
    llm = kvc.LLM(job["model"], job["dtype"], job["device"])

    def measure(prompt: list[int]) -> float:
        contexts = [llm.prefill(prompt, methods=methods)]
        seconds = timed(lambda: contexts.extend(contexts[0].compress(method) for method in methods))
        if steps := job.get("steps"):  # the first token needs no step
            return timed(lambda: contexts[-1].generate(steps + 1, ignore_eos=True)) / steps
        return seconds

    measure(job["prompts"][0][: 2 * job["cache_size"]])
    return {"seconds": measure(job["prompts"][0])}


def matrix_product(job: Job) -> Job:
    import torch

    size = 2048 if job["device"] == "cpu" else 8192
    x = torch.randn(size, size, device=job["device"]).to(getattr(torch, job["dtype"]))
    seconds = min(timed(lambda: x @ x.T) for _ in range(5))
    return {"seconds": seconds, "flops": 2 * size**3 / seconds}


def _press(name: str, budget: float, length: int) -> Any:
    """kvpress's own form of one of our methods. A budget below 1 is an evicted share."""
    import kvpress

    if name == "CriticalKV":
        return kvpress.CriticalAdaKVPress(kvpress.SnapKVPress(budget))
    if budget < 1:
        return getattr(kvpress, f"{name}Press")(budget)
    scorer = kvpress.PyramidKVPress if name == "PyramidKV" else kvpress.SnapKVPress
    press = scorer(compression_ratio=max(1 - budget / length, 0), window_size=32, kernel_size=7)
    return kvpress.AdaKVPress(press, alpha_safeguard=0.5) if name == "AdaSnapKV" else press


def transformers(job: Job) -> Job:
    """With cells, this is kvpress: a run of the model for each."""
    import contextlib

    import torch
    from transformers import AutoModelForCausalLM, DynamicCache

    model = AutoModelForCausalLM.from_pretrained(job["model"], dtype=job["dtype"], attn_implementation="sdpa")
    model.to(job["device"])

    @torch.inference_mode()
    def answer(prompt: list[int], new_tokens: int, cell: tuple[str, float] | None) -> None:
        press: Any = _press(*cell, len(prompt)) if cell else contextlib.nullcontext
        cache = DynamicCache()
        with press(model):
            logits = model(torch.tensor([prompt], device=model.device), past_key_values=cache, logits_to_keep=1).logits
        for position in range(len(prompt), len(prompt) + new_tokens - 1):
            token, place = logits[:, -1:].argmax(-1), torch.tensor([[position]], device=model.device)
            logits = model(token, past_key_values=cache, position_ids=place).logits

    cells = job.get("cells", [None])
    answer(job["prompts"][0][:64], 2, cells[0])
    runs = [functools.partial(answer, prompt, job["new_tokens"], cell) for prompt in job["prompts"] for cell in cells]
    return {"seconds": sum(map(timed, runs))}


def vllm(job: Job) -> Job:
    import torch

    import kvc
    from kvc.checkpoint.checkpoint import Checkpoint
    from kvc_eval.running.vllm_engine import VllmEngine

    longest = len(job["prompts"][0]) + job["new_tokens"]
    engine = VllmEngine(
        Checkpoint(job["model"]), getattr(torch, job["dtype"]), longest, job.get("pool"), 0.9, 256, job["eager"]
    )
    list(engine.stream([kvc.Request(prompt[:64], max_new_tokens=4) for prompt in job["prompts"][:2]]))
    requests = [kvc.Request(prompt, max_new_tokens=job["new_tokens"]) for prompt in job["prompts"]]
    seconds = timed(lambda: list(engine.stream(requests)))
    return {"seconds": seconds, "max_batch": engine.counters.max_batch, "preemptions": engine.counters.preemptions}


def paged_attention(job: Job) -> Job:
    """Seconds to attend over 1 GiB of scattered blocks, or with `plain` just to read as much.

    With `narrow`, all but a head's last entry have 8-bit keys and 4-bit values, and lie in the first of those blocks.
    """
    import torch

    from kvc.cache.pool import BlockPool
    from kvc.kernels.choice import choose_kernels
    from kvc.kernels.heads import PagedHeads
    from kvc.kernels.narrow import NarrowForm

    dtype, device = getattr(torch, job["dtype"]), torch.device(job["device"])
    torch.set_default_device(device)
    length, group, dim = job.get("length", 4096), 3, 64
    heads = (1 << 23) // dtype.itemsize // length
    pool = BlockPool(heads * length // 16, dim, dtype, device)
    pool.keys.normal_(), pool.values.normal_()
    readers = torch.tensor([(head * group, group, 0) for head in range(heads)], dtype=torch.int32)
    lengths, starts = torch.full((heads,), length, dtype=torch.int32), torch.arange(heads) * (length // 16)
    layout = PagedHeads(torch.randperm(pool.size).int(), starts, lengths, readers, length, group, 0)
    if job.get("narrow"):
        form = NarrowForm(8, 4, dim, dtype.itemsize)
        span = torch.tensor([form.blocks(length - 1) * 16, length - 1, 8, 4], dtype=torch.int32)
        layout = dataclasses.replace(layout, spans=span.repeat(heads, 1), forms=(form,))
    query, kernels = torch.randn(heads, group, dim).to(dtype), choose_kernels("auto", device, dtype, dim)[0]

    def work() -> Any:
        if job["plain"]:
            return pool.keys.view(torch.float32).sum(), pool.values.view(torch.float32).sum()
        return kernels.paged_attention(query, pool, layout, dim**-0.5)

    seconds = sorted(timed(work) for _ in range(9))[4]
    return {"seconds": seconds, "gigabytes_per_second": 2 * pool.keys.nbytes / seconds / 1e9}


def sparse_reading(job: Job) -> Job:
    """Seconds of a step's attention under Quest, its selection included, or with `plain` over every block."""
    module = runpy.run_path(str(Path(__file__).with_name("sparse_reading.py")))
    return {"seconds": module["seconds_a_step"](job["dtype"], job["device"], not job["plain"], timed)}


def scoring(job: Job) -> Job:
    """With `plain`, ROUGE and code similarity come from the packages; the cheap metrics are ours on both sides."""
    from kvc_eval.io.files import digest
    from kvc_eval.tasks.longbench.metrics import score_prediction
    from kvc_eval.tasks.longbench.verification import package_metrics

    replaced = package_metrics("levenshtein") if job["plain"] else None

    def score(subset: str, row: Job) -> float:
        return score_prediction(subset, row["pred"], row["answers"], row["all_classes"], "levenshtein", replaced)

    scores: list[float] = []
    files = sorted(Path(job["folder"]).glob("*.jsonl"))
    seconds = timed(
        lambda: scores.extend(score(f.stem, json.loads(x)) for f in files for x in f.read_bytes().splitlines())
    )
    return {"seconds": seconds, "records": len(scores), "scores": digest(scores)}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](json.loads(Path(sys.argv[2]).read_text()))))
