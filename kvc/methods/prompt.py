"""What a method may see of a prefilled prompt."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kvc.errors import KVCError
from kvc.kernels.statistics import AttentionSum
from kvc.methods.layer import LayerView
from kvc.shape import ModelShape

# KVzip's own words: others would give other scores.
_BEGIN = "\n\nRepeat the previous context exactly."
_GO_ON = "\n\nRepeat the part of the previous context exactly, starting with"
_CUE_TOKENS = 8


@dataclass(frozen=True)
class Draft:
    """Tokens decoded on a compressed cache."""

    token_ids: list[int]
    attention: Callable[[AttentionSum], Tensor]
    """[layers, query heads, prompt length]: what the draft's queries give to all of the prompt's keys."""
    queries: Tensor | None = None
    """[layers, tokens, query heads, head_dim], after RoPE."""


@dataclass(frozen=True)
class ChatFrame:
    """What stands around the user's text. Without a chat template that is nothing, and a line break."""

    tokenizer: Any
    opening: str = ""
    closing: str = "\n"

    @classmethod
    def of(cls, tokenizer: Any) -> ChatFrame:
        """By the tokenizer's own template, with thinking off."""
        if not getattr(tokenizer, "chat_template", None):
            return cls(tokenizer)
        message, options = (
            [{"role": "user", "content": "\ue000"}],
            {"add_generation_prompt": True, "enable_thinking": False},
        )
        opening, _, closing = tokenizer.apply_chat_template(message, tokenize=False, **options).partition("\ue000")
        return cls(tokenizer, opening, closing)

    def around(self, token_ids: Sequence[int]) -> ChatFrame:
        """This frame if the prompt begins with its opening, and otherwise that of plain text."""
        # The opening's last token may merge with the text's first.
        opening = self.encode(self.opening) if self.opening else []
        lead = opening[:-1] or opening
        begins = (list(token_ids[skipped : skipped + len(lead)]) == lead for skipped in (0, 1))  # after a start token
        return self if any(begins) else ChatFrame(self.tokenizer)

    def repeats(self, token_ids: list[int], chunk_size: int) -> Iterator[tuple[slice, list[int]]]:
        """Each chunk of what follows the opening, and the tokens that ask for it, as KVzip does, and repeat it."""
        first, closing = len(self.encode(self.opening)), self.encode(self.closing)
        for start in range(first, len(token_ids), chunk_size):
            chunk = slice(start, min(start + chunk_size, len(token_ids)))
            cue = token_ids[max(start - _CUE_TOKENS, start - chunk_size, first) : start]
            yield chunk, [*self.encode(_GO_ON if cue else _BEGIN), *cue, *closing, *token_ids[chunk]]

    def encode(self, text: str) -> list[int]:
        if self.tokenizer is None:
            raise KVCError("This method needs the model's tokenizer. Save one beside the model.")
        return self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]


_PLAIN_TEXT = ChatFrame(None)


def _unshared(key: Hashable, compute: Callable[[], Any]) -> Any:
    return compute()


def _no_replay(token_ids: Sequence[Any], observe: Callable[[LayerView], Any]) -> None:
    raise KVCError("This prompt has no model to replay on.")


@dataclass(frozen=True)
class Prompt:
    shape: ModelShape
    token_ids: list[int]
    device: torch.device
    sums: Mapping[AttentionSum, Tensor]
    keys: Callable[[int], Tensor]
    """A layer's keys, after RoPE, as [length, kv_heads, head_dim]."""
    values: Callable[[int], Tensor]
    drafts: tuple[Draft, ...] = ()
    layer_scores: Any = None
    """What `score_layer` returned, with a first axis of layers on each tensor."""
    queries: Tensor | None = None
    """[layers, latest queries, query heads, head_dim], after RoPE, if the method asks for any."""
    chat: ChatFrame = _PLAIN_TEXT
    """For a method that defines `replay_length`."""
    replay: Callable[[Sequence[int], Callable[[LayerView], None]], None] = _no_replay
    """Feeds tokens after the uncompressed prompt, and shows each layer to a function. The cache stays as it is."""
    copies: bool = False
    """Whether `attention` gives a copy of the sums that all cells share."""
    calibration: Any = None
    """What `calibrate` returned for the method's own text, with a first axis of layers on each tensor."""
    replay_chunks: Callable[[Sequence[Sequence[int]], Callable[[LayerView], Tensor]], None] = _no_replay
    """For shipped methods: `replay` for several chunks that each see the prompt and themselves alone.

    It takes the tokens that all chunks begin with, and then the rest of each. The function attends in the layer's
    place, and returns [fed tokens, query heads, head_dim].
    """
    once: Callable[[Hashable, Callable[[], Any]], Any] = _unshared
    """For shipped methods: a function's result, shared by the hooks and cells of this prompt that give that key.

    It is computed again if it was dropped, as it is when another prompt computes or the prefill is rebuilt.
    """

    @property
    def length(self) -> int:
        return len(self.token_ids)

    def attention(self, statistic: AttentionSum) -> Tensor:
        """[layers, query heads, length], float32."""
        if statistic not in self.sums:
            raise KVCError(f"{statistic} was not computed. Return it from the method's statistics().")
        return self.sums[statistic].clone() if self.copies else self.sums[statistic]

    def sum_groups(self, by_query_head: Tensor) -> Tensor:
        """[..., query heads, n] to [..., KV heads, n]."""
        return by_query_head.unflatten(-2, (self.shape.kv_heads, -1)).sum(-2)
