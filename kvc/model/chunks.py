"""A replay of several chunks in one pass. Each begins at the prompt's end, and sees the prompt and itself alone."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from kvc.cache.batch import Feed
from kvc.cache.tables import SequenceCache
from kvc.kernels.heads import Projections
from kvc.model.runner import ModelRunner, PromptPass

Attender = Callable[[int, Projections, Any], Tensor]  # an Observer that gives the layer's attention output


class ChunkPass(PromptPass):
    """In the layers that methods see, `attender` attends: whoever needs the weights then computes them only once.

    The first feed is a stem, perhaps empty, with which every chunk begins. The others are the rest of each.
    """

    def __init__(
        self, runner: ModelRunner, feeds: Sequence[Feed], caches: Sequence[SequenceCache], attender: Attender
    ) -> None:
        joined = Feed([token for feed in feeds for token in feed.token_ids], feeds[0].position, given=feeds[0].given)
        super().__init__(runner, joined, caches, (), attender, stores=False)
        self.feeds, self._attender = feeds, attender

    def attend(self, layer: int, whole: Projections, source: Any, last_only: bool) -> Tensor | None:
        shape, (part, place) = self.runner.shape, self.runner.shape.places[layer]
        if part == 0:
            attended = self._attender(layer, self.after_prompt(layer, whole), source)
            return None if place == shape.seen.layers - 1 else attended
        sizes, (scale, rule) = [len(feed.token_ids) for feed in self.feeds], self.runner.softmaxes[layer]
        (stem, *rests), outs = zip(*(x.split(sizes) for x in whole), strict=True), []
        for rest in rests:
            chunk = self.after_prompt(layer, Projections(*map(torch.cat, zip(stem, rest, strict=True))))
            outs.append(self.runner.kernels.prefill(*chunk, scale, (), False, rule)[0])
        return torch.cat([outs[0][: sizes[0]], *(out[sizes[0] :] for out in outs)])
