"""Runs a scorer of NVIDIA's kvpress, unchanged, inside our prefill. Its evictions are then really freed."""

import copy
import inspect
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from kvc import BLOCK_SIZE, KVCError, LayerView, Method, ModelShape, Ranking

_SELECTING = ("compress", "forward_hook", "__call__")


@dataclass(frozen=True, kw_only=True)
class Press(Method):
    """Runs a scorer of NVIDIA's kvpress unchanged, and frees the entries that it evicts.

    docs/guides/kvpress.md lists the presses that run. The press's `score` is called at each layer of the prefill, with
    `attentions=None` and a stand-in for the attention module. That has `q_proj`, `k_proj`, `o_proj`, `rotary_emb`,
    `config`, `layer_idx`, `head_dim`, `scaling` and `num_key_value_groups`. Its projections include the model's query
    and key norms, because kvpress applies those only to modules of transformers' own class.

    Budgets share the scores of kvpress's own presses, unless `score` reads the ratio. Any other press is scored once
    for each budget. A press that draws random numbers is seeded from the layer and the prompt's length.
    """

    press: Any
    """A `ScorerPress`, or an `AdaKVPress` around one. The method's budget replaces its `compression_ratio`."""

    def __post_init__(self) -> None:
        if cause := why_not(type(self.press)) or next(filter(None, map(why_not, map(type, _parts(self.press)))), None):
            raise KVCError(f"{type(self.press).__name__} cannot run inside our prefill: {cause}")
        if self.layout != "grouped":
            raise KVCError("A press scores the KV heads. Leave layout unset.")
        super().__post_init__()

    def score_layer(self, layer: LayerView) -> Tensor:
        entries = self.entries(layer.length, layer.shape.head_dim) or layer.length
        press, module = self._at_budget(layer.length, entries), _stand_in(layer)
        if layer.place == 0:
            press.post_init_from_model(
                SimpleNamespace(config=module.config, dtype=layer.keys.dtype, device=layer.keys.device)
            )
        keys, values = (x.transpose(0, 1)[None].contiguous() for x in (layer.keys, layer.values))
        rotation = layer.rotation(positions := torch.arange(layer.length, device=keys.device))
        options = {"position_embeddings": tuple(part[None] for part in rotation), "cache_position": positions}
        # A press that draws at random then gives the same scores on any shard and beside any other.
        with torch.random.fork_rng([keys.device] if keys.is_cuda else []):
            torch.manual_seed(layer.length * layer.config.num_hidden_layers + layer.index)
            return _scorer(press).score(module, layer.hidden[None], keys, values, None, options)[0]

    def allocate(self, ranking: Ranking, cache_size: int) -> Tensor:
        press = self._at_budget(ranking.length, cache_size)
        if _scorer(press) is not press:
            floor = max(int(cache_size * press.alpha_safeguard), int(press.alpha_safeguard > 0))
            return ranking.compete(cache_size * ranking.heads, floor)
        if not hasattr(press, "get_layer_budget"):
            return super().allocate(ranking, cache_size)
        config = SimpleNamespace(num_hidden_layers=ranking.layers)
        modules = (SimpleNamespace(layer_idx=index, config=config) for index in range(ranking.layers))
        return ranking.by_layer([press.get_layer_budget(module, ranking.length) for module in modules])

    def mean_entries(self, shape: ModelShape, cache_size: int) -> int:
        is_even = _scorer(self.press) is self.press and not hasattr(self.press, "get_layer_budget")
        return cache_size if is_even else cache_size + BLOCK_SIZE + 1

    def ranking_key(self) -> Hashable:
        """Budgets share the scores only of kvpress's own scorers that do not read the ratio."""
        parts = list(_parts(_scorer(self.press)))
        is_shared = all(type(part).__module__.startswith("kvpress.") and not _reads_ratio(part) for part in parts)
        return self.settings_key(press=_state(_scorer(self.press))) if is_shared else id(self)

    @property
    def runs_outside_code(self) -> bool:
        return True

    @cached_property
    def _own(self) -> Any:
        return copy.deepcopy(self.press)

    def _at_budget(self, length: int, entries: int) -> Any:
        self._own.compression_ratio = self.exact_share or max(1 - (entries + 0.5) / length, 0)
        return self._own


def is_press(kind: Any) -> bool:
    """It does not import kvpress."""
    return isinstance(kind, type) and any(base.__name__ == "BasePress" for base in kind.__mro__)


def why_not(kind: type) -> str | None:
    """None for a press that runs here."""
    import kvpress

    known = (kvpress.AdaKVPress, kvpress.PyramidKVPress, kvpress.ScorerPress)
    base = next((base for base in known if issubclass(kind, base)), None)
    if base is None or any(getattr(kind, name) is not getattr(base, name) for name in _SELECTING):
        return "it chooses or changes the entries itself, and only a press's `score` runs. See docs/guides/kvpress.md."
    if issubclass(kind, kvpress.ObservedAttentionPress):
        return "it needs every attention weight at once. The method h2o sums the same weights."
    return None


def settings_of(press: Any) -> dict[str, Any]:
    """The arguments that make it, without its ratio."""
    names = [
        name for name in inspect.signature(type(press)).parameters if name != "compression_ratio" and name[0] != "_"
    ]
    values = {name: getattr(press, name, None) for name in names}
    nested = {name: settings_of(value) for name, value in values.items() if is_press(type(value))}
    module = "kvpress" if type(press).__module__.startswith("kvpress.") else type(press).__module__
    return {"_target_": f"{module}.{type(press).__name__}"} | values | nested


def _scorer(press: Any) -> Any:
    return press if hasattr(press, "score") else press.press


def _parts(press: Any) -> Iterator[Any]:
    yield press
    for inner in (value for value in vars(press).values() if is_press(type(value))):
        yield from _parts(inner)


def _state(press: Any) -> Any:
    """All that it holds but its ratio."""
    held = {name: value for name, value in vars(press).items() if name != "compression_ratio"}
    return type(press), {name: _state(value) if is_press(type(value)) else value for name, value in held.items()}


def _reads_ratio(press: Any) -> bool:
    return "compression_ratio" in inspect.unwrap(type(press).score).__code__.co_names


def _stand_in(layer: LayerView) -> Any:
    """For transformers' attention module. kvpress norms the heads only in modules of that class, so these do it."""
    shape, config = layer.shape, copy.copy(layer.config)
    config.head_dim, config.num_key_value_heads = shape.head_dim, shape.kv_heads

    def projection(part: int) -> Any:
        return lambda hidden: layer.project(hidden[0])[part].flatten(1)[None].contiguous()

    class Output:
        weight = property(lambda _: layer.output_weight)

        def __call__(self, x: Tensor) -> Tensor:
            return x @ layer.output_weight.T

    return SimpleNamespace(
        config=config,
        layer_idx=layer.index,
        head_dim=shape.head_dim,
        num_key_value_groups=shape.group_size,
        scaling=layer.scale,
        q_proj=projection(0),
        k_proj=projection(1),
        o_proj=Output(),
        rotary_emb=lambda _, position_ids: tuple(part[None] for part in layer.rotation(position_ids[0])),
    )
