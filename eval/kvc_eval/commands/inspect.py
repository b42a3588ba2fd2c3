"""`kvc inspect`."""

import contextlib
import dataclasses
import statistics
from pathlib import Path
from typing import Any

from kvc import Failure, KVCError, Output, check_requests
from kvc_eval.config import InspectConfig
from kvc_eval.io import own_code
from kvc_eval.io.files import write_atomically
from kvc_eval.io.notices import Notices
from kvc_eval.io.progress import progress_bar
from kvc_eval.report.labels import cell_labels
from kvc_eval.report.page.inspection import InspectedCell, inspection_page
from kvc_eval.report.statistics.analysis import MIB
from kvc_eval.running.planning import Job, plan_job
from kvc_eval.running.runner import Work, row_of, tokenise
from kvc_eval.running.target import require_usable_gpu

_MOST_SHADED = 1_500_000  # tokens times cells; a browser is slow beyond that


def inspect(config: InspectConfig, command: list[str]) -> None:
    if config.engine.name != "kvc":
        raise KVCError("vLLM keeps everything, so there is nothing to inspect. Use engine=kvc.")
    require_usable_gpu(config)
    job = plan_job(config, command, Notices())
    if not 0 <= config.record < len(job.records):
        raise KVCError(f"record={config.record} is not among the {len(job.records)} records. They count from 0.")
    record, target = job.records[config.record], job.target
    requests, unusable = tokenise(job, [Work(record, {cell: [0] for cell in range(len(job.methods))})])
    for _, error in unusable:
        raise KVCError(f"Record {config.record} cannot be used: {own_code.describe(error)}")
    request = dataclasses.replace(requests[0], samples=1, skipped=(), shows_kept=True)
    if len(request.token_ids) * len(job.methods) > _MOST_SHADED:
        size = f"{len(job.methods)} cells of {len(request.token_ids):,} tokens"
        raise KVCError(f"{size} are over {_MOST_SHADED:,} tokens to shade. Name fewer methods or budgets.")
    check_requests([request], target.checkpoint.shape, config.engine.cache_tokens, preempt=False)
    cells = {}
    with target.load([request]) as engine:
        for result in progress_bar("Predicting", "cells", iterable=engine.stream([request]), total=len(job.methods)):
            if isinstance(result, Failure):
                raise KVCError(f"{job.plan.cells[result.cell].name} failed: {own_code.describe(result.error)}")
            with own_code.blamed():
                cells[result.cell] = _inspected(job, result)
    tokenizer, title = target.checkpoint.tokenizer, f"Record {config.record}: {record.subset} {record.id}"
    source = f"Measured: {target.label}; {target.dtype_name}; {len(request.token_ids):,} tokens compressed"
    texts = token_texts(tokenizer, list(map(int, request.token_ids))), tokenizer.decode(list(request.question_ids))
    out = Path(config.out).expanduser()
    write_atomically(out, inspection_page(title, source, *texts, record.answers, [cells[i] for i in sorted(cells)]))
    print(f"{title}, in {len(cells)} cells: {out}")


def _inspected(job: Job, output: Output) -> InspectedCell:
    assert output.kept is not None
    info, row, kept = job.plan.cells[output.cell], row_of(job, output.cell, output), output.kept.numpy()
    narrow = any(cell.is_narrow or cell.codec for cell in job.plan.cells)
    facts = [f"{output.at_16_bits[0] / MIB:.3g} MiB at 16 bits" if narrow else f"{output.kv_bytes / MIB:.3g} MiB"]
    if output.counted:
        facts[0] += " (counted, not held)"
    facts.append(f"{kept.mean():.0%} of the entries")
    if row.get("sparse"):
        facts.append(f"{(output.read_bytes_16bit if narrow else output.read_bytes) / MIB:.3g} MiB read in a step")
    facts += [] if row["score"] is None else [f"score {100 * row['score']:.0f}"]
    if output.log_probs:
        facts.append(f"loss {-statistics.fmean(output.log_probs):.3f} nats a token")
    facts += [] if output.kl is None else [f"KL {output.kl:.3f}"]
    title = f"{cell_labels({cell.key: cell for cell in job.plan.cells})[info.key]} {info.budget}".strip()
    return InspectedCell(title, row["pred"], ", ".join(facts), kept.mean((0, 1)), kept.sum(2))


def token_texts(tokenizer: Any, token_ids: list[int]) -> list[str]:
    """A character of several tokens goes with the last of them."""
    from tokenizers.decoders import DecodeStream

    with contextlib.suppress(Exception):  # not every tokenizer has a back end that streams
        stream = DecodeStream(skip_special_tokens=False)
        return [stream.step(tokenizer.backend_tokenizer, token) or "" for token in token_ids]
    return [tokenizer.decode([token]) for token in token_ids]
