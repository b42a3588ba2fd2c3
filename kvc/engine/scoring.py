"""What the methods of one prefill are shown, and the choice of what each compression keeps."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as trees

from kvc.cache.batch import Feed
from kvc.cache.rebuilding import Labels, Rewrite
from kvc.cache.selection import Selection, select
from kvc.cache.tables import SequenceCache
from kvc.errors import KVCError, copy_of
from kvc.kernels.heads import Projections
from kvc.kernels.statistics import AttentionSum
from kvc.kernels.transfer import upload
from kvc.methods.base import Method
from kvc.methods.checks import checked_carry, checked_rewrite, nan_scores
from kvc.methods.compression import Compression
from kvc.methods.held import Held
from kvc.methods.layer import LayerView, shown
from kvc.methods.memo import Memo
from kvc.methods.prompt import ChatFrame, Draft, Prompt
from kvc.methods.ranking import Ranking
from kvc.methods.tiering import by_recency, query_squares, tiered_selection
from kvc.model.chunks import ChunkPass
from kvc.model.runner import ModelRunner

DraftRecord = tuple[list[int], Tensor, Tensor]  # its tokens; its queries and keys, [layers, tokens, heads, head_dim]


@dataclasses.dataclass(eq=False)
class Choice:
    """What a compression keeps of a prompt, once that is chosen."""

    compression: Compression
    drafts: Sequence[DraftRecord] = ()
    selection: Selection | None = None
    error: Exception | None = None
    carried: Any = None


class Scoring:
    """`caches` are the prefill's, and must be held whenever a method is called."""

    def __init__(
        self,
        runner: ModelRunner,
        feed: Feed,
        caches: Sequence[SequenceCache],
        methods: Sequence[Method],
        chat: Callable[[], ChatFrame],
    ) -> None:
        self.runner, self.feed, self.caches, self.chat = runner, feed, caches, functools.cache(chat)
        self.shape, self.length = runner.shape.seen, len(feed.token_ids)
        self._keys = {id(method): method.sharing_key() for method in methods}  # once, as a hook may change its state
        self.wanted = tuple(dict.fromkeys(statistic for method in methods for statistic in method.statistics()))
        self.sums: dict[AttentionSum, Tensor] = {}
        self._by_layer = {self._keys[id(method)]: method for method in methods if method.defines("score_layer")}
        self._layer_scores: dict[Hashable, Any] = {}  # or the exception that ended them
        self._query_count = min(max((method.latest_queries() for method in methods), default=0), self.length)
        self._queries: list[Tensor] = []
        self._memo = Memo(runner)
        self._has_tiers, self._squares = any(method.is_tiered for method in methods), list[Tensor]()

    @property
    def observes(self) -> bool:
        return bool(self._by_layer or self._query_count or self._has_tiers)

    def latest_queries(self, method: Method) -> Tensor | None:
        count = min(method.latest_queries(), self._query_count)
        return torch.stack([queries[-count:] for queries in self._queries]) if count else None

    def choose(self, choices: Sequence[Choice]) -> None:
        """Gives each its selection, or the error that its method raised."""
        groups: dict[Hashable, list[Choice]] = {}
        for choice in choices:
            method = choice.compression.method
            if choice.compression.keeps_all and not method.is_tiered:
                heads, held = self.shape.cache_heads(method.layout), self.length - self.shape.dropped(self.length)
                self._settle(choice, Selection.whole(self.shape.layers, heads, held, self.runner.device))
            else:
                alone = choice.drafts or choice.compression.keeps_all or method.defines("score_for_budget")
                groups.setdefault(choice if alone else self._key(method), []).append(choice)
        for group in groups.values():
            self._choose_together(group)
        for choice in (choice for choice in choices if choice.compression.carries and not choice.error):
            try:
                self._require_layer_scores(method := choice.compression.method)
                choice.carried = checked_carry(method, method.carry_over(self._prompt(choice)), self.shape)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # a method can be anyone's code
                choice.error = error

    def _key(self, method: Method) -> Hashable:
        return self._keys[id(method)] if id(method) in self._keys else method.sharing_key()

    def _draft(self, token_ids: list[int], queries: Tensor, keys: Tensor) -> Draft:
        def attention(statistic: AttentionSum) -> Tensor:
            sums = queries.new_empty(self.shape.layers, self.shape.query_heads, self.length, dtype=torch.float32)
            for layer, (scale, rule) in enumerate(self.runner.seen_softmaxes):
                all_keys = torch.cat([self._read(self.caches[0].pool.keys, layer), keys[layer]])
                by_key = self.runner.kernels.attention_sums(queries[layer], all_keys, scale, [statistic], rule)
                sums[layer] = by_key[0, :, : self.length]
            return sums

        return Draft(token_ids, attention, queries)

    def rewriter(self, choice: Choice) -> Rewrite:
        method, prompt = choice.compression.method, self._prompt(choice)
        sizes = {"length": self.length, "prompt_length": self.length, "budget": choice.compression.budget}

        def rewrite(layers: slice, keys: Tensor, values: Tensor, labels: Labels) -> tuple[Tensor, Tensor]:
            kept = held_of(self.runner, layers, keys, values, labels, prompt.queries, **sizes)
            if choice.selection and (tiers := choice.selection.tiers) and labels.places is not None:
                rounded = tiers.rounded_keys(layers, keys, labels.places, self.caches[0].pool.rotation)
                kept = dataclasses.replace(kept, rounded_keys=rounded)
            try:
                new = method.rewrite(kept, prompt)
            except Exception:
                self._require_layer_scores(method)  # a prompt that is kept whole needs them only if `rewrite` does
                raise
            return checked_rewrite(method, new, kept, self.runner.shape)

        return rewrite

    def observe(self, layer: int, whole: Projections, source: Any) -> None:
        if self._query_count:
            self._queries.append(whole.query[-self._query_count :].clone())
        if self._has_tiers:
            self._squares.append(query_squares(whole.query))
        view = self._view(layer, whole, source)
        for key, method in self._by_layer.items():
            try:
                if not isinstance(self._layer_scores.get(key), Exception):
                    with shown(view, method.runs_outside_code) as own:
                        self._keep_layer_scores(key, view.place, method.score_layer(own))
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # a method can be anyone's code
                self._layer_scores[key] = error
        view.close()

    def _keep_layer_scores(self, key: Hashable, place: int, found: Any) -> None:
        parts, name = trees.tree_leaves(found), type(self._by_layer[key]).__name__
        if not parts or not all(isinstance(part, Tensor) for part in parts):
            raise KVCError(f"{name}.score_layer must return a tensor, or a tuple or a dict of them.")
        if key not in self._layer_scores:
            self._layer_scores[key] = trees.tree_map(lambda part: part.new_empty(self.shape.layers, *part.shape), found)
        for stacked, part in zip(trees.tree_leaves(self._layer_scores[key]), parts, strict=True):
            if part.shape != stacked.shape[1:]:
                raise KVCError(f"{name}.score_layer must give the same shapes in every layer.")
            stacked[place] = part

    def _view(self, layer: int, whole: Projections, source: Any) -> LayerView:
        runner = self.runner
        return LayerView(layer, runner.shape, runner.config, runner.softmaxes[layer], runner.kernels, whole, source)

    def _require_layer_scores(self, method: Method) -> None:
        if isinstance(error := self._layer_scores.get(self._key(method)), Exception):
            raise copy_of(error)

    def _prompt(self, choice: Choice) -> Prompt:
        method, drafts = choice.compression.method, tuple(self._draft(*draft) for draft in choice.drafts)
        if isinstance(layer_scores := self._layer_scores.get(self._key(method)), Exception):
            layer_scores = None
        copies, learned = method.runs_outside_code, None

        def feed(token_ids: Sequence[int], observe: Callable[[LayerView], None], at: int = 0, given: int = 0) -> None:
            def show(*layer: Any) -> None:
                with shown(view := self._view(*layer), copies) as own:
                    observe(own)
                view.close()

            self.runner.replay(Feed(token_ids, at, given=given or len(token_ids)), self.caches, show)

        def replay(token_ids: Sequence[int], observe: Callable[[LayerView], None]) -> None:
            if not 0 < len(token_ids) <= (most := method.replay_length(self.length, self.chat())):
                name = type(method).__name__
                raise KVCError(f"{name} replays {len(token_ids)} tokens, but its replay_length() gives {most}.")
            given = self.feed.given if self.shape.rope_switch else self.length + len(token_ids)
            feed(token_ids, observe, self.length, given)

        if text := method.calibration_pass():
            learned = text.learn(self.runner, method.settings_key(), self.chat().tokenizer, feed, method.calibrate)
        if copies:
            layer_scores, learned = trees.tree_map_only(Tensor, Tensor.clone, (layer_scores, learned))
        pool = self.caches[0].pool
        keys, values = (functools.partial(self._read, storage) for storage in (pool.keys, pool.values))
        seen = self.shape, list(self.feed.token_ids), pool.device, self.sums, keys, values, drafts
        chat = self.chat() if method.defines("replay_length") else ChatFrame(None)
        shared = self._replay_chunks, self._memo.once
        return Prompt(*seen, layer_scores, self.latest_queries(method), chat, replay, copies, learned, *shared)

    def _replay_chunks(self, parts: Sequence[Sequence[int]], attend: Callable[[LayerView], Tensor]) -> None:
        (stem, *rests), after_stem = parts, self.length + len(parts[0])
        given = self.feed.given if self.shape.rope_switch else after_stem + max(map(len, rests))
        feeds = [Feed(stem, self.length, given=given), *(Feed(rest, after_stem, given=given) for rest in rests)]
        self.runner.run_prompt(ChunkPass(self.runner, feeds, self.caches, lambda *layer: attend(self._view(*layer))))

    def _rank(self, choice: Choice) -> Ranking:
        method = choice.compression.method
        expected = (self.shape.layers, self.shape.cache_heads(method.layout), self.length)
        if choice.compression.keeps_all:
            return by_recency(*expected, self.runner.device)
        self._require_layer_scores(method)
        scores, name = method.score_for_budget(self._prompt(choice), choice.compression.budget), type(method).__name__
        if not isinstance(scores, Tensor):
            raise KVCError(f"{name} gave no tensor of scores. Turn several into one in score or score_for_budget.")
        if tuple(scores.shape) != expected:
            heads = "KV heads" if method.layout == "grouped" else "query heads"
            from_layers = ""
            if method.defines("score_layer"):
                from_layers = f" Of those, score_layer gives the last two, {expected[1:]}."
            raise KVCError(
                f"{name}'s scores have the shape {tuple(scores.shape)}. The {method.layout} layout needs {expected}, "
                f"which is (layers, {heads}, length).{from_layers}"
            )
        return Ranking(scores.to(self.runner.device, torch.float32), method.protected())

    def _choose_together(self, group: list[Choice]) -> None:
        """For those that share a ranking. It waits for the device once."""
        ranking, wanted, shape = None, {}, self.runner.shape
        for choice in group:
            try:
                ranking = ranking or self._rank(choice)
                wanted[choice] = choice.compression.allocate(ranking, shape)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # a method can be anyone's code
                choice.error = error
        if ranking is None or not wanted:
            return
        has_nan, *read = torch.stack([ranking.scores.isnan().any(-1).long(), *wanted.values()]).numpy(force=True)
        if has_nan.any():
            for choice in wanted:
                method = choice.compression.method
                choice.error = nan_scores(method, method.scoring_hook, has_nan, shape)
            return
        clipped = {
            c: counts.clip(max(ranking.protected, 1), self.length) for c, counts in zip(wanted, read, strict=True)
        }
        for choice in (choice for choice in wanted if choice.compression.method.is_tiered):
            try:
                counts, prompt = clipped.pop(choice), self._prompt(choice)
                choice.selection = tiered_selection(choice.compression, ranking, counts, prompt, self._squares)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # a method can be anyone's code
                choice.error = error
        scores = ranking.scores if any(choice.compression.can_recut for choice in wanted) else None
        selections = select(ranking.positions, list(clipped.values()), scores, self.runner.device) if clipped else []
        for choice, kept in zip(clipped, selections, strict=True):
            self._settle(choice, kept)

    def _settle(self, choice: Choice, selection: Selection) -> None:
        triggers = choice.compression.triggers
        uncut = triggers and not triggers.power and np.all(selection.counts == self.length)
        scores = torch.full_like(selection.positions, torch.nan, dtype=torch.float32) if uncut else selection.scores
        choice.selection = dataclasses.replace(selection, scores=scores, form=choice.compression.form)

    def _read(self, storage: Tensor, layer: int) -> Tensor:
        return storage[self.caches[0].prompt_slots(slice(layer, layer + 1 or None), self.length)[0]]


def held_of(
    runner: ModelRunner,
    layers: slice,
    keys: Tensor,
    values: Tensor,
    labels: Labels,
    queries: Tensor | None,
    **sizes: Any,
) -> Held:
    softmaxes = runner.seen_softmaxes[layers]
    scales = upload([scale for scale, _ in softmaxes], keys.device, torch.float32)
    own = None if queries is None else queries[layers]
    return Held(layers, keys, values, labels.positions, labels.scores, own, scales, softmaxes[0][1].cap, **sizes)
