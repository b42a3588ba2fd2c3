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
    """Tokens that were decoded on a compressed cache, as `Method.draft_lengths` asked."""

    token_ids: list[int]
    """The draft's tokens."""
    attention: Callable[[AttentionSum], Tensor]
    """`attention(statistic)` returns `[layers, query heads, length]`: the attention that the draft's queries give to
    each of the prompt's keys, evicted ones too.
    """
    queries: Tensor | None = None
    """`[layers, tokens, query heads, head_dim]`: the draft's queries, after RoPE."""


@dataclass(frozen=True)
class ChatFrame:
    """The text that a chat template puts around the user's message, for methods that replay."""

    tokenizer: Any
    """The model's tokenizer, or None if it has none."""
    opening: str = ""
    """The text before the message. It is empty without a chat template."""
    closing: str = "\n"
    """The text between the message and the answer. It is a line break without a chat template."""

    @classmethod
    def of(cls, tokenizer: Any) -> ChatFrame:
        """Returns the frame of the tokenizer's own template, with thinking off."""
        if not getattr(tokenizer, "chat_template", None):
            return cls(tokenizer)
        message, options = (
            [{"role": "user", "content": "\ue000"}],
            {"add_generation_prompt": True, "enable_thinking": False},
        )
        opening, _, closing = tokenizer.apply_chat_template(message, tokenize=False, **options).partition("\ue000")
        return cls(tokenizer, opening, closing)

    def around(self, token_ids: Sequence[int]) -> ChatFrame:
        """Returns this frame if the prompt begins with its opening, and otherwise the frame of plain text."""
        # The opening's last token may merge with the text's first.
        opening = self.encode(self.opening) if self.opening else []
        lead = opening[:-1] or opening
        begins = (list(token_ids[skipped : skipped + len(lead)]) == lead for skipped in (0, 1))  # after a start token
        return self if any(begins) else ChatFrame(self.tokenizer)

    def repeats(self, token_ids: list[int], chunk_size: int) -> Iterator[tuple[slice, list[int]]]:
        """Cuts what follows the opening into chunks, and yields each chunk's positions with the tokens to replay for
        it. Those ask the model to repeat the chunk, in KVzip's words, and then repeat it.
        """
        first, closing = len(self.encode(self.opening)), self.encode(self.closing)
        for start in range(first, len(token_ids), chunk_size):
            chunk = slice(start, min(start + chunk_size, len(token_ids)))
            cue = token_ids[max(start - _CUE_TOKENS, start - chunk_size, first) : start]
            yield chunk, [*self.encode(_GO_ON if cue else _BEGIN), *cue, *closing, *token_ids[chunk]]

    def encode(self, text: str) -> list[int]:
        """Returns the token ids of a text, without adding special tokens."""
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
    """A prefilled prompt, as `Method.score` and the other hooks see it."""

    shape: ModelShape
    """The model's sizes, over the layers that methods see."""
    token_ids: list[int]
    """The prompt's tokens."""
    device: torch.device
    """The device of the cache, on which scores belong too."""
    sums: Mapping[AttentionSum, Tensor]
    """For the engine: the statistics that the prefill has computed. Read them with `Prompt.attention`."""
    keys: Callable[[int], Tensor]
    """`keys(layer)` returns `[length, KV heads, head_dim]`: a layer's keys, after RoPE."""
    values: Callable[[int], Tensor]
    """`values(layer)` returns `[length, KV heads, head_dim]`: a layer's values."""
    drafts: tuple[Draft, ...] = ()
    """The drafts that have been decoded so far, for a method that defines `Method.draft_lengths`."""
    layer_scores: Any = None
    """What `Method.score_layer` returned, with a first axis of layers on each tensor. Plain scores are thus
    `[layers, cache heads, length]`.
    """
    queries: Tensor | None = None
    """`[layers, latest queries, query heads, head_dim]`: the queries that `Method.latest_queries` asks for, after RoPE,
    or None if it asks for none.
    """
    chat: ChatFrame = _PLAIN_TEXT
    """The tokenizer and the chat template's text, as a `kvc.ChatFrame`, for a method that defines
    `Method.replay_length`.
    """
    replay: Callable[[Sequence[int], Callable[[LayerView], None]], None] = _no_replay
    """`replay(token_ids, observe)` feeds tokens of your choice after the uncompressed prompt, and calls `observe` with
    a `kvc.LayerView` of each layer. The prompt's cache is unchanged afterwards. The method must define
    `Method.replay_length`. `kvc_baselines.KVzip` works this way.
    """
    copies: bool = False
    """For the engine: whether `attention` gives a copy of the sums that all cells share."""
    calibration: Any = None
    """What `Method.calibrate` returned for the method's own text, with a first axis of layers on each tensor."""
    replay_chunks: Callable[[Sequence[Sequence[int]], Callable[[LayerView], Tensor]], None] = _no_replay
    """For methods that ship: `replay` for several chunks, each of which sees only the prompt and itself.

    It takes the tokens that all chunks begin with, and then the rest of each. The function attends in the layer's
    place, and returns `[fed tokens, query heads, head_dim]`.
    """
    once: Callable[[Hashable, Callable[[], Any]], Any] = _unshared
    """For methods that ship: `once(key, compute)` shares a result among the hooks and cells of this prompt that give
    that key.

    It is computed again if it was dropped, as it is when another prompt computes or the prefill is rebuilt.
    """

    @property
    def length(self) -> int:
        """The number of the prompt's tokens."""
        return len(self.token_ids)

    def attention(self, statistic: AttentionSum) -> Tensor:
        """Returns `[layers, query heads, length]` in float32: a statistic that `Method.statistics` has asked for."""
        if statistic not in self.sums:
            raise KVCError(f"{statistic} was not computed. Return it from the method's statistics().")
        return self.sums[statistic].clone() if self.copies else self.sums[statistic]

    def sum_groups(self, by_query_head: Tensor) -> Tensor:
        """Returns `[..., KV heads, n]` from `[..., query heads, n]`, by summing the query heads that share a
        KV head.
        """
        return by_query_head.unflatten(-2, (self.shape.kv_heads, -1)).sum(-2)
