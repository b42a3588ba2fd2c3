"""What the hooks and cells of one prompt compute once between them."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any, ClassVar


class Memo:
    """Of one model's prompts only the latest to compute keeps its results, so open contexts do not pile them up."""

    _latest: ClassVar[weakref.WeakKeyDictionary[Any, weakref.ref["Memo"]]] = weakref.WeakKeyDictionary()

    def __init__(self, model: Any) -> None:
        self._model = model
        self._results: dict[Hashable, Any] = {}

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self._results:
            earlier = self._latest[self._model]() if self._model in self._latest else None
            if earlier and earlier is not self:
                earlier._results.clear()
            self._latest[self._model] = weakref.ref(self)
            self._results[key] = compute()
        return self._results[key]
