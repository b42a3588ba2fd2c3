"""A handle to cached tokens, and the operations that go on from it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NoReturn, Self

import torch
from torch import Tensor

from kvc.codecs.base import Codec
from kvc.engine.feeding import Extend, Generate
from kvc.engine.ledger import Ledger
from kvc.engine.prefill import Prefill
from kvc.engine.recutting import Recompress
from kvc.engine.snapshot import Operation, Snapshot
from kvc.errors import KVCError, require_int, unknown
from kvc.inputs import require_known_tokens, token_ids_of
from kvc.methods.base import Method
from kvc.methods.compression import Compression
from kvc.methods.sameness import same_key
from kvc.methods.whole import KeepAll, as_method
from kvc.pending import Pending, wait_for
from kvc.request import Output, Request, Sampling
from kvc.requirements import require_rules
from kvc.rows.drafts import compressed
from kvc.rows.replies import output_of, rules_of
from kvc.runtime import Runtime

_GREEDY = Sampling()


class Context:
    """A handle to tokens in the cache, which never changes. `LLM.prefill` makes the first, and each operation makes a
    new one.

    Its blocks return when it is closed, when a `with` block ends, or when the last reference to it is lost. Each
    operation has a twin that begins with `start_` and returns at once; `LLM.step` then does the work. You can go on
    straight away from a context that is still being made.

    A context answers as a request does, with two exceptions. Its drafts are not cut to the answer's length, and stop at
    an end token, unless `Context.start_compress` is told otherwise. And where a repeated layout evicts nothing, it
    holds and reports the grouped one.

    >>> method = kvc.KVCompress(cache_size=48)
    >>> with llm.prefill("A long prompt. " * 32, methods=[method]) as whole:
    ...     small = whole.compress(method)
    ...     whole.kv_bytes / small.kv_bytes
    10.0
    >>> asked = small.extend(" Why?")
    >>> asked.log_probs(" So.").shape
    torch.Size([4])
    >>> out = asked.generate(max_new_tokens=3, ignore_eos=True)
    >>> small.length, asked.length, out.context.length
    (480, 485, 488)
    >>> for context in (small, asked, out.context):
    ...     context.close()
    >>> llm.used_bytes
    0
    """

    def __init__(self, llm: Runtime, snapshot: Snapshot, drafts: Sequence[Operation] = ()) -> None:
        self._llm, self._snapshot, self._drafts, self._key, self._closed = llm, snapshot, drafts, object(), False
        snapshot.handles[self._key] = True

    def __del__(self) -> None:
        # As Python shuts down, this module's names may already be None.
        if not self._closed and self._llm._scheduler and partial is not None:
            self._llm._scheduler.later(
                partial(_let_go, self._llm._scheduler.ledger, self._snapshot, self._key, self._drafts)
            )
        self._closed = True

    @classmethod
    def _made_by(cls, llm: Runtime, snapshot: Snapshot, drafts: Sequence[Operation] = ()) -> Context:
        scheduler, context = llm._for_contexts(), cls(llm, snapshot, drafts)
        snapshot.recipe.output = snapshot
        for op in (*drafts, snapshot.recipe):
            scheduler.submit(op)
        return context

    def __repr__(self) -> str:
        method = self._snapshot.compression.method if self._snapshot.compression else "the full cache"
        return f"<Context of {self._snapshot.length} tokens under {method}{', closed' if self.closed else ''}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __copy__(self) -> Context:
        return Context(self._llm, self._open())

    def __deepcopy__(self, _: object) -> Context:
        return self if self.closed else self.__copy__()

    def __reduce__(self) -> NoReturn:
        raise KVCError("A context lives in its engine, and cannot be saved. Save its token_ids, and prefill those.")

    def close(self) -> None:
        """Gives its blocks back. Contexts that were made from it stay valid. If it is still being made, and nothing
        waits for it, that work is aborted.
        """
        self.__del__()
        if self._llm._scheduler:
            self._llm._scheduler.settle()

    @property
    def closed(self) -> bool:
        """Whether it, or its `kvc.LLM`, has been closed."""
        return self._closed or not hasattr(self._llm, "runner")

    @property
    def done(self) -> bool:
        """Whether the operation that makes it has ended."""
        return self._snapshot.recipe.done

    @property
    def in_pool(self) -> bool:
        """Whether it holds its blocks now. One that was dropped is rebuilt when it is used.

        A context that you hold is dropped only under `preempt=True`, to rebuild another, or after Ctrl-C or a lack of
        memory. Otherwise a pool that such contexts fill is an error.
        """
        return not self.closed and self._snapshot.resident is not None

    @property
    def rebuilds(self) -> int:
        """How often it has been made again after a drop."""
        return max(self._snapshot.builds - 1, 0)

    @property
    def length(self) -> int:
        """The number of tokens that it has seen, evicted ones too. It cannot pass the model's context."""
        return self._snapshot.length

    @property
    def token_ids(self) -> list[int]:
        """All the tokens that it has seen, evicted ones too."""
        return [token for op in _lineage(self._snapshot) for token in op.token_ids()]

    @property
    def kv_bytes(self) -> int:
        """The bytes of its blocks, with those that it shares. Under a codec they are counted instead."""
        return self.wait()._snapshot.size.bytes

    def wait(self) -> Self:
        """Steps the engine until the context is made, and returns it. An error or Ctrl-C closes it."""
        wait_for(self._llm, self._open().recipe, self.close)
        return self

    def compress(self, method: Method | Codec | None) -> Context:
        """Returns a smaller context. `LLM.prefill` must have been told of a method, at any budget, but need not know a
        codec.

        Compressing a context that was extended first costs a new prefill, as the scores must cover all of its tokens. A
        method with `rescore` or triggers can compress its own context again, at any budget. Other methods cannot.
        """
        return self.start_compress(method).wait()

    def extend(self, token_ids: Any) -> Context:
        """Returns a context that has also seen these token ids, or this text. Text gets no chat template.

        A method that compresses while decoding fires here, and in `log_probs`, as if the tokens came one by one.
        """
        return self.start_extend(token_ids).wait()

    def log_probs(self, token_ids: Any) -> Tensor:
        """Returns `[tokens]` on the host: the log-probability of each token after this context and the tokens before
        it, in nats. It takes token ids or text.
        """
        return self.start_log_probs(token_ids).wait()

    def generate(self, max_new_tokens: int = 64, ignore_eos: bool = False, **options: Any) -> Output:
        """Returns a `kvc.Output`, whose `context` goes on after all of its tokens. The options are those of
        `Context.start_generate`, except `top`.

        The output's `kv_bytes` is, as for a request, the size right after the compression.
        """
        for name in options.keys() - (known := ("sampling", "sample", "stop_token_ids", "stop_when")):
            raise KVCError(f"{unknown('option', name, known)} A temperature goes in sampling=kvc.Sampling(...).")
        return self.start_generate(max_new_tokens, ignore_eos, **options).wait()

    def start_compress(
        self,
        method: Method | Codec | None,
        max_new_tokens: int | None = None,
        stop_token_ids: Collection[int] | None = None,
    ) -> Context:
        """Starts `Context.compress`, and returns its context at once.

        The other arguments describe the one answer that will follow, so that a method ends its drafts as it does for a
        `kvc.Request`.
        """
        source, llm = self._open(), self._llm
        if (method := as_method(method)) is None:
            return Context(llm, source)
        if source.compression:
            return self._compress_again(source.compression, method)
        prefill, shape = _lineage(source)[0], source.recipe.shape
        assert isinstance(prefill, Prefill)
        is_told = any(told is method or told.sharing_key() == method.sharing_key() for told in prefill.methods)
        if not (is_told or isinstance(method, KeepAll)):
            raise KVCError(
                f"The prefill was not told of this {type(method).__name__}, and has gathered nothing for it. Pass it "
                "as llm.prefill(..., methods=[method]). Only its budget, its bits and its codec may differ afterwards."
            )
        if (compression := Compression.of(method, source.length, shape.context, shape, llm.dtype.itemsize)) is None:
            return Context(llm, source)
        if source.length > shape.context:
            raise KVCError(
                f"A context of {source.length:,} tokens passes the model's sliding window of {shape.context:,}. "
                "Only the full cache runs past it: compress a shorter one."
            )
        if method.defines("replay_length"):
            llm._announce_replay(source.length + compression.replay_length(source.length, prefill.chat(), shape))
        lacks_queries = method.is_tiered and not any(told.is_tiered for told in prefill.methods)
        if source.recipe is not prefill or lacks_queries:  # the scores must cover any later tokens too
            source = llm._prefill_of(self.token_ids, [method], prefill.long_rope).snapshot()
        room = shape.context - source.length
        lengths = compression.draft_lengths(min(max_new_tokens or room, room) - 1)
        stops = llm.checkpoint.end_token_ids if stop_token_ids is None else stop_token_ids
        return Context._made_by(llm, *compressed(source, compression, lengths, stops))

    def start_extend(self, token_ids: Any) -> Context:
        """Starts `Context.extend`, and returns its context at once."""
        source = self._open()
        return Context._made_by(self._llm, Extend(source.recipe.shape, source, self._following(token_ids)).snapshot())

    def start_log_probs(self, token_ids: Any, top: int = 0) -> Pending[Tensor]:
        """Starts `Context.log_probs`. The `scores` of the `kvc.Pending` also hold the `top` likeliest tokens in each
        place.
        """
        source = self._open()
        require_int("top", top, 0)
        op = Extend(source.recipe.shape, source, self._following(token_ids, unfed=1), scores=True)
        op.top = top
        self._llm._for_contexts().submit(op)
        return Pending(self._llm, op, lambda: torch.tensor(op.log_probs, dtype=torch.float32, device="cpu"))

    def start_generate(
        self,
        max_new_tokens: int = 64,
        ignore_eos: bool = False,
        *,
        sampling: Sampling = _GREEDY,
        sample: int = 0,
        stop_token_ids: Collection[int] = (),
        stop_when: Callable[[Sequence[int]], bool] | None = None,
        top: int | None = None,
    ) -> Pending[Output]:
        """Starts `Context.generate`, and returns a `kvc.Pending` for it.

        It stops at the model's end tokens unless `ignore_eos` is set, at `stop_token_ids`, or when `stop_when` is true
        of its tokens so far. A draw follows from the context's tokens, the seed, `sample` and the step alone. With
        `top`, which may be 0, its `scores` hold each new token's log-probability and so many of the likeliest in its
        place.
        """
        source, llm = self._open(), self._llm
        require_int("max_new_tokens", max_new_tokens, 1)
        require_int("sample", sample, 0)
        require_int("top", 0 if top is None else top, 0)
        require_rules(sampling, stop_token_ids, stop_when, source.recipe.shape)
        _require_room(source, max_new_tokens, generated=True)
        stops = (*stop_token_ids, *(() if ignore_eos else llm.checkpoint.end_token_ids))
        method = source.compression.method if source.compression else None
        request = Request(self.token_ids, [method], max_new_tokens, stops, sampling=sampling, stop_when=stop_when)
        op = Generate(source.recipe.shape, source, rules_of(request, sample))
        op.top = top
        after = Context._made_by(llm, op.snapshot())
        after._snapshot.handles[after._key] = False  # outputs pile up, so it may be dropped until it is first used

        def output() -> Output:
            result = output_of(request, 0, source, op)
            result.text, result.sample, result.context = llm.checkpoint.decode(result.token_ids), sample, after
            return result

        return Pending(llm, op, output)

    def _compress_again(self, first: Compression, method: Method) -> Context:
        source, name = self._snapshot, type(first.method).__name__
        shape, remedy = source.recipe.shape, "Compress the uncompressed context, or prefill context.token_ids anew."
        if isinstance(first.method, KeepAll) or first.method.is_tiered:
            codec = type(first.method.codec).__name__
            raise KVCError(f"This context is under {codec} already, and no entry is encoded twice. {remedy}")
        if not first.can_recut:
            raise KVCError(
                f"{name} scores a prompt, and cannot compress a second time: that takes a method with rescore or "
                f"triggers. {remedy}"
            )
        if first.keeps_all:
            raise KVCError(f"{name}'s first budget kept every entry unscored, so it has nothing to go by. {remedy}")
        form = method.narrow_form(shape.head_dim, self._llm.dtype.itemsize)
        same = type(method) is type(first.method) and method.sharing_key() == first.method.sharing_key()
        if (
            not (method is first.method or same)
            or form != first.form
            or same_key(method.codec) != same_key(first.method.codec)
        ):
            raise KVCError(f"A second time, this context takes only the same {name}, at any budget. {remedy}")
        return Context._made_by(
            self._llm, Recompress(shape, source, first.again(method, source.length, shape)).snapshot()
        )

    def _following(self, tokens: Any, unfed: int = 0) -> list[int]:
        """The last `unfed` of them need no position."""
        checkpoint = self._llm.checkpoint
        token_ids = token_ids_of(tokens, checkpoint.tokenizer, checkpoint.name, begins=False)
        require_known_tokens(token_ids, checkpoint.shape.vocab_size)
        _require_room(self._snapshot, max(len(token_ids) - unfed, 0))
        return token_ids

    def _open(self) -> Snapshot:
        self._llm._require_open()
        if self.closed:
            raise KVCError("This context is closed. Keep it open while you use it, or make it again.")
        self._snapshot.handles[self._key] = True
        return self._snapshot


def _let_go(ledger: Ledger, snapshot: Snapshot, key: object, drafts: Sequence[Operation]) -> None:
    ledger.let_go(snapshot, key)
    for draft in () if snapshot.handles or snapshot.users else drafts:
        ledger.abort(draft)


def _lineage(snapshot: Snapshot) -> list[Operation]:
    """The operations that made it, from the prefill on."""
    ops = [snapshot.recipe]
    while source := ops[-1].source:
        ops.append(source.recipe)
    return ops[::-1]


def _require_room(source: Snapshot, more: int, generated: bool = False) -> None:
    shape, length = source.recipe.shape, source.length + more
    most = shape.context if source.compression else shape.max_positions
    if length > most:
        limit = "context" if most == shape.max_positions else "sliding window"
        beyond = "" if most == shape.max_positions else " Only the full cache runs past it."
        raise KVCError(
            f"A context of {source.length:,} tokens and {more:,} more pass the model's {limit} of {most:,}. Evicted "
            f"tokens count too. Ask for fewer, or begin a new context.{beyond}"
        )
    if shape.rope_switch and max(source.fed, source.least_rope_length) <= shape.rope_switch < length - generated:
        raise KVCError(
            f"This would cross LongRoPE's switch at {shape.rope_switch:,} tokens, and cached keys are not rotated "
            "again. Prefill with long_rope=True."
        )
