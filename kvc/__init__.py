"""The package `kvc` is a paged inference engine that frees what it evicts, per layer and head.

Names load on first use, so that `kvc.KVCError` costs no import of torch. Members that are marked "For the engine" or
"For the harness" are not meant to be called or overridden.

A tensor's shape is written as its axes, such as `[layers, cache heads, length]`:

- `layers` are those that methods see: all but the sliding ones of a model that has both kinds.
- `cache heads` are the KV heads, or the query heads under `layout="repeated"`.
- `group` counts the query heads that share one cache head.
- `length` counts the prompt's tokens, and `entries` those that the longest head holds.
- `hidden` is the width of the residual stream, and `head_dim` that of one head.

The examples run as tests, each after these lines:

>>> from dataclasses import dataclass
>>> from pathlib import Path
>>> import torch
>>> import kvc, kvc_baselines, kvc_eval
>>> llm = kvc.LLM(kvc.testing.save_small_model(Path("small-model")), "float32")
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kvc.errors import KVCError, first_line, require_choice, require_int, unknown
from kvc.shape import BLOCK_SIZE, GIB, ModelShape

if TYPE_CHECKING:
    from kvc.checkpoint.checkpoint import Checkpoint
    from kvc.checkpoint.files import explain_denial
    from kvc.checkpoint.text import clean_up_spaces, decode_tokens
    from kvc.choices import start_up_choices
    from kvc.codecs.base import Codec
    from kvc.codecs.packing import pack_bits, unpack_bits
    from kvc.codecs.tiered import Tiered, TierTuning
    from kvc.context import Context
    from kvc.engine.limits import Counters
    from kvc.fit import EngineSettings, largest_that_fits, require_fit
    from kvc.inputs import common_length
    from kvc.kernels.check import compare_kernels
    from kvc.kernels.choice import choose_kernels
    from kvc.kernels.statistics import AttentionMax, AttentionSum
    from kvc.llm import LLM
    from kvc.memory import Room, device_room, needed_bytes, require_room_for_weights
    from kvc.methods.base import Method, Triggers, later_field
    from kvc.methods.calibration import Calibration
    from kvc.methods.compact import KVCCompact
    from kvc.methods.held import Held
    from kvc.methods.kvcompress import KVCompress
    from kvc.methods.layer import LayerView
    from kvc.methods.lookahead import KVCLookahead
    from kvc.methods.prompt import ChatFrame, Draft, Prompt
    from kvc.methods.ranking import Ranking, max_pool
    from kvc.methods.reading import ReadView, Summary
    from kvc.methods.replay import KVCReplay
    from kvc.methods.whole import KeepAll
    from kvc.model.devices import gpu_obstacle, host_bytes_available, lacks_bfloat16, resolve_device, resolve_dtype
    from kvc.pending import Pending
    from kvc.request import Failure, Output, Request, Sampling, TokenScore, Turn
    from kvc.requirements import check_requests

_NAMES = {
    "checkpoint.checkpoint": "Checkpoint",
    "checkpoint.files": "explain_denial",
    "checkpoint.text": "clean_up_spaces decode_tokens",
    "choices": "start_up_choices",
    "codecs.base": "Codec",
    "codecs.packing": "pack_bits unpack_bits",
    "codecs.tiered": "Tiered TierTuning",
    "context": "Context",
    "engine.limits": "Counters",
    "fit": "EngineSettings largest_that_fits require_fit",
    "inputs": "common_length",
    "kernels.check": "compare_kernels",
    "kernels.choice": "choose_kernels",
    "kernels.statistics": "AttentionMax AttentionSum",
    "llm": "LLM",
    "memory": "Room device_room needed_bytes require_room_for_weights",
    "methods.base": "Method Triggers later_field",
    "methods.calibration": "Calibration",
    "methods.compact": "KVCCompact",
    "methods.held": "Held",
    "methods.layer": "LayerView",
    "methods.kvcompress": "KVCompress",
    "methods.lookahead": "KVCLookahead",
    "methods.prompt": "ChatFrame Draft Prompt",
    "methods.ranking": "Ranking max_pool",
    "methods.reading": "ReadView Summary",
    "methods.replay": "KVCReplay",
    "methods.whole": "KeepAll",
    "model.devices": "gpu_obstacle host_bytes_available lacks_bfloat16 resolve_device resolve_dtype",
    "pending": "Pending",
    "request": "Failure Output Request Sampling TokenScore Turn",
    "requirements": "check_requests",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}

__all__ = [
    "BLOCK_SIZE", "GIB", "KVCError", "ModelShape", "first_line", "require_choice", "require_int", "unknown", *_HOMES,
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "testing":
        return import_module("kvc.testing")
    if name not in _HOMES:
        raise AttributeError(f"module 'kvc' has no attribute {name!r}")
    return getattr(import_module(f"kvc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "testing"})
