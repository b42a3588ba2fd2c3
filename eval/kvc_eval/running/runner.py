"""Predicts and scores whatever of a job is not stored yet."""

import dataclasses
import hashlib
import itertools
import json
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kvc import LLM, ChatFrame, Failure, KVCError, Output, Request, check_requests
from kvc_eval.io import own_code
from kvc_eval.io.progress import progress_bar
from kvc_eval.running.limits import announce_cuts, announce_raised_budgets
from kvc_eval.running.peak_memory import peak_bytes, reset_peak
from kvc_eval.running.planning import Job
from kvc_eval.running.resuming import announce_code, guard_weights
from kvc_eval.running.target import versions
from kvc_eval.running.vllm_engine import VllmEngine
from kvc_eval.store.reader import Row, StoredCell, find_cells, row_key
from kvc_eval.store.writer import Writer
from kvc_eval.tasks.likelihood import stored_fields
from kvc_eval.tasks.records import Record
from kvc_eval.tasks.stops import StopRule, before_stop


@dataclass
class Work:
    """A record's missing cells."""

    record: Record
    samples: dict[int, list[int]] = dataclasses.field(default_factory=dict)  # by place in plan.cells
    answered: dict[int, Row] = dataclasses.field(default_factory=dict)  # by cell: rows that lack only fidelity
    cut: bool = False

    @property
    def size(self) -> int:
        return sum(map(len, self.samples.values()))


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
    announce_cuts([work.record.subset for work in todo if work.cut], len(todo), job.builder, target.notices)
    announce_raised_budgets(requests, dict(zip(map(id, job.methods), job.plan.cells, strict=True)), target.notices)
    check_requests(requests, target.checkpoint.shape, config.engine.cache_tokens, preempt=False)
    with target.load(requests) as engine:
        _predict(job, engine, requests, unusable, stored, outcome)
        outcome.prefills, outcome.seconds = engine.counters.prefills, time.perf_counter() - start
    outcome.peak_bytes = peak_bytes(target.device)
    return outcome


def _predict(
    job: Job,
    engine: LLM | VllmEngine,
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

    def fail(record: Record, cell: int, sample: int, error: Exception) -> None:
        cause = own_code.describe(error)
        writer.store_failure(job.plan.cells[cell], record.subset, record.id, cause, sample)
        outcome.failures.append(f"{record.subset} {record.id}, {job.plan.cells[cell].method}: {cause}")

    for work, error in unusable:
        for cell, sample in ((cell, sample) for cell, samples in work.samples.items() for sample in samples):
            fail(work.record, cell, sample, error)
    total = sum(request.tag.size for request in requests)
    for result in progress_bar("Predicting", "predictions", iterable=results, total=total):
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
            outcome.computed += 1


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
    todo, by_subset = [Work(record) for record in records], dict[str, list[Work]]()
    for work in todo:
        by_subset.setdefault(work.record.subset, []).append(work)
    for subset, members in by_subset.items():
        for index, cell in enumerate(plan.cells):
            rows = stored[cell.key].as_planned(cell).predictions(subset) if cell.key in stored else {}
            for work, sample in itertools.product(members, range(plan.samples)):
                row, expected = rows.get(row_key(work.record.id, sample)), plan.records[subset][work.record.id]
                if not plan.is_done(row, expected):
                    work.samples.setdefault(index, []).append(sample)
                    if row and row["record_hash"] == expected:
                        work.answered[index] = row
    return [work for work in todo if work.samples]


def tokenise(job: Job, todo: list[Work]) -> tuple[list[Request], list[tuple[Work, Exception]]]:
    requests, unusable, contexts = [], [], dict[bytes, Any]()
    for work in progress_bar("Tokenising", "records", iterable=todo, delay=3, leave=False):
        try:
            prompt = job.task.tokenised(work.record, job.builder)
            if not prompt.token_ids:
                raise ValueError("the prompt is empty")
        except KVCError:  # of the settings, so it concerns every record
            raise
        except Exception as error:  # tokenizers and chat templates raise all kinds
            unusable.append((work, error))
            continue
        work.cut = prompt.cut
        token_ids: Any = np.array(prompt.token_ids, dtype=np.int32)  # a list of ints takes nine times the memory
        shared = hashlib.sha256(token_ids).digest() if job.config.question == "hidden" else None
        missing, samples = list(enumerate(work.samples.items())), range(job.plan.samples)
        request = Request(
            token_ids if shared is None else contexts.setdefault(shared, token_ids),
            [job.methods[cell] for cell in work.samples],
            prompt.max_new_tokens,
            prompt.stop_token_ids,
            prompt.stop_at_first_token,
            prompt.question_ids,
            job.plan.fidelity and any(0 in wanted for wanted in work.samples.values()),
            {index for index, (cell, _) in missing if cell in work.answered},
            tag=work,
            sampling=job.sampling,
            samples=job.plan.samples,
            name=json.dumps([work.record.subset, work.record.id]),
            skipped={(index, sample) for index, (_, wanted) in missing for sample in {*samples} - {*wanted}},
            ignore_first_stop=prompt.ignore_first_stop,
            shares_prefill=shared,
            chat=chat_frame(job, work.record.subset),
            stop_when=_stop_rule(job, work.record.subset),
            scored_ids=prompt.scored_ids,
        )
        requests.append(request)
    askers = Counter(request.shares_prefill for request in requests)  # a lone question needs no room for sharing
    alone = (dataclasses.replace(r, shares_prefill=None) if askers[r.shares_prefill] == 1 else r for r in requests)
    return list(alone), unusable


def chat_frame(job: Job, subset: str) -> ChatFrame:
    chat = job.builder.chat
    wrapped = job.builder.wraps(subset) and chat.wrapper != "none"
    return ChatFrame(chat.tokenizer, *chat.parts) if wrapped else ChatFrame(chat.tokenizer)


def _stop_rule(job: Job, subset: str) -> StopRule | None:
    if not job.stops:
        return None
    builder, special_ids = job.builder, job.builder.special_tokens.ids
    without_text = {special_ids[stop] for stop in job.stops if stop in special_ids}
    return StopRule(job.stops, builder.decode, lambda token_ids: _answer(job, subset, token_ids)[0], without_text)


def _answer(job: Job, subset: str, token_ids: Sequence[int]) -> tuple[str, Row]:
    """The text that follows any thoughts, and what a row stores of them."""
    builder = job.builder
    if not job.config.chat.thinking:
        return builder.decode(token_ids), {}
    thoughts, text, ended = builder.chat.split_answer(token_ids, builder.decode, builder.wraps(subset))
    return text, {"thoughts": thoughts, "thoughts_ended": ended}


def row_of(job: Job, cell: int, output: Output) -> Row:
    record, info, request = output.request.tag.record, job.plan.cells[cell], output.request
    answer, thoughts = _answer(job, record.subset, output.token_ids)
    text = before_stop(answer, job.stops)
    if text != answer and not text.strip():
        notice = "An answer opens with a string of data.stop, so it is empty. Check how the prompt ends."
        job.target.notices.say("stopped at once", notice, store=False)
    extras: Row = {"source_hash": info.source} if info.source else {}
    extras |= {"groups": record.groups} if record.groups else {}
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
        "_id": record.id,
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
        "question": job.config.question,
        "record_hash": job.plan.records[record.subset][record.id],
        "prompt_cut": request.tag.cut,
        **extras,
        **thoughts,
    }


def _fidelity(output: Output) -> Row:
    if output.step_kl is None:
        return {}
    return {"kl": output.kl, "top1_agreement": output.top1_agreement, "kl_steps": len(output.step_kl)}
