"""Compiles, for one architecture and without a GPU, each launch that the engine makes. Prints a JSON line for each."""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

import kvc
from kvc.kernels.cuda.backend import TritonKernels
from kvc.kernels.reference import ReferenceKernels

import tiny

HEADS = [(32, 8, 128), (64, 8, 128), (9, 3, 64), (12, 12, 64)]  # 7B and 8B, 70B, SmolLM2, GPT-2


class Compiling(TritonKernels):
    """Specialises each launch as Triton itself would, and takes the results from the oracle."""

    def __init__(self, target):
        self.target, self.backend, self.oracle, self.seen = target, make_backend(target), ReferenceKernels(), set()

    def run(self, kernel, grid, arguments, settings):
        binder = create_function_from_signature(kernel.signature, kernel.params, self.backend)
        bound, specialisation, options = binder(*arguments, **settings)
        if (key := (kernel.__name__, str(specialisation))) in self.seen:
            return
        self.seen.add(key)
        options, signature, constants, attributes = kernel._pack_args(
            self.backend, settings, bound, specialisation, options
        )
        compiled = triton.compile(
            ASTSource(kernel, signature, constants, attributes), target=self.target, options=options.__dict__
        )
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            Path(file.name).write_bytes(compiled.asm["cubin"])
            usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
        used = {name.lower(): int(re.search(rf"{name}:(\d+)", usage)[1]) for name in ("REG", "STACK", "LOCAL")}
        print(
            json.dumps(
                {
                    "kernel": kernel.__name__,
                    "dtype": str(arguments[0].dtype),
                    "shared": compiled.metadata.shared,
                    **used,
                    **settings,
                }
            )
        )

    def copy_rows(self, *arguments):
        super().copy_rows(*arguments)
        self.oracle.copy_rows(*arguments)

    def paged_attention(self, *arguments):
        super().paged_attention(*arguments)
        return self.oracle.paged_attention(*arguments)

    def attention_sums(self, *arguments):
        super().attention_sums(*arguments)
        return self.oracle.attention_sums(*arguments)


def main(architecture):
    kernels = Compiling(GPUTarget("cuda", architecture, 32))
    for heads, kv_heads, dim in HEADS:
        with tempfile.TemporaryDirectory() as folder:
            tiny.save(
                folder,
                num_hidden_layers=2,
                num_attention_heads=heads,
                num_key_value_heads=kv_heads,
                head_dim=dim,
                hidden_size=2 * heads,
            )
            for dtype in (torch.float16, torch.bfloat16):
                llm = kvc.LLM(folder, dtype, "cpu", backend="torch", cache_tokens=2048)
                llm.runner.kernels = kernels
                h2o, continual = tiny.METHODS["h2o"](cache_size=32), kvc.KVCLookahead(cache_size=32, compress_every=1)
                for methods in ([None], [h2o], [h2o, continual]):
                    tiny.answers(llm, [kvc.Request(tiny.prompt(51), methods, 3)])


if __name__ == "__main__":
    main(int(sys.argv[1]))
