"""The operations that one prompt's requests come to, and the outputs that those give."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean

import torch
from torch import Tensor

from kvc.engine.compress import Compress
from kvc.engine.feeding import Generate
from kvc.engine.prefill import Prefill
from kvc.engine.snapshot import Operation, Size, Snapshot
from kvc.methods.compression import Compression
from kvc.methods.prompt import ChatFrame
from kvc.request import Failure, Output, Request
from kvc.requirements import compression_of
from kvc.rows.drafts import compressed
from kvc.rows.fidelity import Probe
from kvc.rows.likelihood import GivenAnswer
from kvc.rows.stems import Stem, Stems
from kvc.sampling import Rules
from kvc.shape import ModelShape


@dataclass(eq=False)
class Reply:
    """One sample of one context's answer to one question. All cells that keep the whole prompt are one context."""

    request: Request
    indices: list[int]  # into the request's methods; none if only the probes want it
    sample: int
    context: Snapshot
    answer: Generate | GivenAnswer | None
    probe: Probe | None
    kept: Callable[[], Tensor] | None
    stems: Stems  # from which its next turn goes on, if that depends on this answer

    @property
    def operations(self) -> list[Operation]:
        return [op for op in (self.answer, self.probe) if op]

    def results(self, itemsize: int) -> Iterator[Output | Failure]:
        error = next((op.error for op in self.operations if op.error), None)
        for index in self.indices:
            yield Failure(self.request, index, error, self.sample) if error else self._output(index, itemsize)

    def _output(self, index: int, itemsize: int) -> Output:
        request, shape, answer = self.request, self.context.recipe.shape, self.answer
        method, length = request.cells[index], len(request.token_ids)
        output = output_of(request, index, self.context, answer)
        output.sample, layout = self.sample, method.layout if method else "grouped"
        if layout == "repeated" and self.kept is None and answer:  # it decoded as the full cache, and is charged more
            stem = answer.source.fed - length
            blocks = shape.whole_blocks(length, 0, layout), shape.whole_blocks(length, stem + answer.room, layout)
            output.kv_bytes, output.peak_kv_bytes = (count * shape.block_bytes(itemsize) for count in blocks)
            output.at_16_bits = blocks[0] * shape.block_bytes(2), blocks[1] * shape.block_bytes(2)
            end = length + stem + len(answer.tokens)
            lengths = range(end - len(answer.reads), end)
            read = _mean_step([shape.whole_blocks(tokens, 0, layout) for tokens in lengths])
            output.read_bytes, output.read_bytes_16bit = read * shape.block_bytes(itemsize), read * shape.block_bytes(2)
        if request.shows_kept:
            size = shape.seen.layers, shape.cache_heads(layout), length
            output.kept = self.kept() if self.kept else torch.ones(size, dtype=torch.bool, device="cpu")
        if self.probe or (answer and answer.states is not None):
            steps = self.probe.steps if self.probe else [(0.0, 1.0)] * len(answer.states)  # type: ignore[arg-type, union-attr]
            output.step_kl = [kl for kl, _ in steps]
            output.top1_agreement = sum(agrees for _, agrees in steps) / len(steps) if steps else 1.0
        return output


def output_of(request: Request, cell: int, context: Snapshot, answer: Generate | GivenAnswer | None) -> Output:
    size, peak = context.compressed_size, answer.peak if answer else Size()
    output = Output(request, cell, answer.answer if answer else [], size.bytes, peak_kv_bytes=peak.bytes)
    output.at_16_bits = size.at_16_bits, peak.at_16_bits
    output.counted = bool(context.compression and context.compression.coder)
    if answer:
        output.token_times = answer.times
        _, output.read_bytes, output.read_bytes_16bit = map(_mean_step, zip(*answer.reads, strict=True))
    if isinstance(answer, GivenAnswer):
        output.log_probs = answer.log_probs
    return output


def _mean_step(by_token: Sequence[int]) -> float:
    """An answer's first token comes from its prompt, and so counts only if it is alone."""
    return fmean(by_token[1:] or by_token)


def rules_of(request: Request, sample: int) -> Rules:
    stops = request.stop_token_ids, request.stop_at_first_token, request.ignore_first_stop, request.stop_when
    name = request.draw_name if request.sampling.temperature else ""
    return Rules(request.max_new_tokens, *stops, request.sampling, name, sample)


class SharedPrompt:
    """Requests that share a prefill. Those that ask for the same compression share that too."""

    def __init__(
        self, requests: Sequence[Request], shape: ModelShape, itemsize: int, charges_layout: bool, chat: Callable
    ) -> None:
        """Repeated heads that evict nothing give the tokens of grouped ones. Only `charges_layout` holds them."""
        self.questions, self.shape = deque(requests), shape
        self._itemsize, self._charges_layout, first = itemsize, charges_layout, requests[0]
        cells = (compression_of(method, request, shape) for request in requests for method in request.cells)
        methods = list({id(c.method): c.method for c in cells if c and c.needs_scores}.values())

        def frame() -> ChatFrame:
            return first.chat or chat().around(first.token_ids)

        self.whole = Prefill(shape, first.token_ids, methods, frame, shape.takes_long_rope(first.tokens_fed)).snapshot()
        self.contexts: dict[Hashable, Snapshot] = {None: self.whole}
        self.stems: Stems = {}  # of the latest turn among its questions
        self._kept: dict[Snapshot, Callable[[], Tensor]] = {}

    def ask(self, request: Request, stems: Stems) -> tuple[list[Generate], list[Reply]]:
        """Its replies, the full cache's first, and the drafts that have to run before them. A turn moves the stems."""
        drafts, replies, reference = list[Generate](), list[Reply](), None
        turn, shared = request.turn, request.turn.shared if request.turn else 0
        members: dict[Snapshot, list[int]] = {self.whole: []}
        for index in range(len(request.methods)):
            if any((index, sample) not in request.skipped for sample in range(request.samples)):
                members.setdefault(self._context(request, index, drafts), []).append(index)
        for sample in range(request.samples):
            rules, compares = rules_of(request, sample), request.fidelity and sample == 0
            for context, all_indices in members.items():
                indices = [index for index in all_indices if (index, sample) not in request.skipped]
                is_reference = compares and context is self.whole
                if not (indices or is_reference):
                    continue
                stem = stems.get(context, Stem(context, context)).towards(request.question_ids, shared)
                stems[context] = stem
                probe = Probe(stem.tip, reference) if compares and reference else None
                answer = None
                if not (probe and all(index in request.fidelity_only for index in indices)):
                    answer = self._answer(request, stem.tip, rules, is_reference)
                reference = answer if is_reference else reference
                used = (context, self.whole) if probe else (context,)
                own = {key: stems[key] for key in used} if turn and turn.then and indices else {}
                replies.append(Reply(request, indices, sample, context, answer, probe, self._kept.get(context), own))
        return drafts, replies

    def _answer(self, request: Request, source: Snapshot, rules: Rules, keeps_states: bool) -> Generate | GivenAnswer:
        unfed = request.question_ids[source.fed - self.whole.fed :]
        if len(request.scored_ids):
            return GivenAnswer(self.shape, source, request.scored_ids, unfed, keeps_states)
        return Generate(self.shape, source, rules, unfed, keeps_states=keeps_states)

    def _context(self, request: Request, index: int, drafts: list[Generate]) -> Snapshot:
        method, length = request.cells[index], self.whole.length
        compression = compression_of(method, request, self.shape, self._itemsize)
        if compression is None:
            if not (self._charges_layout and method and method.layout == "repeated" and not request.fidelity):
                return self.whole
            if "repeated" not in self.contexts:
                repeated = Compression(method, length, keeps_all=True, form=None, only_selects=True)
                self.contexts["repeated"] = Compress(self.shape, self.whole, repeated).snapshot()
            return self.contexts["repeated"]
        lengths = compression.draft_lengths(request.turn.reach if request.turn else request.max_new_tokens - 1)
        if (
            key := (id(request.methods[index]), lengths, compression.budget, compression.keeps_all, compression.reads)
        ) not in self.contexts:
            stops = request.stop_token_ids, request.stop_at_first_token
            context, own_drafts = compressed(self.whole, compression, lengths, *stops)
            self.contexts[key] = context
            self._kept[context] = functools.cache(lambda: context.recipe.selection.mask(length))  # type: ignore[attr-defined]
            drafts += own_drafts
        return self.contexts[key]
