"""The typed schema of the Hydra configs. docs/guides/running.md explains each key."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

import kvc_configs

CONFIG_FOLDER = Path(kvc_configs.__file__).parent
COMMON_METHOD_SETTINGS = ("layout", "min_cache_size", "key_bits", "value_bits", "codec")  # listed in its file or not


@dataclass
class PaperRules:
    """What `protocol=paper` does for a model."""

    wrapper: str = "template"
    max_prompt_tokens: int | None = None
    tokenizer_revision: str | None = None
    drop_code_cue: bool = False


@dataclass
class ModelConfig:
    name: str = "hf"
    hub_id: str | None = None
    path: str | None = None
    label: str | None = None
    revision: str | None = None
    dtype: str = "auto"
    trust_remote_code: bool = False
    config: dict[str, Any] = field(default_factory=dict)
    adapter: str | None = None
    paper: PaperRules = field(default_factory=PaperRules)


@dataclass
class DataConfig:
    task: str = "longbench"
    path: str | None = None
    name: str | None = None
    prompts: str = "official"
    repo: str = ""
    revision: str = ""
    sha256: str = ""
    prompts_url: str = ""
    prompts_sha256: str = ""
    generated: bool = False
    seed: int = 0
    metric: str | None = None
    columns: dict[str, Any] = field(default_factory=dict)
    template: str | None = None
    config: str | None = None
    split: str = "test"
    lengths: list[int] = field(default_factory=list)
    continuation: int = 256
    depths: list[float] = field(default_factory=list)
    stop: list[str] = field(default_factory=list)
    special_tokens: str = "control"


@dataclass
class SamplingConfig:
    temperature: float = 0.0
    top_p: float = 1.0
    top_k: int = 0
    samples: int = 1
    seed: int = 0


@dataclass
class ChatConfig:
    thinking: bool = False
    system: str | None = None


@dataclass
class EngineConfig:
    name: str = "kvc"
    device: str = "auto"
    backend: str = "auto"
    cache_tokens: int | None = None
    memory_utilization: float = 0.92
    max_sequences: int = 256
    max_round_entries: int | None = None
    eager: bool = False
    fused: bool = True


@dataclass
class CommonConfig:
    model: ModelConfig = field(default_factory=ModelConfig)
    data: DataConfig = field(default_factory=DataConfig)
    engine: EngineConfig = field(default_factory=EngineConfig)
    method: dict[str, Any] = field(default_factory=dict)
    methods: list[str] = field(default_factory=lambda: ["full", "kvc-w8-l2"])
    cache_sizes: list[int] = field(default_factory=lambda: [128])
    compression_rates: list[float] = field(default_factory=list)
    evicted_shares: list[float] = field(default_factory=list)
    protocol: str = "official"
    results_dir: str = "results"


@dataclass
class RunConfig(CommonConfig):
    subsets: list[str] = field(default_factory=lambda: ["paper"])
    limit: int | None = None
    max_prompt_tokens: int | None = None
    max_new_tokens: int | None = None
    new_tokens: int | None = None
    chat: ChatConfig = field(default_factory=ChatConfig)
    sampling: SamplingConfig = field(default_factory=SamplingConfig)
    question: str = "visible"
    history: str = "reference"
    fidelity: bool = False
    code_similarity: str = "levenshtein"
    shard: int | None = None
    shards: int = 1
    gpus: int = 1
    report: bool = False
    recompute: list[str] = field(default_factory=list)


@dataclass
class InspectConfig(RunConfig):
    record: int = 0
    out: str = "inspect.html"


@dataclass
class BenchConfig(CommonConfig):
    input_tokens: list[int] = field(default_factory=lambda: [500, 1000, 2000, 4000, 6000])
    output_tokens: int = 500
    prompts: int = 256
    repeats: int = 3


@dataclass
class ServeConfig(CommonConfig):
    host: str = "127.0.0.1"
    port: int = 8000
    served_name: str | None = None
    allow_keyless: bool = False
    chat: ChatConfig = field(default_factory=ChatConfig)
    max_body_bytes: int = 8 << 20
    max_prompt_tokens: int | None = None
    max_choices: int = 128
    max_queue: int = 1024
    max_contexts: int = 64
    client_timeout: int = 60


def at_defaults(config: Any, keys: Iterable[str]) -> Any:
    """A copy of a config, or of a part of one. A key may be dotted."""
    for name, _, rest in (key.partition(".") for key in keys):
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
    store.store("run_schema", RunConfig)
    store.store("inspect_schema", InspectConfig)
    store.store("bench_schema", BenchConfig)
    store.store("serve_schema", ServeConfig)
    store.store("all_methods", {"defaults": [{group: shipped_names(group)} for group in ("method", "codec")]})
    for group, schema in (("model", ModelConfig), ("data", DataConfig), ("engine", EngineConfig)):
        store.store(f"{group}_schema", schema, group=group)
