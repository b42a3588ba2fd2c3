"""The model `kvc` of lm-evaluation-harness. It reads text as the model `hf` does, and then compresses each context."""

import contextlib
import dataclasses
import functools
import inspect
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from lm_eval.api.model import TemplateLM
from lm_eval.models import utils as model_utils
from lm_eval.models.huggingface import HFLM
from lm_eval.utils import get_rolling_token_windows, make_disjoint_window
from transformers import AutoTokenizer

from kvc import LLM, Context, KVCError, Pending, require_int
from kvc_eval.io import own_code
from kvc_eval.io.files import digest
from kvc_eval.io.progress import progress_bar
from kvc_eval.lm_harness.arguments import open_cell, sampling_of
from kvc_eval.lm_harness.batching import Ask, answers, compressed_length
from kvc_eval.tasks.stops import StopRule

_DEFAULT_NEW_TOKENS = 256
_STAMP = "kv-compress"  # a key of --use_cache's table


class KVCModel(TemplateLM):
    """lm-eval's model `kvc`. docs/guides/lm-eval.md explains the budget and `rolling_stride`.

    `method` is a name as in `methods=[...]`, and `full` by default. From Python it may also be a class or an object.
    `pretrained`, `revision`, `peft`, `trust_remote_code`, `max_length`, `add_bos_token`, `prefix_token_id`,
    `enable_thinking`, `think_end_token` and `chat_template_args` mean what they do for the model `hf`. `dtype` and any
    `model.`, `method.` or `engine.` key are those of `kvc run`.

    The options of a question share one prefill and one compression, unless they make its context be cut at different
    places. The results hold the method's settings under `config.kvc`, with the count of requests that fit its budget.
    A file of `--use_cache` serves one method and budget.
    """

    # These two need no more of the model `hf` than the attributes that are set below.
    tok_encode = HFLM.tok_encode
    apply_chat_template = HFLM.apply_chat_template

    def __init__(
        self,
        pretrained: Any = None,
        method: Any = None,
        max_length: int | None = None,
        rolling_stride: int | None = None,
        add_bos_token: bool | None = None,
        prefix_token_id: int | None = None,
        enable_thinking: bool | None = None,
        think_end_token: str | int | None = None,
        chat_template_args: dict[str, Any] | None = None,
        batch_size: int | str | None = None,
        max_batch_size: int | None = None,
        **arguments: Any,
    ) -> None:
        super().__init__()
        read_here = list(inspect.signature(KVCModel).parameters)[:-1]
        self.target, self.cell, self.method = open_cell(pretrained, method, arguments, read_here)
        checkpoint, self._say = self.target.checkpoint, self.target.notices.say
        if checkpoint.tokenizer is None:
            raise KVCError(f"{checkpoint.name} has no tokenizer. Save the model's tokenizer in that folder.")
        self.tokenizer, self.add_bos_token, self._prefix = checkpoint.tokenizer, add_bos_token, prefix_token_id
        if add_bos_token is not None:
            where = {"revision": checkpoint.commit, "trust_remote_code": checkpoint.trust_remote_code}
            self.tokenizer = AutoTokenizer.from_pretrained(checkpoint.name, add_bos_token=add_bos_token, **where)
        self.chat_template_args = dict(chat_template_args or {})
        if enable_thinking is not None:
            self.chat_template_args["enable_thinking"] = enable_thinking
        if enable_thinking and think_end_token is None:
            raise KVCError("With enable_thinking, the thoughts would be scored. Add think_end_token, such as </think>.")
        self.think_end_token = int(think_end_token or 0) if str(think_end_token).isdigit() else think_end_token
        positions = checkpoint.shape.max_positions
        self.max_length = min(model_utils.resolve_max_length(checkpoint.config, self.tokenizer), positions)
        if max_length is not None:
            self.max_length = _within("max_length", max_length, positions, "the model's context")
        self.rolling_stride = rolling_stride
        if rolling_stride is not None:
            _within("rolling_stride", rolling_stride, self.max_length - 1, "max_length less one")
        if str(batch_size or 1) != "1" or max_batch_size:
            self._say("batch", "--batch_size has no effect: the engine batches what fits, up to max_sequences.")
        self._seed, self._counts = torch.initial_seed(), Counter[str]()
        llm = self.target.load([])
        assert isinstance(llm, LLM)
        self.llm = llm

    @property
    def eot_token_id(self) -> int:
        return self.tokenizer.eos_token_id

    @property
    def prefix_token_id(self) -> int:
        choices = self._prefix, self.tokenizer.bos_token_id
        return next((token for token in choices if token is not None), self.eot_token_id)

    @property
    def tokenizer_name(self) -> str:
        return self.tokenizer.name_or_path.replace("/", "__")

    def get_model_info(self) -> dict[str, Any]:
        """It joins the `config` of lm-eval's results."""
        counts = {name: self._counts[name] for name in ("requests", "requests_cut", "requests_uncompressed")}
        return {"kvc": self._identity() | counts | {"notes": list(self.target.notices.stored.values())}}

    def set_cache_hook(self, cache_hook: Any) -> None:
        """lm-eval keys its cache by the request alone, so one method would be given another's answers."""
        table, stamp = cache_hook.dbdict, digest(self._identity())
        if table is not None:
            if len(table) and table.get(_STAMP) != stamp:
                raise KVCError("--use_cache holds the answers of another model, method or budget. Name a new file.")
            table[_STAMP] = stamp
        super().set_cache_hook(cache_hook)

    def _loglikelihood_tokens(self, requests: Sequence[Any], disable_tqdm: bool = False) -> list[tuple[float, bool]]:
        results: dict[int, tuple[float, bool]] = {}
        asks = [self._to_score(context, continuation) for _, context, continuation in requests]
        for index, done in self._answers(asks, disable_tqdm):
            is_greedy = all(score.top[0][0] == score.token_id for score in done.scores)
            results[index] = sum(score.log_prob for score in done.scores), is_greedy
            if (texts := requests[index][0]) is not None:
                self.cache_hook.add_partial("loglikelihood", texts, results[index])
        return [results[index] for index in range(len(requests))]

    def loglikelihood_rolling(self, requests: Sequence[Any], disable_tqdm: bool = False) -> list[float]:
        if self.method and self.rolling_stride is None:
            raise KVCError(
                "This task scores whole texts, whose windows have no context to compress. Add rolling_stride=N to "
                "--model_args: each N tokens are then scored after those before them have been compressed. Give it to "
                "method=full too, for a figure to compare with."
            )
        windows = [list(self._windows(self.tok_encode(request.args[0]))) for request in requests]
        scored = iter(self._loglikelihood_tokens([(None, *pair) for text in windows for pair in text], disable_tqdm))
        return [sum(next(scored)[0] for _ in text) for text in windows]

    def generate_until(self, requests: Sequence[Any], disable_tqdm: bool = False) -> list[str]:
        asks, stops, asked, texts = [], [], Counter[str](), {}
        end = self.tokenizer.decode(self.eot_token_id) if self.eot_token_id is not None else None
        for context, given in (request.args for request in requests):
            settings = dict(model_utils.normalize_gen_kwargs(given, _DEFAULT_NEW_TOKENS))
            stops.append([stop for stop in model_utils.handle_stop_sequences(settings.pop("until"), end) if stop])
            asks.append(self._to_generate(context, settings, stops[-1], sample=asked[context]))
            asked[context] += 1  # a task's `repeats` are so many draws
        for index, done in self._answers(asks, disable_tqdm):
            texts[index] = self._text_of(done.token_ids, stops[index])
            self.cache_hook.add_partial("generate_until", requests[index].args, texts[index])
        return [texts[index] for index in range(len(requests))]

    def _windows(self, token_ids: list[int]) -> Iterator[tuple[Any, Any]]:
        """Each is a context, and the tokens that are scored after it."""
        if self.rolling_stride is None:
            rolling = get_rolling_token_windows(token_ids, self.prefix_token_id, self.max_length, context_len=1)
            yield from map(make_disjoint_window, rolling)
            return
        whole, reach = np.array([self.prefix_token_id, *token_ids], np.int32), self.max_length + 1
        for start in range(1, len(whole), self.rolling_stride):
            end = min(start + self.rolling_stride, len(whole))
            yield whole[max(end - reach, 0) : start], whole[start:end]

    def _to_score(self, context: Sequence[int], continuation: Sequence[int]) -> Ask:
        if not 0 < len(continuation) <= self.max_length:
            raise KVCError(
                f"A continuation has {len(continuation):,} tokens, and must have 1 to {self.max_length:,}, which is "
                "max_length. Check the task's targets, or raise max_length."
            )
        fed = len(continuation) - 1
        return Ask(self._cut(context, fed), fed, lambda cached: cached.start_log_probs(continuation, top=1))

    def _to_generate(self, text: str, settings: dict[str, Any], stops: list[str], sample: int) -> Ask:
        new_tokens, total = settings.pop("max_gen_toks"), settings.pop("max_length", None)
        if not 0 < new_tokens < self.max_length:
            raise KVCError(
                f"The task asks for {new_tokens:,} new tokens, and max_length is {self.max_length:,}. Set "
                "--gen_kwargs max_gen_toks to fewer, or raise max_length."
            )
        adds_first = self.add_bos_token is not False and not model_utils.has_bos_prefix(text, self.tokenizer.bos_token)
        context = self._cut(self.tok_encode(text, adds_first) or [self.prefix_token_id], new_tokens)
        if total is not None:
            new_tokens = _within("max_length less the context", total - len(context), self.max_length - len(context))
        start = functools.partial(
            Context.start_generate,
            max_new_tokens=new_tokens,
            sampling=sampling_of(settings, self._seed),
            sample=sample,
            stop_when=StopRule(stops, self.tokenizer.decode, self.tokenizer.decode) if stops else None,
        )
        return Ask(context, new_tokens, start)

    def _cut(self, context: Sequence[int], more: int) -> np.ndarray:
        """A context that is too long loses its beginning."""
        kept = self.max_length - more
        self._counts["requests_cut"] += len(context) > kept
        return np.asarray(context, np.int32)[-kept:]

    def _text_of(self, token_ids: list[int], stops: list[str]) -> str:
        end = self.think_end_token
        if isinstance(end, int):
            last = max((place for place, token in enumerate(token_ids) if token == end), default=-1)
            text, end = self.tokenizer.decode(token_ids[last + 1 :], skip_special_tokens=True).lstrip(), None
        else:
            text = self.tokenizer.decode(token_ids, skip_special_tokens=True)
        return model_utils.postprocess_generated_text(text, stops, end)

    def _answers(self, asks: list[Ask], quiet: bool) -> Iterator[tuple[int, Pending[Any]]]:
        window = self.llm.shape.context
        if self.method and any(len(ask.context) + ask.more > window for ask in asks):
            raise KVCError(f"Only the full cache runs past this model's sliding window. Set max_length={window}.")
        self._announce(asks)
        with own_code.blamed(), contextlib.closing(answers(self.llm, self.method, asks)) as results:
            for index, done in progress_bar(
                self.cell.name, "requests", iterable=results, total=len(asks), disable=quiet
            ):
                done.wait()  # it raises what has gone wrong
                yield index, done

    def _announce(self, asks: list[Ask]) -> None:
        counts = self._counts
        counts.update(requests=len(asks), requests_uncompressed=sum(map(self._keeps_all, asks)))
        notes = {
            "requests_cut": f"lose the beginning of their context, to fit max_length={self.max_length}.",
            "requests_uncompressed": f"fit the budget of {self.cell.name}, so their figures are the full cache's.",
        }
        for name, text in notes.items():
            if counts[name]:
                note = f"{counts[name]:,} of {counts['requests']:,} requests so far {text}"
                self._say(f"{name} {counts[name]}", note, store=False)

    def _keeps_all(self, ask: Ask) -> bool:
        """Whether the method leaves its cache as it is."""
        method, length = self.method, compressed_length(ask.context)
        if method is None or method.stored_by or method.key_bits or method.value_bits or method.rewrites_whole_prompts:
            return False
        budget, acts_later = method.budget(length), method.triggers() or method.defines("read")
        return budget is None or method.fits(len(ask.context) + ask.more if acts_later else length, budget)

    def _identity(self) -> dict[str, Any]:
        """All that an answer depends on, beside its request."""
        checkpoint, cell = self.target.checkpoint, dataclasses.asdict(self.cell)
        model = {"model": checkpoint.identity, "weights": checkpoint.weights_hash, "dtype": self.target.dtype_name}
        method = {name: value for name, value in cell.items() if name not in ("typed", "round")}
        names = "max_length", "rolling_stride", "add_bos_token", "prefix_token_id", "think_end_token"
        return model | self.target.variation | method | {name: getattr(self, name) for name in names}


def _within(name: str, value: int, most: int, limit: str = "what fits") -> int:
    require_int(name, value, 1)
    if value > most:
        raise KVCError(f"{name} is {value:,}, and {limit} is {most:,}. Lower it.")
    return value
