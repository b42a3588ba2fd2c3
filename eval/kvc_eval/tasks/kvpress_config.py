"""What kvpress's config.yaml says of a run: the settings that a table shares, and the press that makes a row.

Folders share a table only if they agree in everything but the press, its budget, and keys that change no answer, such
as `device`. So `query_aware` (formerly `compress_questions`), `fp8`, `model_kwargs` and any unknown key keep runs
apart. A decoding press shows its `target_size` as its budget, as in C=512.
"""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from kvc import KVCError, first_line

Config = dict[str, Any]

_LARGEST_FILE, _MOST_VALUES = 1 << 20, 10_000
_OLDER_NAMES = {"compress_questions": "query_aware", "torch_dtype": "dtype"}
_WITHOUT_EFFECT = ("device", "device_map", "output_dir", "log_level", "trust_remote_code", "config_file")
_DEFAULTS = {"fraction": 1, "fp8": False, "dtype": "auto", "attn_implementation": "flash_attention_2"}
_OTHER_BUDGETS = ("threshold", "head_compression_ratio", "key_channel_compression_ratio")
_DECODING_OPTIONS = ("compression_interval", "hidden_states_buffer_size")
_OF_THE_PRESS = ("press_name", "press_init_command", "compression_ratio", "target_size")
_DEFAULT_TARGET_SIZE = 2048


def read_config(file: Path) -> Config:
    if file.stat().st_size > _LARGEST_FILE:
        raise KVCError(f"{file} is over {_LARGEST_FILE >> 20} MiB, so it is not kvpress's. Restore it.")
    try:
        config = _plain(yaml.compose(file.read_bytes(), yaml.SafeLoader), itertools.count())
        if not isinstance(config, dict):
            raise ValueError("it holds no settings")
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise KVCError(f"{file} is not readable YAML: {first_line(error)}. Restore it.") from error
    return config


def run_settings(config: Config) -> Config:
    """Every key that may change an answer, known or not, apart from those of the press."""
    of_the_row = (*_OF_THE_PRESS, *_OTHER_BUDGETS, *_DECODING_OPTIONS)
    settings = _telling({name: value for name, value in config.items() if name not in of_the_row})
    settings.setdefault("query_aware", False)
    if "data_dir" in settings:
        settings["data_dir"] = str(settings["data_dir"])
    if "fraction" not in settings:  # then the seed draws no records, and another seed is a rerun
        settings.pop("seed", None)
    if isinstance(settings.get("model_kwargs"), dict):
        options = _telling(settings.pop("model_kwargs"))
        if "observed_attention" in str(config.get("press_name")) and options.get("attn_implementation") == "eager":
            del options["attn_implementation"]  # kvpress sets it for this press
        if options:
            settings["model_kwargs"] = options
    return settings


def press_of(config: Config) -> tuple[str, float | None, int | None]:
    """Its name, with any budget of another kind; the share that it evicts; and the entries that it keeps."""
    name = str(config.get("press_name"))
    if name == "no_press":
        return "full", None, None
    # kvpress saves a ratio for presses that take none too. Left alone it is 1, which no press accepts.
    share = config.get("compression_ratio")
    if not isinstance(share, int | float) or not 0 < share < 1 or name == "think":
        share = None
    in_command = re.search(r"\btarget_size=(\d+)", str(config.get("press_init_command")))
    size, shown = None, list(_OTHER_BUDGETS)
    if "decoding" in name or in_command or (config.get("target_size") and share is None):
        size = config.get("target_size")
        if not isinstance(size, int) or size < 1:
            size = int(in_command[1]) if in_command else _DEFAULT_TARGET_SIZE
        shown += ["compression_ratio", *_DECODING_OPTIONS] if share and "prefill" in name else _DECODING_OPTIONS
        share = None
    if any(config.get(key) is not None for key in ("threshold", "head_compression_ratio")):
        share = None
    options = ", ".join(f"{key}={config[key]}" for key in shown if config.get(key) is not None)
    return f"{name} ({options})" if options else name, share, size


def _telling(settings: Config) -> Config:
    """By today's names, and without what is unset or at its default: versions of kvpress save different keys."""
    found: Config = {}
    for name, value in settings.items():
        today = _OLDER_NAMES.get(name, name)
        if value is not None and name not in _WITHOUT_EFFECT and value != _DEFAULTS.get(today):
            found[today] = found.get(today) or value
    return found


def _plain(node: yaml.Node | None, count: Iterator[int]) -> Any:
    """As JSON's types. The file may hold Python's objects, of which only the name and the fields are read."""
    if node is None:
        return None
    if next(count) > _MOST_VALUES:
        raise ValueError(f"it has over {_MOST_VALUES:,} values")
    kind = node.tag.removeprefix("tag:yaml.org,2002:")
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, count) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        fields = {str(_plain(key, count)): _plain(value, count) for key, value in node.value}
        return fields if kind == "map" else {kind: fields}
    if kind in ("null", "bool", "int", "float", "str"):
        return yaml.SafeLoader("").construct_object(node)
    return node.value or kind
