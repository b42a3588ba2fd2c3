"""Turns a config into a run: its records, cells and settings, all checked before any long work."""

import dataclasses
import heapq
import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kvc import KVCError, Method
from kvc_eval.config import DataConfig, RunConfig
from kvc_eval.io.notices import Notices
from kvc_eval.running.cells import build_cells
from kvc_eval.running.limits import announce_limits, limits_in_force
from kvc_eval.running.resuming import Correction, begun_runs, settle_run
from kvc_eval.running.target import Target
from kvc_eval.store.identity import RunInfo
from kvc_eval.store.plans import Plan
from kvc_eval.tasks import downloads
from kvc_eval.tasks.chat import DATE, Chat
from kvc_eval.tasks.longbench.data import find_beside_data, load_records, locate_data
from kvc_eval.tasks.longbench.decoding import MEANINGS
from kvc_eval.tasks.longbench.demo import demo_records
from kvc_eval.tasks.longbench.prompts import PromptBuilder, PromptRules, record_hash
from kvc_eval.tasks.longbench.records import Record
from kvc_eval.tasks.longbench.subsets import DEMO, OFFICIAL_DATA, expand_subsets
from kvc_eval.tasks.longbench.templates import BUILTIN, TEMPLATE_FILE, Templates, parse_templates


@dataclass(frozen=True)
class Job:
    config: RunConfig
    target: Target
    plan: Plan
    methods: list[Method | None]  # beside plan.cells
    records: list[Record]  # of all shards
    builder: PromptBuilder
    in_force: dict[str, Any]

    @property
    def results_dir(self) -> Path:
        return Path(self.config.results_dir).expanduser()


def plan_job(config: RunConfig, command: list[str], notices: Notices) -> Job:
    subsets, cells, rules = expand_subsets(config.subsets), build_cells(config), _rules(config)
    results_dir = Path(config.results_dir).expanduser()
    known = {"engine": config.engine.name, **dataclasses.asdict(rules), "code_similarity": config.code_similarity}
    optional = {"new_tokens": config.new_tokens, "system": config.chat.system, "thinking": config.chat.thinking or None}
    alike = known | optional | {"model_config": config.model.config}
    target = Target.of(
        config, notices, lambda dtype: begun_runs(results_dir, config.model.revision, alike | {"dtype": dtype})
    )
    checkpoint = target.checkpoint
    if checkpoint.tokenizer is None:
        raise KVCError(f"{checkpoint.name} has no tokenizer. Save the model's tokenizer in that folder.")
    target.announce(command)
    data_name, by_subset = _load_data(config.data, subsets, config.limit)
    templates = _load_templates(config.data)
    # Subsets take turns, so that a partial run covers all of them and the time left is estimated well.
    records = [record for turn in itertools.zip_longest(*by_subset.values()) for record in turn if record]

    def builder_with(chat: Chat, context: int) -> PromptBuilder:
        ends = checkpoint.end_token_ids
        return PromptBuilder(checkpoint.tokenizer, ends, context, templates, rules, chat, config.new_tokens)

    chat = Chat(checkpoint.tokenizer, rules.wrapper, config.chat.system, config.chat.thinking)
    builder = builder_with(chat, checkpoint.shape.context)
    in_force = limits_in_force(builder, subsets)
    announce_limits(config, builder, checkpoint.shape, subsets, notices)

    def prompts_are_unchanged() -> bool:
        unaided = Chat(chat.tokenizer, rules.wrapper, chat.system, chat.thinking or None, date=None)
        former = builder_with(unaided, min(builder.context, checkpoint.config.max_position_embeddings))
        try:
            return all(former.build(record) == builder.build(record) for record in records)
        except Exception:  # such a record fails in its own turn
            return False

    settings = {
        "model": checkpoint.identity,
        "tokenizer_revision": checkpoint.tokenizer_revision,
        "dtype": target.dtype_name,
        **known,
        "data": config.data.name or data_name,
        "prompts": templates.name,
        **{name: value for name, value in optional.items() if value is not None},
        **target.variation,
    }
    corrections = _corrections(target, builder)
    run = settle_run(RunInfo(settings, target.label), corrections, results_dir, prompts_are_unchanged, notices)
    hashes = {s: {r.id: record_hash(r, templates, rules) for r in records} for s, records in by_subset.items()}
    plan = Plan(run, [info for info, _ in cells], hashes, config.fidelity, command, str(Path.cwd()))
    return Job(config, target, plan, [method for _, method in cells], records, builder, in_force)


def _rules(config: RunConfig) -> PromptRules:
    paper, limit = config.model.paper, config.max_prompt_tokens
    if config.protocol != "paper":
        return PromptRules(config.protocol, "template", limit, config.max_new_tokens, False, config.question)
    limit = limit or paper.max_prompt_tokens
    return PromptRules("paper", paper.wrapper, limit, config.max_new_tokens, paper.drop_code_cue, config.question)


def _corrections(target: Target, builder: PromptBuilder) -> list[Correction]:
    checkpoint, chat, found = target.checkpoint, builder.chat, []
    if chat.differs_under(None) and not chat.thinking:
        found.append(Correction("thinking", False, "the chat template is now told not to think", only_prompts=True))
    if chat.prints_date:
        found.append(Correction("date", f"{DATE:%Y-%m-%d}", "the chat template's date is now fixed", only_prompts=True))
    if builder.context > checkpoint.config.max_position_embeddings:
        reason = f"prompts now use the {builder.context:,} positions that the model's RoPE scaling gives"
        found.append(Correction("context", builder.context, reason, only_prompts=True))
    if base := checkpoint.rescued_rope_base:
        found.append(Correction("rope_theta", base, f"the RoPE base of {base:,.0f} is now kept beside rope_scaling"))
    if builder.decoding:
        found.append(Correction("decoding", builder.decoding, f"under protocol=paper {MEANINGS[builder.decoding]}"))
    return found


def shard_of(records: list[Record], shard: int, shards: int) -> list[Record]:
    """Longest first, each to the lightest shard. It depends on the records alone, not on what is stored."""
    loads, mine = [(0, index) for index in range(min(shards, len(records)))], set()
    sizes = [len(record.context) + len(record.input) + 1 for record in records]
    for index in sorted(range(len(records)), key=lambda index: -sizes[index]):
        load, lightest = loads[0]
        heapq.heapreplace(loads, (load + sizes[index], lightest))
        if lightest == shard:
            mine.add(index)
    return [record for index, record in enumerate(records) if index in mine]


def _load_data(data: DataConfig, subsets: list[str], limit: int | None) -> tuple[str, dict[str, list[Record]]]:
    if data.generated or DEMO.name in subsets:
        if not data.generated or data.path or subsets != [DEMO.name]:
            raise KVCError(
                f"data=demo has only subsets=[{DEMO.name}]. For LongBench, set data=longbench and its subsets."
            )
        return f"generated, seed {data.seed}", {DEMO.name: demo_records(limit or DEMO.records, data.seed)}
    if data.path:
        path = locate_data(Path(data.path).expanduser(), subsets)
    else:
        path = downloads.fetch_archive(data.repo, data.revision, data.sha256)
    official = not data.path or (path.is_file() and downloads.file_sha256(path) == data.sha256)
    return OFFICIAL_DATA if official else "local", {s: load_records(path, s, limit, official) for s in subsets}


def _load_templates(data: DataConfig) -> Templates:
    if data.prompts == "builtin":
        return BUILTIN
    if data.prompts != "official":
        path = Path(data.prompts).expanduser()
        if not path.is_file():
            raise KVCError(f"data.prompts must be official, builtin or a JSON file, and {path} is no file.")
    elif data.path and (beside := find_beside_data(Path(data.path).expanduser(), TEMPLATE_FILE)):
        return parse_templates(*beside)
    else:
        path = downloads.fetch_templates(data.prompts_url, data.prompts_sha256)
    return parse_templates(str(path), path.read_bytes())
