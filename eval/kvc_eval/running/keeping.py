"""One model that stays loaded from a job to the next, as between the cells of a notebook."""

import contextlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from kvc import LLM, Request
from kvc_eval.running.target import Target


@dataclass(frozen=True)
class _Kept:
    llm: LLM
    loaded_as: tuple[Any, ...]
    notices: dict[str, str]  # what loading it said, which concerns every job


_kept: list[_Kept] = []  # one at most


def unload() -> None:
    """Frees the model that `kvc_eval.run` has kept loaded, and its cache."""
    while _kept:
        _kept.pop().llm.close()


class KeptTarget(Target):
    def require_memory(self) -> None:
        if not self._is_loaded():
            unload()
            super().require_memory()

    def load(self, requests: Sequence[Request], preempt: bool = False) -> Any:
        """Its `with` closes nothing."""
        if self._is_loaded() and _kept[0].llm.policy.preempt == preempt:
            _kept[0].llm.begin_anew(self.notices.say)
            for topic, text in _kept[0].notices.items():
                self.notices.say(topic, text)
        else:
            unload()
            before = set(self.notices.stored)
            llm = super().load(requests, preempt)
            assert isinstance(llm, LLM)
            said = {topic: text for topic, text in self.notices.stored.items() if topic not in before}
            _kept.append(_Kept(llm, self._loaded_as(), said))
        return contextlib.nullcontext(_kept[0].llm)

    def _is_loaded(self) -> bool:
        return bool(_kept) and _kept[0].loaded_as == self._loaded_as()

    def _loaded_as(self) -> tuple[Any, ...]:
        checkpoint = self.checkpoint
        model = checkpoint.identity, checkpoint.weights_hash, checkpoint.tokenizer_revision, self.variation
        return *model, self.dtype, self.device, asdict(self.config.engine)
