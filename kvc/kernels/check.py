"""Runs a back end's kernels against the oracle, on the device and in the precision that a run will use.

On a GPU this compiles every binary that the run then launches, so none runs unchecked.
"""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kvc.errors import KVCError, first_line
from kvc.kernels import tiered
from kvc.kernels.chunks import Chunks
from kvc.kernels.hadamard import rotation_matrix
from kvc.kernels.heads import AttentionRule, HeadTransform, PagedHeads, Projections
from kvc.kernels.interface import Kernels
from kvc.kernels.narrow import NarrowForm
from kvc.kernels.reference import ReferenceKernels
from kvc.kernels.statistics import AttentionMax, AttentionSum
from kvc.kernels.storage import Storage
from kvc.kernels.tf32 import without_tf32
from kvc.shape import BLOCK_SIZE, ModelShape, blocks_for

_TOLERANCE = {torch.float32: 1e-4, torch.float16: 5e-3, torch.bfloat16: 3e-2}
_STATISTICS = (AttentionSum(2, 8), AttentionSum(1, 32), AttentionSum(1), AttentionSum(2, None, 10), AttentionMax())
_HOST = torch.device("cpu")


@dataclass(frozen=True)
class Comparison:
    kernel: str
    error: float  # the largest difference, relative to the oracle's largest value
    tolerance: float

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance


def verify_kernels(kernels: Kernels, device: torch.device, dtype: torch.dtype, shape: ModelShape) -> None:
    """The check before a run on a GPU. With the model's own sizes, it runs the very binaries that the run will."""
    remedy = "Run with engine.backend=torch, and report what `kvc doctor --report` writes."
    try:
        results = list(compare_kernels(kernels, device, dtype, shape.group_size, shape.head_dim, (1, 17, 300), shape))
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # compilers and drivers raise all kinds
        raise KVCError(f"The {kernels.name} kernels do not run on {device}: {first_line(error)} {remedy}") from error
    if dtype == torch.float32 and os.environ.get("NVIDIA_TF32_OVERRIDE") == "1":  # beyond torch's reach
        remedy = "NVIDIA_TF32_OVERRIDE=1 rounds float32 products to TF32. Unset it."
    for result in results:
        if not result.passed:
            raise KVCError(f"The kernel {result.kernel} is wrong on {device}, by {result.error:.2g}. {remedy}")


def compare_kernels(
    kernels: Kernels,
    device: torch.device,
    dtype: torch.dtype,
    group: int,
    head_dim: int,
    lengths: Sequence[int],
    shape: ModelShape | None = None,
) -> Iterator[Comparison]:
    """Runs each kernel against the PyTorch oracle, and yields a comparison with `kernel`, `error`, `tolerance` and
    `passed`.

    The oracle runs in float32 on the CPU, on the same rounded inputs. `group` is the query heads of a KV head, and
    `lengths` are those of the sequences. Without `shape`, the other sizes are small.
    """
    small = ModelShape(2, 2 * group, 2, head_dim, 0, 2 * head_dim, head_dim + 6, 0)
    trial = _Trial(kernels, device, dtype, shape or small)
    yield from trial.prefill(max(lengths))
    yield from trial.ruled_prefill(max(lengths))
    yield from trial.chunks(max(lengths))
    yield from trial.paged(lengths)
    yield from trial.spanned(lengths)
    yield from trial.tiered(lengths)
    yield from trial.store()
    yield from trial.rowwise()


class _Trial:
    def __init__(self, kernels: Kernels, device: torch.device, dtype: torch.dtype, shape: ModelShape) -> None:
        self.kernels, self.device, self.dtype, self.shape = kernels, device, dtype, shape
        self.generator, self.scale = torch.Generator().manual_seed(0), shape.head_dim**-0.5

    def random(self, *size: int) -> Tensor:
        return torch.randn(size, generator=self.generator, device=_HOST).to(self.dtype).float()

    def shuffled(self, count: int) -> Tensor:
        return torch.randperm(count, generator=self.generator, device=_HOST)

    def compare(self, work: Callable[..., dict[str, Tensor]], *inputs: Tensor) -> Iterator[Comparison]:
        """`work` takes a back end and copies of `inputs` made for it, and names its results."""
        expected = work(ReferenceKernels(), *(x.clone() for x in inputs))
        here = (x.to(self.device, self.dtype if x.is_floating_point() else x.dtype, copy=True) for x in inputs)
        with without_tf32():
            results = work(self.kernels, *here)
        for name, found in results.items():
            exact = not expected[name].is_floating_point()
            error = (found.float().cpu() - expected[name]).abs().max() / expected[name].abs().max().clamp(min=1e-30)
            yield Comparison(name, float(error), 0.0 if exact else _TOLERANCE[self.dtype])

    def prefill(self, length: int) -> Iterator[Comparison]:
        def work(kernels: Kernels, query: Tensor, key: Tensor, value: Tensor) -> dict[str, Tensor]:
            out, sums = kernels.prefill(query, key, value, self.scale, _STATISTICS, False)
            names = (
                f"sum of A^{s.code} over {s.window or 'all'} queries" if s.code else "largest A" for s in _STATISTICS
            )
            return {"prefill attention": out} | dict(zip(names, sums, strict=True))

        shape = self.shape
        query = 2 * self.random(length, shape.query_heads, shape.head_dim)
        return self.compare(work, query, *self.random(2, length, shape.kv_heads, shape.head_dim))

    def ruled_prefill(self, length: int) -> Iterator[Comparison]:
        """With a window, a soft cap and sinks, for fewer queries than keys."""

        def work(kernels: Kernels, query: Tensor, key: Tensor, value: Tensor, sinks: Tensor) -> dict[str, Tensor]:
            rule = AttentionRule(length // 3 + 1, 3.0, sinks.float())
            out, sums = kernels.prefill(query, key, value, self.scale, _STATISTICS[2:], False, rule)
            return {"prefill with window, cap and sinks": out, "their statistics": sums}

        shape = self.shape
        query, sinks = (
            2 * self.random(length - length // 4, shape.query_heads, shape.head_dim),
            self.random(shape.query_heads),
        )
        return self.compare(work, query, *self.random(2, length, shape.kv_heads, shape.head_dim), 2 * sinks)

    def chunks(self, length: int) -> Iterator[Comparison]:
        """Chunks with a stem, under a soft cap and sinks, after a prompt of a third of that length."""
        shape, sizes = self.shape, [length // 16, length // 3 + 1, 1, length // 8 + 1]

        def work(kernels: Kernels, weights: Tensor, sinks: Tensor, *fed: Tensor) -> dict[str, Tensor]:
            chunks, rule = Chunks.of(sizes, weights.device), AttentionRule(0, 3.0, sinks.float())
            found = kernels.chunk_attention(Projections(*fed), chunks, weights.float(), self.scale, rule)
            names = "attention of chunks", "without their prompt", "their own mass", "their weighted squares"
            return dict(zip(names, found, strict=True))

        query = 2 * self.random(sum(sizes), shape.query_heads, shape.head_dim)
        entries = self.random(2, length // 3 + 1 + len(query), shape.kv_heads, shape.head_dim)
        return self.compare(work, self.random(len(query)).abs(), 2 * self.random(shape.query_heads), query, *entries)

    def spanned(self, lengths: Sequence[int]) -> Iterator[Comparison]:
        """Heads that begin inside a block, and narrow ones of each form, under a soft cap and sinks."""
        group, dim = self.shape.group_size, self.shape.head_dim
        pairs = list(itertools.product((4, 8, 16), repeat=2))[:-1] if dim >= 16 and dim % 2 == 0 else []
        cases = list(zip([None, None, *pairs], itertools.cycle(sorted(lengths, reverse=True))))
        room = blocks_for(max(lengths)) + 4
        table, starts = self.shuffled(len(cases) * room).int(), torch.arange(len(cases), device=_HOST) * room
        readers = torch.tensor([(i * group, group, (i + 1) % 3) for i in range(len(cases))], device=_HOST).int()
        wide, narrow = self.random(2, len(table) * BLOCK_SIZE + 1, dim), self.random(2, max(lengths), dim)

        def work(kernels: Kernels, query: Tensor, sinks: Tensor, wide: Tensor, *layout: Tensor) -> dict[str, Tensor]:
            forms = [NarrowForm(pair[0], pair[1], dim, query.itemsize) if pair else None for pair, _ in cases]
            pool = Storage(len(table), dim, query.dtype, query.device, max(f.per_block if f else 0 for f in forms))
            pool.keys.copy_(wide[0]), pool.values.copy_(wide[1]), pool.scores.zero_(), pool.narrow_scores.zero_()
            spans, scored = [], []
            for index, (form, (_, count)) in enumerate(zip(forms, cases, strict=True)):
                first = (room - 1) * BLOCK_SIZE if form else 5 + 16 * index  # the same wide entries in any precision
                spans.append((first, count, form.key_bits, form.value_bits) if form else (first, 0, 0, 0))
                if form:
                    entries, head = torch.arange(count, device=query.device), (pool, layout[0], layout[1][index])
                    scaling = form.scaling_of(narrow[0, :count] + 1, torch.ones(count, device=_HOST))
                    words = form.encode(narrow[0, :count] + 1, narrow[1, :count], scaling)
                    pool.words[form.addresses(*head, entries)] = words.to(query.device)
                    pool.words[form.scaling_addresses(*head)] = scaling.view(torch.int32).to(query.device)
                    scored.append(form.score_places(*head, entries))
            counts, extents = (layout[0].new_tensor(x) for x in ([n + 3 * bool(pair) for pair, n in cases], spans))
            longest, known = max(lengths) + 3, tuple(filter(None, forms))
            heads = PagedHeads(layout[0], layout[1], counts, layout[2], longest, group, longest * len(cases))
            heads = replace(heads, spans=extents, forms=known)
            out = kernels.paged_attention(query, pool, heads, self.scale, AttentionRule(0, 3.0, sinks.float()))
            scores = torch.cat([pool.scores, *(pool.narrow_scores.flatten()[places] for places in scored)])
            return {"windows, packed entries, cap and sinks": out, "their scores": scores}

        query = 2 * self.random(len(cases) // 2, 2 * group, dim)
        return self.compare(work, query, 2 * self.random(2 * group), wide, table, starts, readers)

    def tiered(self, lengths: Sequence[int]) -> Iterator[Comparison]:
        """Heads of every width, with some fine entries, none and all, beside a wide head, under a cap and sinks."""
        group, dim, longest = self.shape.group_size, self.shape.head_dim, max(lengths)
        if dim < 16 or dim % 2:
            return iter(())
        all_widths = [tiered.Widths(*bits) for bits in ((6, 4, 3, 2), (8, 7, 5, 6), (2, 3, 4, 8))]
        middle = sorted(lengths)[len(lengths) // 2]
        cases = list(zip(all_widths, (longest, middle, min(lengths)), (longest // 5, middle, 0), strict=True))
        room, form = blocks_for(longest) + 2, tiered.TieredForm(all_widths[0], 0.2, dim, widened=tuple(all_widths[1:]))
        table, starts, first = (
            self.shuffled(4 * room).int(),
            torch.arange(4, device=_HOST) * room,
            (room - 1) * BLOCK_SIZE,
        )
        spans = [*((first, count, widths.code, fine) for widths, count, fine in cases), (first, 0, 0, 0)]
        readers = [(index * group, group, 0) for index in range(4)]
        layout = (torch.tensor(x, device=_HOST).int() for x in ([span[1] + 3 for span in spans], readers, spans))
        keys, values = self.random(2, longest, dim) + self.random(2, 1, dim)
        scaling, rotation = tiered.scaling_of(keys, values, self.random(dim).exp()), rotation_matrix(dim)
        scaling[1] = self.random(dim).abs() + 0.5  # a single key has no spread
        parts = []  # each tier's head, its records' offsets, and the records
        for head, (widths, count, fine) in enumerate(cases):
            offsets = form.offsets(widths, torch.tensor(fine, device=_HOST), torch.arange(count, device=_HOST))
            for own, tier in zip((slice(fine), slice(fine, count)), widths.tiers, strict=True):
                records = tiered.encode(keys[own], values[own], scaling, torch.from_numpy(rotation), *tier)
                parts.append((head, offsets[own], records))

        def work(kernels: Kernels, query: Tensor, sinks: Tensor, wide: Tensor, *layout: Tensor) -> dict[str, Tensor]:
            pool, device = Storage(len(table), dim, query.dtype, query.device), query.device
            pool.keys.copy_(wide[0]), pool.values.copy_(wide[1])
            for head, offsets, records in parts:
                own = pool, layout[0], layout[1][head]
                pool.words[form.addresses(*own, offsets.to(device), records.shape[1])] = records.to(device)
                pool.words[form.scaling_addresses(*own)] = scaling.view(torch.int32).to(device)
            heads = PagedHeads(layout[0], layout[1], layout[2], layout[3], longest + 3, group, 0)
            heads = replace(heads, spans=layout[4], forms=(form,))
            rule = AttentionRule(0, 3.0, sinks.float())
            return {"tiered entries": kernels.paged_attention(query, pool, heads, self.scale, rule)}

        query, wide = 2 * self.random(2, 2 * group, dim), self.random(2, len(table) * BLOCK_SIZE + 1, dim)
        return self.compare(work, query, 2 * self.random(2 * group), wide, table, starts, *layout)

    def paged(self, lengths: Sequence[int]) -> Iterator[Comparison]:
        """One token with grouped heads and one with repeated heads for each length."""
        group, dim = self.shape.group_size, self.shape.head_dim
        readers = [
            (token * 2 * group + head * size, size, token % 3)
            for token, size in enumerate([group, 1] * len(lengths))
            for head in range(2 * group // size)
        ]
        counts = torch.tensor([lengths[i % len(lengths)] for i in range(len(readers))], device=_HOST)
        blocks = blocks_for(counts)
        table, starts = self.shuffled(int(blocks.sum())), blocks.cumsum(0) - blocks
        spans = zip(starts, counts.tolist(), strict=True)
        places = torch.cat([start * BLOCK_SIZE + torch.arange(n, device=_HOST) for start, n in spans])
        slots = table[places // BLOCK_SIZE] * BLOCK_SIZE + places % BLOCK_SIZE
        layout = table.int(), starts[None], counts.int()[None], torch.tensor(readers, dtype=torch.int32, device=_HOST)

        def work(
            kernels: Kernels, query: Tensor, keys: Tensor, values: Tensor, rows: Tensor, slots: Tensor, *layout: Tensor
        ) -> dict[str, Tensor]:
            pool = Storage(len(table), dim, query.dtype, query.device)
            pool.keys.fill_(torch.nan), pool.values.fill_(torch.nan), pool.scores.fill_(0.25)
            kernels.copy_rows(keys, values, rows, pool, slots)
            heads = PagedHeads(layout[0], layout[1], layout[2], layout[3], max(lengths), group, len(slots), len(slots))
            listed = kernels.list_work(heads)
            items = listed.items[0, : int(listed.total[0])]
            [layer] = replace(heads, work=listed).by_layer()
            return {
                "copy to the cache": torch.cat([pool.keys[slots], pool.values[slots]]),
                "list of work": torch.cat([items, listed.total, listed.logit_starts[0]]),
                "paged attention": kernels.paged_attention(query, pool, layer, self.scale),
                "scores while decoding": pool.scores[slots],
            }

        query, entries = 2 * self.random(2 * len(lengths), 2 * group, dim), self.random(2, len(slots), dim)
        return self.compare(work, query, *entries, self.shuffled(len(slots)), slots, *layout)

    def store(self) -> Iterator[Comparison]:
        tokens, dim = 3, self.shape.head_dim
        heads = self.shape.query_heads, self.shape.kv_heads, self.shape.kv_heads
        slots = self.shuffled(tokens * heads[1] * 2).view(tokens, -1, 2)
        slots[::2, :, 1] = -1

        def work(kernels: Kernels, qkv: Tensor, slots: Tensor, *operands: Tensor) -> dict[str, Tensor]:
            results, rotation, norms = {}, operands[:2], operands[2:]
            cases = {
                "": HeadTransform(),
                "RoPE, ": HeadTransform(rotation),
                "norms, RoPE, ": HeadTransform(rotation, norms, 1e-5),
            }
            for name, transform in cases.items():
                pool = Storage(blocks_for(slots.numel()), dim, qkv.dtype, qkv.device)
                pool.keys.zero_(), pool.values.zero_()
                out = Projections(*(qkv.new_empty(tokens, count, dim) for count in heads))
                kernels.store(qkv, transform, out, pool, slots)
                results[f"{name}split and store"] = torch.cat(
                    [x.flatten() for x in (*out, pool.keys[:-1], pool.values[:-1])]
                )
            return results

        angles = self.random(tokens, dim // 2).repeat(1, 2)
        rotation = (part.to(self.dtype).float() for part in (angles.cos(), angles.sin()))
        return self.compare(work, self.random(tokens, sum(heads) * dim), slots, *rotation, *self.random(2, dim))

    def rowwise(self) -> Iterator[Comparison]:
        def work(
            kernels: Kernels, x: Tensor, weight: Tensor, bias: Tensor, residual: Tensor, gate_up: Tensor
        ) -> dict[str, Tensor]:
            linear = kernels.linear([weight[:30], weight[30:]], [None, bias])
            kernels.linear([weight], [None]).add_to(residual, x)
            norm = kernels.rms_norm(x, weight[0], 1e-5)
            return {
                "linear": linear(x),
                "linear and residual": residual,
                "norm": norm,
                "gate": kernels.gated_silu(gate_up),
            }

        width = self.shape.hidden_size
        sizes = (11, width), (70, width), (40,), (11, 70), (11, 2 * self.shape.mlp_size)
        return self.compare(work, *(self.random(*size) for size in sizes))
