"""Predicts and scores whatever of a job is not stored yet."""

import dataclasses
import hashlib
import itertools
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from kvc import LLM, Failure, KVCError, Output, Request, check_requests
from kvc_eval.io import own_code
from kvc_eval.io.progress import progress_bar
from kvc_eval.running.limits import announce_cuts, announce_raised_budgets
from kvc_eval.running.peak_memory import peak_bytes, reset_peak
from kvc_eval.running.planning import Job
from kvc_eval.running.requests import Work, answer_of, blank_work, request_for
from kvc_eval.running.resuming import announce_code, guard_weights
from kvc_eval.running.target import versions
from kvc_eval.running.turns import note_reply, reply_fields, turn_requests, why_unasked
from kvc_eval.running.vllm_engine import VllmEngine
from kvc_eval.store.reader import Row, StoredCell, find_cells, row_key
from kvc_eval.store.writer import Writer
from kvc_eval.tasks.conversations import by_conversation
from kvc_eval.tasks.likelihood import stored_fields
from kvc_eval.tasks.records import Record
from kvc_eval.tasks.stops import before_stop


@dataclass
class Outcome:
    stored_before: int
    computed: int = 0
    prefills: int = 0
    seconds: float = 0.0
    peak_bytes: int = 0
    failures: list[str] = dataclasses.field(default_factory=list)


def run_records(job: Job, records: list[Record]) -> Outcome:
    start, target, config = time.perf_counter(), job.target, job.config
    folders = job.plan.run.folders(job.results_dir)
    stored = {found.cell.key: found for found in find_cells(*folders)}
    todo = _missing(job, records, stored)
    if todo:
        target.require_memory()
    guard_weights(list(stored.values()), target.checkpoint.weights_hash, folders[0], target.notices)
    for info, found in itertools.product(job.plan.cells, stored.values()):
        if found.cell.key == info.key or (found.source and found.cell.own_classes == info.own_classes):
            announce_code(found, info.source, target.notices)
    outcome = Outcome(len(records) * len(job.methods) * job.plan.samples - sum(work.size for work in todo))
    if not todo:
        _begin(job, stored, {})
        return outcome
    reset_peak(target.device)
    requests, unusable = tokenise(job, todo)
    announce_cuts([work.record for work in todo if work.cut], len(todo), job.builder, target.notices)
    announce_raised_budgets(requests, dict(zip(map(id, job.methods), job.plan.cells, strict=True)), target.notices)
    check_requests(requests, target.checkpoint.shape, config.engine.cache_tokens, preempt=False)
    with target.load(requests) as engine:
        _predict(job, engine, todo, requests, unusable, stored, outcome)
        outcome.prefills, outcome.seconds = engine.counters.prefills, time.perf_counter() - start
    outcome.peak_bytes = peak_bytes(target.device)
    return outcome


def _predict(
    job: Job,
    engine: LLM | VllmEngine,
    todo: list[Work],
    requests: list[Request],
    unusable: list[tuple[Work, Exception]],
    stored: dict[str, StoredCell],
    outcome: Outcome,
) -> None:
    results = engine.stream(requests)
    machine: Row = {"versions": versions(), "device": job.target.device_name}
    if isinstance(engine, LLM) and engine.pool:
        machine |= {"backend": engine.kernels.name, "cache_tokens": engine.shape.tokens(engine.pool.size)}
    writer = _begin(job, stored, machine)  # only now: a command that was refused is nothing to finish

    left = {(work.record.subset, work.record.id, *pair): work for work in todo for pair in work.wanted}

    def fail(record: Record, cell: int, sample: int, error: Exception) -> None:
        del left[record.subset, record.id, cell, sample]
        cause = own_code.describe(error)
        writer.store_failure(job.plan.cells[cell], record.subset, record.id, cause, sample)
        outcome.failures.append(f"{record.subset} {record.id}, {job.plan.cells[cell].method}: {cause}")

    for work, error in unusable:
        for cell, sample in work.wanted:
            fail(work.record, cell, sample, error)
    for result in progress_bar("Predicting", "predictions", iterable=results, total=len(left)):
        work = result.request.tag
        cell = list(work.samples)[result.cell]
        if isinstance(result, Failure):
            fail(work.record, cell, result.sample, result.error)
            continue
        try:
            row = (result.sample == 0 and work.answered.get(cell)) or row_of(job, cell, result)
        except Exception as error:  # a metric can be anyone's code
            fail(work.record, cell, result.sample, error)
        else:
            writer.store(job.plan.cells[cell], row | _fidelity(result))
            note_reply(work, cell, row)
            del left[work.record.subset, work.record.id, cell, result.sample]
            outcome.computed += 1
    for (*_, cell, sample), work in list(left.items()):
        fail(work.record, cell, sample, why_unasked(work, cell, sample))


def _begin(job: Job, stored: dict[str, StoredCell], machine: Row) -> Writer:
    """Saves the plan, and a manifest for each cell whose stored ones do not yet say what this job knows."""
    job.plan.save(job.results_dir)
    weights, notices = job.target.checkpoint.weights_hash, job.target.notices.stored
    facts = {"config": dataclasses.asdict(job.config), "weights": weights, "in_force": job.in_force, "notices": notices}
    facts["layout"] = dataclasses.asdict(job.layout)
    writer = Writer(job.results_dir, job.plan.run, facts | machine)
    for cell in job.plan.cells:
        found = stored.get(cell.key)
        earlier = found.writers if found and found.cell.version == cell.version else []
        if not any(
            w.weights == weights and w.in_force.items() >= job.in_force.items() and w.notices.items() >= notices.items()
            for w in earlier
        ):
            writer.open(cell)
    return writer


def _missing(job: Job, records: list[Record], stored: dict[str, StoredCell]) -> list[Work]:
    plan = job.plan
    todo, by_subset = blank_work(records), dict[str, list[Work]]()
    for work in todo:
        by_subset.setdefault(work.record.subset, []).append(work)
    for subset, members in by_subset.items():
        for index, cell in enumerate(plan.cells):
            rows = stored[cell.key].as_planned(cell).predictions(subset) if cell.key in stored else {}
            for work, sample in itertools.product(members, range(plan.samples)):
                row, expected = rows.get(row_key(work.record.id, sample)), plan.records[subset][work.record.id]
                if row and row["record_hash"] == expected:
                    note_reply(work, index, row)
                if not plan.is_done(row, expected):
                    work.samples.setdefault(index, []).append(sample)
                    if row and row["record_hash"] == expected:
                        work.answered[index] = row
    return [work for work in todo if work.samples]


def tokenise(job: Job, todo: list[Work]) -> tuple[list[Request], list[tuple[Work, Exception]]]:
    requests, unusable, contexts = [], [], dict[bytes, Any]()
    conversations, together = by_conversation(job.records), dict[object, list[Work]]()
    for place, work in enumerate(todo):
        together.setdefault(work.record.conversation or place, []).append(work)
    for works in progress_bar("Tokenising", "records", iterable=together.values(), delay=3, leave=False):
        conversation = works[0].record.conversation
        try:
            if conversation:
                own = turn_requests(job, conversations[conversation], sorted(works, key=lambda w: w.record.turn or 0))
            else:
                own = [_lone_request(job, works[0])]
            if not all(len(request.token_ids) for request in own):
                raise ValueError("the prompt is empty")
        except KVCError:  # of the settings, so it concerns every record
            raise
        except Exception as error:  # tokenizers and chat templates raise all kinds
            unusable += [(work, error) for work in works]
            continue
        for request in own:
            token_ids: Any = np.asarray(request.token_ids, dtype=np.int32)  # a list takes nine times the memory
            shared = hashlib.sha256(token_ids).digest() if conversation or job.config.question == "hidden" else None
            token_ids = token_ids if shared is None else contexts.setdefault(shared, token_ids)
            requests.append(dataclasses.replace(request, token_ids=token_ids, shares_prefill=shared))
    askers = Counter(request.shares_prefill for request in requests)  # a lone question needs no room for sharing
    alone = (dataclasses.replace(r, shares_prefill=None) if askers[r.shares_prefill] == 1 else r for r in requests)
    return list(alone), unusable


def _lone_request(job: Job, work: Work) -> Request:
    prompt = job.task.tokenised(work.record, job.builder)
    work.cut = prompt.cut
    return request_for(job, work, prompt)


def row_of(job: Job, cell: int, output: Output) -> Row:
    record, info, request = output.request.tag.record, job.plan.cells[cell], output.request
    answer, thoughts = answer_of(job, record.subset, output.token_ids)
    text = before_stop(answer, job.stops)
    if text != answer and not text.strip():
        notice = "An answer opens with a string of data.stop, so it is empty. Check how the prompt ends."
        job.target.notices.say("stopped at once", notice, store=False)
    extras: Row = {"source_hash": info.source} if info.source else {}
    extras |= {"groups": record.groups} if record.groups else {}
    if record.conversation:
        extras |= {"turn": record.turn} | reply_fields(job, record, output.token_ids, answer, text)
    if context := job.plan.contexts[record.subset][record.id]:
        extras["context_hash"] = context
    if (method := job.methods[cell]) and method.triggers():
        extras["continual"] = True
    if method and method.only_reads:
        extras["sparse"] = True
    if output.log_probs is not None:
        extras |= stored_fields(output.log_probs)
    if info.is_narrow or info.codec:
        extras |= dict(zip(("kv_bytes_16bit", "peak_kv_bytes_16bit"), output.at_16_bits, strict=True))
        extras["read_bytes_16bit"] = output.read_bytes_16bit
    return {
        "pred": text,
        **dataclasses.asdict(record.reference),
        "_id": record.conversation.id if record.conversation else record.id,
        "dataset": record.subset,
        "index": record.index,
        "method": info.typed or info.method,
        "cache_size": info.cache_size,
        "compression_rate": info.compression_rate,
        "evicted_share": info.evicted_share,
        "sample": output.sample,
        "score": job.task.checked_score(record, text),
        "prompt_tokens": len(request.token_ids) + len(request.question_ids),
        "new_tokens": len(output.token_ids),
        "kv_bytes": output.kv_bytes,
        "peak_kv_bytes": output.peak_kv_bytes,
        "read_bytes": output.read_bytes,
        "counted": output.counted,
        "cut_off": output.cut_off,
        "question": "visible" if record.shows_question(job.config.question) else "hidden",
        "record_hash": job.plan.records[record.subset][record.id],
        "prompt_cut": request.tag.cut,
        **extras,
        **thoughts,
    }


def _fidelity(output: Output) -> Row:
    if output.step_kl is None:
        return {}
    return {"kl": output.kl, "top1_agreement": output.top1_agreement, "kl_steps": len(output.step_kl)}
