"""What a method learns from a text of its own: one pass for each model, whatever the number of prompts."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch.utils import _pytree as trees

from kvc.errors import KVCError
from kvc.methods.layer import LayerView
from kvc.shape import ModelShape

Pass = Callable[[Sequence[int], Callable[[LayerView], None]], None]  # feeds tokens, and shows each layer to a function

_learned: WeakKeyDictionary[Any, dict[Hashable, Any]] = WeakKeyDictionary()  # by loaded model


def forget_calibrations(model: Any) -> None:
    _learned.pop(model, None)


@dataclass(frozen=True)
class Calibration:
    """A text that a method learns from. `Method.calibration_pass` returns it."""

    text: str = field(repr=False)
    """The text, which is fed as a prompt of its own, with no chat template."""
    most_tokens: int = 32768
    """The most tokens of it that are fed. The model's context bounds them too."""

    def bound(self, shape: ModelShape) -> int:
        """For the engine: a bound on the tokens that are fed, which counts one for each byte and a few special ones."""
        return min(self.most_tokens, shape.context, len(self.text.encode()) + 4)

    def learn(
        self, model: Any, key: Hashable, tokenizer: Any, feed: Pass, calibrate: Callable[[LayerView], Any]
    ) -> Any:
        """For the engine: what `calibrate` gives, with a first axis of layers. It runs once for a `model` and
        a `key`.
        """
        known, layers = _learned.setdefault(model, {}), []
        if (self, key) not in known:
            if tokenizer is None:
                raise KVCError("A calibration text needs the model's tokenizer. Save one beside the model.")
            token_ids = tokenizer(self.text, verbose=False)["input_ids"][: self.bound(model.shape)]
            if not token_ids or max(token_ids) >= model.shape.vocab_size:
                raise KVCError("The calibration text is empty, or has tokens that the model lacks. Use another text.")
            feed(token_ids, lambda layer: layers.append(trees.tree_map(torch.clone, calibrate(layer))))
            known[self, key] = trees.tree_map(lambda *parts: torch.stack(parts), *layers)
        return known[self, key]
