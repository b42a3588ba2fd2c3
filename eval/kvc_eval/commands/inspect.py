"""`kvc inspect`."""

import contextlib
import dataclasses
import itertools
import statistics
from pathlib import Path
from typing import Any

from kvc import Failure, KVCError, Output, Request, check_requests
from kvc_eval.config import InspectConfig
from kvc_eval.io import own_code
from kvc_eval.io.files import write_atomically
from kvc_eval.io.notices import Notices
from kvc_eval.io.progress import progress_bar
from kvc_eval.report.labels import cell_labels
from kvc_eval.report.page.inspection import InspectedCell, inspection_page
from kvc_eval.report.statistics.analysis import MIB
from kvc_eval.running.planning import Job, plan_job
from kvc_eval.running.requests import Work, blank_work
from kvc_eval.running.runner import row_of, tokenise
from kvc_eval.running.target import require_usable_gpu
from kvc_eval.running.turns import note_reply, why_unasked
from kvc_eval.store.identity import CellInfo
from kvc_eval.store.reader import Row
from kvc_eval.tasks.conversations import by_conversation
from kvc_eval.tasks.records import Record

_MOST_SHADED = 1_500_000  # tokens times cells; a browser is slow beyond that


def inspect(config: InspectConfig, command: list[str]) -> None:
    if config.engine.name != "kvc":
        raise KVCError("vLLM keeps everything, so there is nothing to inspect. Use engine=kvc.")
    require_usable_gpu(config)
    job = plan_job(config, command, Notices())
    todo, target = blank_work(_chosen(job, config.record)), job.target
    for work in todo:
        work.samples, work.shows_kept = {cell: [0] for cell in range(len(job.methods))}, True
    requests, unusable = tokenise(job, todo)
    for _, error in unusable:
        raise KVCError(f"Record {config.record} cannot be used: {own_code.describe(error)}")
    record, request = todo[0].record, requests[0]
    if len(request.token_ids) * len(job.methods) > _MOST_SHADED:
        size = f"{len(job.methods)} cells of {len(request.token_ids):,} tokens"
        raise KVCError(f"{size} are over {_MOST_SHADED:,} tokens to shade. Name fewer methods or budgets.")
    check_requests(requests, target.checkpoint.shape, config.engine.cache_tokens, preempt=False)
    cells = _answered(job, todo, requests)
    name = record.conversation.id if record.conversation else record.id
    tokenizer, title = target.checkpoint.tokenizer, f"Record {config.record}: {record.subset} {name}"
    source = f"Measured: {target.label}; {target.dtype_name}; {len(request.token_ids):,} tokens compressed"
    fed, answers = [tokenizer.decode(list(map(int, request.question_ids)))], record.answers
    if record.conversation:
        fed += [f"Turn {work.record.turn}: {work.record.input}" for work in todo[1:]]
        answers = [f"Turn {work.record.turn}: {answer}" for work in todo for answer in work.record.answers]
    out, pieces = Path(config.out).expanduser(), token_texts(tokenizer, list(map(int, request.token_ids)))
    write_atomically(out, inspection_page(title, source, pieces, "\n".join(fed), answers, cells))
    print(f"{title}, in {len(cells)} cells: {out}")


def _chosen(job: Job, number: int) -> list[Record]:
    """A record, or all the turns of a conversation."""
    firsts = [record for record in job.records if not record.turn]
    if not 0 <= number < len(firsts):
        raise KVCError(f"record={number} is not among the {len(firsts)} records. They count from 0.")
    conversation = firsts[number].conversation
    return by_conversation(job.records)[conversation] if conversation else [firsts[number]]


def _answered(job: Job, todo: list[Work], requests: list[Request]) -> list[InspectedCell]:
    """A conversation's cells show what they kept for its first turn, and their answers in all turns."""
    cells, rows = {}, dict[tuple[int, int], Row]()  # the rows by cell and turn
    with job.target.load(requests) as engine:
        total = len(todo) * len(job.methods)
        for result in progress_bar("Predicting", "cells", iterable=engine.stream(requests), total=total):
            work = result.request.tag
            cell = list(work.samples)[result.cell]
            if isinstance(result, Failure):
                raise KVCError(f"{job.plan.cells[cell].name} failed: {own_code.describe(result.error)}")
            with own_code.blamed():
                row = rows[cell, work.record.turn or 0] = row_of(job, cell, result)
            note_reply(work, cell, row)
            if not work.record.turn:
                cells[cell] = _inspected(job, job.plan.cells[cell], result, row)
    for cell, (turn, work) in itertools.product(cells, enumerate(todo)):
        if (cell, turn) not in rows:
            raise KVCError(f"{job.plan.cells[cell].name} failed: {own_code.describe(why_unasked(work, cell, 0))}")
    for cell in cells if todo[0].record.conversation else ():
        lines = (_turn_line(rows[cell, turn]) for turn in range(len(todo)))
        cells[cell] = dataclasses.replace(cells[cell], answer="\n".join(lines))
    return [cells[cell] for cell in sorted(cells)]


def _turn_line(row: Row) -> str:
    if "log_prob" in row:
        return f"Turn {row['turn']}: loss {-row['log_prob'] / row['scored_tokens']:.3f} nats a token"
    score = "" if row["score"] is None else f" (score {100 * row['score']:.0f})"
    return f"Turn {row['turn']}{score}: {row['pred']}"


def _inspected(job: Job, info: CellInfo, output: Output, row: Row) -> InspectedCell:
    assert output.kept is not None
    kept = output.kept.numpy()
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
