"""The typed schema of the Hydra configs. Each key carries its line of `--help`."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

import kvc_configs

CONFIG_FOLDER = Path(kvc_configs.__file__).parent
PRECISIONS = ("auto", "float32", "float16", "bfloat16")
BACKENDS = ("auto", "torch", "cpu", "triton")
COMMON_METHOD_SETTINGS = ("layout", "min_cache_size", "key_bits", "value_bits", "codec")  # listed in its file or not


def key(default: Any, meaning: str, shown: str | None = None) -> Any:
    """A field with its line of `--help`. There `shown` stands in the default's place, as in limit=N.

    A `default` that is a class makes the value. In `meaning`, $model lists the configs that ship in that group.
    """
    metadata = {"meaning": meaning, "shown": shown}
    if isinstance(default, type):
        return field(default_factory=default, metadata=metadata)
    if isinstance(default, list):
        return field(default_factory=default.copy, metadata=metadata)
    return field(default=default, metadata=metadata)


@dataclass
class PaperRules:
    """What `protocol=paper` does for a model."""

    wrapper: str = key("template", "under protocol=paper, the chat wrapper: template, none or llama3", "NAME")
    max_prompt_tokens: int | None = key(None, "under protocol=paper, the limit on prompts", "N")
    tokenizer_revision: str | None = key(None, "under protocol=paper, the tokenizer's commit", "COMMIT")
    drop_code_cue: bool = key(False, "under protocol=paper, the code templates lose their closing cue")


@dataclass
class ModelConfig:
    name: str = key("hf", "the name of the model's config, which model= sets", "NAME")
    hub_id: str | None = key(None, "the checkpoint that this config stands for", "HUB_ID")
    path: str | None = key(
        None,
        "any decoder saved by transformers; docs/reference/models.md lists the types. "
        "Results then carry its name, not the config's",
        "HUB_ID|DIR",
    )
    label: str | None = key(None, "its name in the tables", "TEXT")
    revision: str | None = key(None, "a branch or a commit on the hub (default: main); the commit is recorded", "NAME")
    dtype: str = key("auto", "float32, bfloat16 or float16; auto is float32 on a CPU, and the protocol's on a GPU")
    trust_remote_code: bool = key(False, "for a tokenizer that needs it")
    config: dict[str, Any] = key(dict, "replaces a field of the checkpoint's config.json", "KEY=VALUE")
    adapter: str | None = key(None, "a PEFT adapter, such as a LoRA, to merge into the weights", "HUB_ID|DIR")
    paper: PaperRules = field(default_factory=PaperRules)


@dataclass
class DataConfig:
    task: str = key("longbench", "the task, which data= sets", "NAME")
    path: str | None = key(None, "the records (default: the benchmark's pinned copy on the hub)", "FILE|DIR|HUB_ID")
    name: str | None = key(
        None, "the data's name in results. All local copies of LongBench share a table, unless it parts them", "TEXT"
    )
    prompts: str = key(
        "official",
        "the templates: official, builtin (short ones of our own), or a file of yours. The last two mark the run as "
        "not comparable, unless the file is the authors' own, such as InfiniteBench's prompt.py or SCBench's "
        "eval_utils.py",
    )
    repo: str = key("", "the benchmark's set on the hub, which data= sets", "HUB_ID")
    revision: str = key("", "the commit of that set, or of the one in data.path", "COMMIT")
    sha256: str = key("", "the checksum of LongBench's data.zip", "HASH")
    prompts_url: str = key("", "where the official templates are downloaded from", "URL")
    prompts_sha256: str = key("", "the checksum of those templates", "HASH")
    generated: bool = key(False, "the demo's records in place of LongBench's, as data=demo sets")
    seed: int = key(0, "the seed of generated records")
    metric: str | None = key(
        None,
        "for data=custom: f1 (the default), rouge, exact, contains, choice, math or module.function. "
        "For any task, likelihood gives the perplexity of the reference answers, without generating",
        "NAME",
    )
    columns: dict[str, Any] = key(
        dict,
        "the column that holds a field of your records, such as context, question, answer, messages, problem or text",
        "FIELD=NAME",
    )
    template: str | None = key(
        None, "for data=custom: the prompt, with {context} and {question}. Braces of JSON or LaTeX stay text", "TEXT"
    )
    config: str | None = key(None, "the config of a set on the hub; for ruler 4096 (default), 8192 or 16384", "NAME")
    split: str = key("test", "the split of the set in data.path")
    lengths: list[int] = key(
        [], "in tokens: of the records that ruler and needle generate, or of perplexity's contexts", "[N,N]"
    )
    continuation: int = key(256, "for perplexity: the tokens that are scored after each context")
    depths: list[float] = key([], "for needle: where the needle stands, in percent", "[P,P]")
    stop: list[str] = key(
        [],
        r"strings that end an answer, as in 'data.stop=[\n,Q:]'; at most 64, of 256 characters. \n, \t, \r and \\ are "
        "escapes. Quote a string with a comma or an outer space",
        "[A,B]",
    )
    special_tokens: str = key(
        "control",
        "a special token that a record quotes acts as that token, as in kvpress. With text it stays text, except in "
        "the chat frame, data.template and answer_prefix",
    )


@dataclass
class SamplingConfig:
    temperature: float = key(0.0, "above 0, answers are sampled; engine=vllm does not sample")
    top_p: float = key(1.0, "sample from the likeliest tokens that hold this probability, after top_k")
    top_k: int = key(0, "sample from this many of the likeliest tokens; 0 takes all")
    samples: int = key(
        1, "answers to each record from one prefill, for avg@N and pass@N. Raising it later adds only the missing ones"
    )
    seed: int = key(0, "with the record, the sample and the step, it fixes the random numbers")


@dataclass
class ChatConfig:
    thinking: bool = key(False, "let the model think; a run scores only what follows its thoughts")
    system: str | None = key(None, "the system message of prompts that have none", "TEXT")


@dataclass
class EngineConfig:
    name: str = key("kvc", "the engine, which engine= sets")
    device: str = key("auto", "cpu, or a GPU such as cuda:1")
    backend: str = key("auto", "the kernels: triton, cpu (C++) or torch")
    cache_tokens: int | None = key(None, "the pool, in tokens of full cache (default: sized by itself)", "N")
    memory_utilization: float = key(0.92, "the share of a GPU to use")
    max_sequences: int = key(256, "the largest batch")
    max_round_entries: int | None = key(
        None, "in kvc bench and kvc serve: the entries that one round of compression may take", "N"
    )
    eager: bool = key(False, "do without CUDA graphs")
    fused: bool = key(True, "false runs the model on transformers' own layers")


@dataclass
class CommonConfig:
    model: ModelConfig = key(ModelConfig, "$model", "NAME")
    data: DataConfig = key(
        DataConfig,
        "longbench (the default), ruler, needle, longbench-v2, infinitebench, scbench, math500, aime, custom, "
        "perplexity, or a task of your own as module.Class",
        "NAME",
    )
    engine: EngineConfig = key(EngineConfig, "vllm is the uncompressed reference, except in kvc serve", "kvc")
    method: dict[str, Any] = key(
        dict,
        "a setting, such as method.snapkv.window=8. A codec's, such as method.kivi.bits=4, reaches it both alone and "
        "inside a method. -m method.kvzip.codec=kivi,fp8 sweeps over codecs",
        "NAME.KEY=VALUE",
    )
    methods: list[str] = key(
        ["full", "kvc-w8-l2"],
        "$method\n"
        "or your own as module.Class, a press as kvpress.KnormPress, and a variant as 'snapkv(window=8)'\n"
        "codecs, which store entries in fewer bits: $codec, or module.Class, "
        "alone as 'kivi(bits=4)' or in a method as 'kvzip(codec=kivi)'",
    )
    cache_sizes: list[int] = key([128], "budgets: entries a head. Naming some kinds of budget drops the others")
    compression_rates: list[float] = key([], "budgets: 4 keeps a quarter of the prompt")
    evicted_shares: list[float] = key([], "budgets: 0.75 keeps a quarter, as kvpress's compression_ratio does")
    protocol: str = key("official", "or paper: LongBench's chat wrappers, stop rules and limits, and a GPU's precision")
    results_dir: str = key("results", "where results are stored")


@dataclass
class RunConfig(CommonConfig):
    subsets: list[str] = key(
        ["paper"],
        "names; for LongBench also the groups paper (16), all (21) and longbench-e (13, named like hotpotqa_e)",
    )
    limit: int | None = key(None, "the first N records of each subset (default: all)", "N")
    max_prompt_tokens: int | None = key(None, "longer prompts are cut (default: the protocol's limit)", "N")
    max_new_tokens: int | None = key(None, "a cap on each subset's own limit on answers, and on new_tokens", "N")
    new_tokens: int | None = key(None, "replaces each subset's own limit, upward or downward", "N")
    chat: ChatConfig = field(default_factory=ChatConfig)
    sampling: SamplingConfig = field(default_factory=SamplingConfig)
    question: str = key(
        "visible",
        "hidden compresses before the question is seen, and is the default of ruler, needle and your own data",
    )
    history: str = key("reference", "the answers that a conversation's later turns see: reference, own or none")
    fidelity: bool = key(False, "also store KL from the full cache, which needs no labels")
    code_similarity: str = key("levenshtein", "or difflib: the measure behind lcc and repobench-p")
    shard: int | None = key(None, "the one shard to run, counted from 0", "I")
    shards: int = key(1, "split the run by record; without shard=, it is a sweep of all shards")
    gpus: int = key(1, "a process for each of this many of the machine's GPUs")
    report: bool = key(False, "end by writing the run's report into its folder")
    recompute: list[str] = key([], "set these methods' or codecs' stored rows aside, and compute them anew", "[NAME]")


@dataclass
class InspectConfig(RunConfig):
    record: int = key(0, "the record to show, counted from 0, with the subsets taking turns")
    out: str = key("inspect.html", "the page to write; --out FILE does the same")


@dataclass
class BenchConfig(CommonConfig):
    input_tokens: list[int] = key([500, 1000, 2000, 4000, 6000], "the prompts' lengths")
    output_tokens: int = key(500, "the tokens of each answer")
    prompts: int = key(256, "the prompts of each point")
    repeats: int = key(3, "how often each point is measured")


@dataclass
class ServeConfig(CommonConfig):
    host: str = key("127.0.0.1", "the address to listen on; one beyond this machine needs KVC_API_KEY")
    port: int = key(8000, "0 takes a free one")
    served_name: str | None = key(None, "what requests call the model (default: its hub id or folder)", "TEXT")
    allow_keyless: bool = key(False, "listen beyond this machine although KVC_API_KEY is not set")
    chat: ChatConfig = field(default_factory=ChatConfig)
    max_body_bytes: int = key(8 << 20, "a larger request gets a 413")
    max_prompt_tokens: int | None = key(
        None, "a longer prompt gets a 400, as does one that the pool cannot hold (default: the model's context)", "N"
    )
    max_choices: int = key(128, "a request's prompts times its n; more get a 400")
    max_queue: int = key(1024, "answers waiting, running or being sent; more get a 429")
    max_contexts: int = key(64, "contexts kept for later requests; the least recently used is forgotten")
    client_timeout: int = key(60, "in seconds; a slower body gets a 408, and a stalled reader is cut off")


# By command. Any other has a run's.
SCHEMAS = {"run": RunConfig, "inspect": InspectConfig, "bench": BenchConfig, "serve": ServeConfig}


def at_defaults(config: Any, keys: Iterable[str]) -> Any:
    """A copy of a config, or of a part of one. A key may be dotted."""
    for name, _, rest in (dotted.partition(".") for dotted in keys):
        value = at_defaults(getattr(config, name), [rest]) if rest else getattr(type(config)(), name)
        config = replace(config, **{name: value})
    return config


def shipped(group: str, name: str) -> dict[str, Any]:
    """One of the package's config files, as written."""
    return yaml.safe_load((CONFIG_FOLDER / group / f"{name}.yaml").read_text(encoding="utf-8"))


def shipped_names(group: str) -> list[str]:
    return sorted(path.stem for path in (CONFIG_FOLDER / group).glob("*.yaml"))


def row_names() -> list[str]:
    """All that ships and can stand in methods=[...]."""
    return [*shipped_names("method"), *shipped_names("codec")]


@functools.cache
def default_settings(method: str) -> dict[str, Any]:
    """Of a method or a codec."""
    for group in ("method", "codec"):
        if method in shipped_names(group):
            return shipped(group, method)[method]
    return {}


@functools.cache
def codec_name(target: str) -> str:
    """What a codec's class is called in methods=[...]."""
    return next((name for name in shipped_names("codec") if default_settings(name)["_target_"] == target), target)


def register_schemas() -> None:
    from hydra.core.config_store import ConfigStore

    store = ConfigStore.instance()
    for command, config in SCHEMAS.items():
        store.store(f"{command}_schema", config)
    store.store("all_methods", {"defaults": [{group: shipped_names(group)} for group in ("method", "codec")]})
    for group, schema in (("model", ModelConfig), ("data", DataConfig), ("engine", EngineConfig)):
        store.store(f"{group}_schema", schema, group=group)
