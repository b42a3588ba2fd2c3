"""Turns a config into a run: its records, cells and settings, all checked before any long work."""

import dataclasses
import heapq
import itertools
from dataclasses import dataclass
from pathlib import Path

from kvc import KVCError, Method
from kvc.errors import require_int
from kvc_eval.cells import build_cells
from kvc_eval.config import DataConfig, RunConfig
from kvc_eval.longbench import downloads
from kvc_eval.longbench.data import find_beside_data, load_records, locate_data
from kvc_eval.longbench.demo import demo_records
from kvc_eval.longbench.metrics import CODE_SIMILARITIES
from kvc_eval.longbench.prompts import QUESTIONS, WRAPPERS, PromptBuilder, PromptRules, record_hash
from kvc_eval.longbench.records import Record
from kvc_eval.longbench.subsets import DEMO, OFFICIAL_DATA, expand_subsets
from kvc_eval.longbench.templates import BUILTIN, TEMPLATE_FILE, Templates, parse_templates
from kvc_eval.store.identity import RunInfo
from kvc_eval.store.plans import Plan
from kvc_eval.target import Target, require_choice


@dataclass(frozen=True)
class Job:
    config: RunConfig
    target: Target
    plan: Plan
    methods: list[Method | None]  # beside plan.cells
    records: list[Record]  # of all shards
    builder: PromptBuilder

    @property
    def results_dir(self) -> Path:
        return Path(self.config.results_dir).expanduser()


def plan_job(config: RunConfig, command: list[str]) -> Job:
    _check_settings(config)
    subsets = expand_subsets(config.subsets)
    cells = build_cells(config)
    target = Target.of(config)
    checkpoint, paper = target.checkpoint, config.model.paper
    if checkpoint.tokenizer is None:
        raise KVCError(f"{checkpoint.name} has no tokenizer. Save the model's tokenizer in that folder.")
    rules = PromptRules(
        config.protocol, "template", config.max_prompt_tokens, config.max_new_tokens, False, config.question
    )
    if config.protocol == "paper":
        limit = config.max_prompt_tokens or paper.max_prompt_tokens
        rules = dataclasses.replace(
            rules, wrapper=paper.wrapper, max_prompt_tokens=limit, drop_code_cue=paper.drop_code_cue
        )
    data_name, by_subset = _load_data(config.data, subsets, config.limit)
    templates = _load_templates(config.data)
    builder = PromptBuilder(checkpoint.tokenizer, checkpoint.end_token_ids, checkpoint.shape.context, templates, rules)
    for subset in subsets:
        builder.new_tokens(subset)
    settings = {
        "model": checkpoint.identity,
        "tokenizer_revision": checkpoint.tokenizer_revision,
        "dtype": target.dtype_name,
        "engine": config.engine.name,
        **dataclasses.asdict(rules),
        "data": config.data.name or data_name,
        "prompts": templates.name,
        "code_similarity": config.code_similarity,
    }
    hashes = {s: {r.id: record_hash(r, templates, rules) for r in records} for s, records in by_subset.items()}
    plan = Plan(
        RunInfo(settings, target.label), [info for info, _ in cells], hashes, config.fidelity, command, str(Path.cwd())
    )
    # Subsets take turns, so that a partial run covers all of them and the time left is estimated well.
    records = [record for turn in itertools.zip_longest(*by_subset.values()) for record in turn if record]
    return Job(config, target, plan, [method for _, method in cells], records, builder)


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


def _check_settings(config: RunConfig) -> None:
    require_choice("question", config.question, QUESTIONS)
    require_choice("code_similarity", config.code_similarity, CODE_SIMILARITIES)
    require_choice("wrapper", config.model.paper.wrapper, WRAPPERS)
    for name, least in (("limit", 1), ("max_prompt_tokens", 2), ("max_new_tokens", 1), ("shards", 1), ("gpus", 1)):
        if getattr(config, name) is not None:
            require_int(name, getattr(config, name), least)
    if config.shard is not None and not 0 <= config.shard < config.shards:
        raise KVCError(f"shard={config.shard} is not among shards={config.shards}. Shards count from 0.")
    if not config.subsets:
        raise KVCError("subsets is empty. Name some, or a group: paper, all or longbench-e.")
    if config.fidelity and config.engine.name == "vllm":
        raise KVCError("vLLM has only the full cache, so there is no fidelity to measure. Use engine=kvc.")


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
