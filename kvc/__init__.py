"""A paged inference engine that frees what it evicts, per layer and head.

Names load on first use, so that `kvc.KVCError` costs no import of torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kvc.errors import KVCError
from kvc.shape import BLOCK_SIZE, ModelShape

if TYPE_CHECKING:
    from kvc.kernels.statistics import AttentionSum
    from kvc.llm import LLM
    from kvc.methods.base import Method, Triggers
    from kvc.methods.kvcompress import KVCompress
    from kvc.methods.lookahead import KVCLookahead
    from kvc.methods.prompt import Draft, Prompt
    from kvc.methods.ranking import Ranking, max_pool
    from kvc.request import Failure, Output, Request

_HOMES = {
    "LLM": "llm",
    "Method": "methods.base",
    "Triggers": "methods.base",
    "KVCompress": "methods.kvcompress",
    "KVCLookahead": "methods.lookahead",
    "Draft": "methods.prompt",
    "Prompt": "methods.prompt",
    "Ranking": "methods.ranking",
    "max_pool": "methods.ranking",
    "AttentionSum": "kernels.statistics",
    "Failure": "request",
    "Output": "request",
    "Request": "request",
}

__all__ = [
    "BLOCK_SIZE", "LLM", "AttentionSum", "Draft", "Failure", "KVCError", "KVCLookahead", "KVCompress", "Method",
    "ModelShape", "Output", "Prompt", "Ranking", "Request", "Triggers", "max_pool",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kvc' has no attribute {name!r}")
    return getattr(import_module(f"kvc.{_HOMES[name]}"), name)
