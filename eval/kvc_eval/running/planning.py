"""Turns a config into a run: its records, cells and settings, all checked before any long work."""

import dataclasses
import heapq
import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kvc import KVCError, Method, Sampling
from kvc_eval.config import RunConfig
from kvc_eval.io import own_code
from kvc_eval.io.files import digest
from kvc_eval.io.notices import Notices
from kvc_eval.running.cells import build_cells, require_continual
from kvc_eval.running.checks import sampling_of
from kvc_eval.running.limits import announce_limits, limits_in_force
from kvc_eval.running.resuming import (
    Correction,
    announce_deleted_records,
    announce_edited_records,
    begun_runs,
    revision_in_key,
    settle_run,
)
from kvc_eval.running.target import Target
from kvc_eval.store.identity import RunInfo
from kvc_eval.store.plans import Plan, context_hash
from kvc_eval.tasks.catalogue import open_task
from kvc_eval.tasks.chat import DATE, Chat
from kvc_eval.tasks.conversations import announce_conversations, by_conversation
from kvc_eval.tasks.doubts import some_of, with_whole_characters
from kvc_eval.tasks.layout import Layout
from kvc_eval.tasks.prompts import Prompter
from kvc_eval.tasks.records import Record
from kvc_eval.tasks.special_tokens import SpecialTokens
from kvc_eval.tasks.stops import stop_strings
from kvc_eval.tasks.task import Setup, Task


@dataclass(frozen=True)
class Job:
    config: RunConfig
    target: Target
    plan: Plan
    methods: list[Method | None]  # beside plan.cells
    records: list[Record]  # of all shards
    builder: Prompter
    in_force: dict[str, Any]
    task: Task
    layout: Layout
    sampling: Sampling
    stops: list[str]

    @property
    def results_dir(self) -> Path:
        return Path(self.config.results_dir).expanduser()


def plan_job(config: RunConfig, command: list[str], notices: Notices) -> Job:
    with own_code.blamed():
        task = open_task(config)
        return _plan(task.config, task, command, notices)


def _plan(config: RunConfig, task: Task, command: list[str], notices: Notices) -> Job:
    cells, rules, sampling = build_cells(config), task.rules, sampling_of(config)
    if task.long_answers:
        require_continual(cells, task.title or config.data.task)
    results_dir = Path(config.results_dir).expanduser()
    known = {"engine": config.engine.name, **dataclasses.asdict(rules)}
    stops, as_text = stop_strings(config.data.stop), config.data.special_tokens == "text"
    optional = {  # None keeps a setting out of the key
        "new_tokens": config.new_tokens,
        "system": config.chat.system,
        "thinking": config.chat.thinking or None,
        "sampling": dataclasses.asdict(sampling) if sampling.temperature else None,
        "stop": stops or None,
        "special_tokens": "text" if as_text else None,
    }
    if task.scores_likelihood:
        optional["metric"] = task.metric_name
        if config.engine.name == "vllm":
            raise KVCError("engine=vllm only generates here, and scores no likelihood. Use engine=kvc.")
    alike = known | optional | task.early_settings() | {"model_config": config.model.config}
    target = Target.of(
        config, notices, lambda dtype: begun_runs(results_dir, config.model.revision, alike | {"dtype": dtype})
    )
    checkpoint = target.checkpoint
    if checkpoint.tokenizer is None:
        raise KVCError(f"{checkpoint.name} has no tokenizer. Save the model's tokenizer in that folder.")
    target.announce(command, task)
    chat = Chat(checkpoint.tokenizer, rules.wrapper, config.chat.system, config.chat.thinking)
    special_tokens = SpecialTokens(checkpoint.tokenizer, as_text)
    setup = Setup(checkpoint.tokenizer, checkpoint.shape.context, chat, notices.say, special_tokens)
    by_subset = with_whole_characters(task.load(setup), notices.say)
    # Subsets take turns, so that a partial run covers all of them and the time left is estimated well.
    records = [record for turn in itertools.zip_longest(*by_subset.values()) for record in turn if record]
    builder = task.prompter(setup, checkpoint.end_token_ids, by_subset)
    builder.special_tokens = special_tokens
    special_tokens.announce(records, notices.say)
    in_force = limits_in_force(builder, list(by_subset))
    announce_limits(config, builder, checkpoint.shape, list(by_subset), notices)
    conversations = by_conversation(records)
    announce_conversations(list(conversations), config.history, config.question, config.chat.system, notices.say)
    if conversations and config.history != "reference":
        _check_history(config, task)
        optional["history"] = config.history
    if task.scores_likelihood:
        _check_references(task, records, notices)
    if not task.labelled:
        if config.engine.name == "vllm":
            raise KVCError("Records without answers give fidelity alone, and vLLM has none. Use engine=kvc.")
        notices.say("no answers", "The records have no answers, so this run measures fidelity alone.")

    def prompts_are_unchanged() -> bool:
        unaided = Chat(chat.tokenizer, rules.wrapper, chat.system, chat.thinking or None, date=None)
        context = min(builder.context, checkpoint.config.max_position_embeddings)
        former = task.prompter(Setup(chat.tokenizer, context, unaided, notices.say), builder.end_token_ids, by_subset)
        try:
            return all(former.build(record) == builder.build(record) for record in records)
        except Exception:  # such a record fails in its own turn
            return False

    settings = {
        "model": checkpoint.identity,
        "tokenizer_revision": checkpoint.tokenizer_revision,
        "dtype": target.dtype_name,
        **known,
        **task.settings(),
        **{name: value for name, value in optional.items() if value is not None},
        **target.variation,
    }
    corrections = _corrections(target, builder) + _thinking_corrections(builder, records, notices)
    uncorrected = RunInfo(settings, target.label)
    corrections += revision_in_key(task.revision, uncorrected, corrections, results_dir)
    run = settle_run(uncorrected, corrections, results_dir, prompts_are_unchanged, notices)
    hashes = {subset: {r.id: task.record_hash(r) for r in members} for subset, members in by_subset.items()}
    for conversation, turns in conversations.items():  # each turn bears on the others, through the room that it takes
        whole = digest([conversation.system, [(hashes[r.subset][r.id], r.reply, task.follow_up(r)) for r in turns]])
        for record in turns:
            hashes[record.subset][record.id] = digest([whole, record.turn])
    fidelity, infos = config.fidelity or not task.labelled, [info for info, _ in cells]
    contexts = {subset: {r.id: context_hash(r.shared_text) for r in members} for subset, members in by_subset.items()}
    plan = Plan(run, infos, hashes, fidelity, command, str(Path.cwd()), config.sampling.samples, contexts)
    if config.limit is None and config.data.task in ("custom", "perplexity"):
        has_all_subsets = config.subsets in (["paper"], ["all"]) and not config.data.lengths
        announce_deleted_records(plan, results_dir, has_all_subsets, notices)
    announce_edited_records(plan, results_dir, notices)
    methods = [method for _, method in cells]
    return Job(config, target, plan, methods, records, builder, in_force, task, task.layout(by_subset), sampling, stops)


def _check_history(config: RunConfig, task: Task) -> None:
    if config.history == "own" and task.scores_likelihood:
        raise KVCError("A likelihood generates no answers for later turns to see. Set history=reference or none.")
    if config.history == "own" and config.engine.name == "vllm":
        raise KVCError("engine=vllm is given all prompts at once, and cannot follow history=own. Use engine=kvc.")


def _check_references(task: Task, records: list[Record], notices: Notices) -> None:
    if not task.labelled:
        raise KVCError("The records have no answers, so there is no likelihood to score. Drop data.metric.")
    if several := [r for r in records if len(r.answers) > 1 and task.reference(r) == r.answers[0]]:
        text = f"There are several answers in {some_of(several, len(records))}. The first one's likelihood is scored."
        notices.say("several answers", text)


def _corrections(target: Target, builder: Prompter) -> list[Correction]:
    checkpoint, chat, found = target.checkpoint, builder.chat, []
    if chat.differs_under(None) and not chat.thinking:
        found.append(Correction("thinking", False, "the chat template is now told not to think", only_prompts=True))
    if chat.prints_date:
        found.append(Correction("date", f"{DATE:%Y-%m-%d}", "the chat template's date is now fixed", only_prompts=True))
    if builder.context > checkpoint.config.max_position_embeddings:
        reason = f"prompts now use the {builder.context:,} positions that the model's RoPE scaling gives"
        found.append(Correction("context", builder.context, reason, only_prompts=True))
    if sliding := len(checkpoint.shape.sliding_layers):
        found.append(Correction("sliding_layers", sliding, "sliding layers now hold their window, outside the budget"))
    if base := checkpoint.rescued_rope_base:
        found.append(Correction("rope_theta", base, f"the RoPE base of {base:,.0f} is now kept beside rope_scaling"))
    if builder.decoding:
        found.append(Correction("decoding", builder.decoding, builder.decoding_reason))
    return found


def _thinking_corrections(builder: Prompter, records: list[Record], notices: Notices) -> list[Correction]:
    wrapped, found = [record for record in records if builder.wraps(record.subset)], []
    if not (builder.chat.thinking and wrapped):
        return []
    if marks := builder.chat.hidden_marks:
        found.append(Correction("thought_marks", marks[1], f"only what follows {marks[1]} is now scored"))
    prefixed = [record for record in wrapped if record.answer_prefix]
    if prefixed and not builder.answer_prefix(prefixed[0]):
        text = (
            "The chat template opens the model's thoughts, so the answer prefix is left out: it would be inside them."
        )
        notices.say("answer prefix", text)
        found.append(Correction("answer_prefix", "left out", "the answer prefix is now left out of the thoughts"))
    elif prefixed:
        notices.say("answer prefix", "The answer prefix begins each reply, so the model may answer without thinking.")
    return found


def shard_of(records: list[Record], shard: int, shards: int, by_context: bool = False) -> list[Record]:
    """Longest first, each to the lightest shard. It depends on the records alone, not on what is stored.

    A conversation's turns stay together, in a row. With `by_context`, so do all the records of one context.
    """
    together: dict[object, list[Record]] = {}
    for index, record in enumerate(records):
        together.setdefault(record.shared_text if by_context else record.conversation or index, []).append(record)
    groups = list(together.values())
    loads, mine = [(0, index) for index in range(min(shards, len(groups)))], set()
    sizes = [len(group[0].context) + sum(len(record.input) + 1 for record in group) for group in groups]
    for index in sorted(range(len(groups)), key=lambda index: -sizes[index]):
        load, lightest = loads[0]
        heapq.heapreplace(loads, (load + sizes[index], lightest))
        if lightest == shard:
            mine.add(index)
    return [record for index, group in enumerate(groups) if index in mine for record in group]
