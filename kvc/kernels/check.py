"""Runs a back end's kernels against the oracle, on the device and in the precision that a run will use."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from kvc.cache.pool import BlockPool
from kvc.errors import KVCError, first_line
from kvc.kernels.interface import Kernels, PagedHeads
from kvc.kernels.reference import ReferenceKernels
from kvc.methods.statistics import AttentionSum
from kvc.shape import BLOCK_SIZE, ModelShape, blocks_for

_TOLERANCE = {torch.float32: 1e-4, torch.float16: 5e-3, torch.bfloat16: 3e-2}
_STATISTICS = (AttentionSum(2, 8), AttentionSum(1, 32), AttentionSum(1), AttentionSum(2, None, 10))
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
    """The short check before a run on a GPU."""
    remedy = "Run with engine.backend=torch, and report what `kvc doctor` prints."
    try:
        results = list(compare_kernels(kernels, device, dtype, shape.group_size, shape.head_dim, (1, 17, 300)))
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # compilers and drivers raise all kinds
        raise KVCError(f"The {kernels.name} kernels do not run on {device}: {first_line(error)} {remedy}") from error
    for result in results:
        if not result.passed:
            raise KVCError(f"The kernel {result.kernel} is wrong on {device}, by {result.error:.2g}. {remedy}")


def compare_kernels(
    kernels: Kernels, device: torch.device, dtype: torch.dtype, group: int, head_dim: int, lengths: Sequence[int]
) -> Iterator[Comparison]:
    """The oracle runs in float32 on the CPU, on the same rounded inputs."""
    generator = torch.Generator().manual_seed(0)
    oracle, scale, kv_heads = ReferenceKernels(), head_dim**-0.5, 2

    def random(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, device=_HOST).to(dtype).float()

    def here(*tensors: Tensor) -> list[Tensor]:
        return [tensor.to(device, dtype) for tensor in tensors]

    def compare(kernel: str, found: Tensor, expected: Tensor) -> Comparison:
        error = (found.float().cpu() - expected).abs().max() / expected.abs().max().clamp(min=1e-30)
        return Comparison(kernel, float(error), _TOLERANCE[dtype])

    query = 2 * random(max(lengths), kv_heads * group, head_dim)
    key, value = random(2, max(lengths), kv_heads, head_dim)
    out, sums = oracle.prefill(query, key, value, scale, _STATISTICS, False)
    q, k, v = here(query, key, value)
    found_out, found_sums = kernels.prefill(q, k, v, scale, _STATISTICS, False)
    yield compare("prefill attention", found_out, out)
    for statistic, found, expected in zip(_STATISTICS, found_sums, sums, strict=True):
        yield compare(f"sum of A^{statistic.power} over {statistic.window or 'all'} queries", found, expected)

    # One token with grouped heads and one with repeated heads for each length.
    readers = [
        (token * kv_heads * group + head * size, size, token % 3)
        for token, size in enumerate([group, 1] * len(lengths))
        for head in range(kv_heads * group // size)
    ]
    head_lengths = torch.tensor([lengths[i % len(lengths)] for i in range(len(readers))], device=_HOST)
    blocks = blocks_for(head_lengths)
    table, starts = torch.randperm(int(blocks.sum()), generator=generator, device=_HOST), blocks.cumsum(0) - blocks
    places = [
        start * BLOCK_SIZE + torch.arange(n, device=_HOST)
        for start, n in zip(starts, head_lengths.tolist(), strict=True)
    ]
    slots = table[torch.cat(places) // BLOCK_SIZE] * BLOCK_SIZE + torch.cat(places) % BLOCK_SIZE
    keys, values = random(2, len(slots), head_dim)
    rows = torch.randperm(len(slots), generator=generator, device=_HOST)
    query = 2 * random(2 * len(lengths), kv_heads * group, head_dim)
    layout = table.int(), starts, head_lengths.int(), torch.tensor(readers, dtype=torch.int32, device=_HOST)

    def attend(backend: Kernels, on: torch.device, precision: torch.dtype) -> dict[str, Tensor]:
        pool = BlockPool(len(table), head_dim, precision, on)
        pool.keys.fill_(torch.nan), pool.values.fill_(torch.nan), pool.scores.fill_(0.25)
        backend.copy_rows(keys.to(on, precision), values.to(on, precision), rows.to(on), pool, slots.to(on))
        table_on, starts_on, lengths_on, readers_on = (tensor.to(on) for tensor in layout)
        heads = PagedHeads(table_on, starts_on, lengths_on, readers_on, max(lengths), group, len(slots))
        return {
            "copy to the cache": torch.cat([pool.keys[slots.to(on)], pool.values[slots.to(on)]]),
            "paged attention": backend.paged_attention(query.to(on, precision), pool, heads, scale),
            "scores while decoding": pool.scores[slots.to(on)],
        }

    expected_results = attend(oracle, _HOST, torch.float32)
    for name, found in attend(kernels, device, dtype).items():
        yield compare(name, found, expected_results[name])

    x, weight, bias = random(11, 2 * head_dim), random(70, 2 * head_dim), random(70)
    angles = random(11, head_dim // 2).repeat(1, 2)
    cos, sin = (part.to(dtype).float() for part in (angles.cos(), angles.sin()))
    x_here, weight_here, bias_here, cos_here, sin_here = here(x, weight, bias, cos, sin)
    yield compare("linear", kernels.linear([weight_here], [bias_here])(x_here), x @ weight.T + bias)
    yield compare("norm", kernels.rms_norm(x_here, weight_here[0], 1e-5), oracle.rms_norm(x, weight[0], 1e-5))
    yield compare("gate", kernels.gated_silu(x_here), oracle.gated_silu(x))
    rotated = kernels.rotate(x_here.view(11, 2, -1), cos_here, sin_here)
    yield compare("rotation", rotated, oracle.rotate(x.view(11, 2, -1), cos, sin))
