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
from benchmarks.count_launches import Operations, triton_on_a_cpu
from kvc.kernels.check import verify_kernels
from kvc.kernels.cuda.backend import TritonKernels
from kvc.model import graphs

import tiny

# Query heads, KV heads, head size, hidden size and MLP size: 7B and 8B, 70B, SmolLM2, GPT-2,
# Phi-2, Phi-3 and Gemma 3.
MODELS = [(32, 8, 128, 4096, 14336), (64, 8, 128, 8192, 28672), (9, 3, 64, 576, 1536), (12, 12, 64, 768, 3072)]
MODELS += [(32, 32, 80, 2560, 10240), (32, 32, 96, 3072, 8192), (16, 8, 256, 3840, 15360)]


class Compiler:
    """Specialises each launch as Triton itself would."""

    def __init__(self, architecture):
        self.target = GPUTarget("cuda", architecture, 32)
        self.backend, self.binaries, self.phase = make_backend(self.target), set(), ""

    def launch(self, kernel, grid, arguments, settings):
        binder = create_function_from_signature(kernel.signature, kernel.params, self.backend)
        bound, specialisation, options = binder(*arguments, **settings)
        if (key := (kernel.__name__, str(specialisation), str(options))) in self.binaries:
            return
        self.binaries.add(key)
        options, *source = kernel._pack_args(self.backend, settings, bound, specialisation, options)
        compiled = triton.compile(ASTSource(kernel, *source), target=self.target, options=options.__dict__)
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            Path(file.name).write_bytes(compiled.asm["cubin"])
            usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
        used = {name.lower(): int(re.search(rf"{name}:(\d+)", usage)[1]) for name in ("REG", "STACK", "LOCAL")}
        named = {"kernel": kernel.__name__, "dtype": str(arguments[0].dtype), "phase": self.phase}
        print(json.dumps(named | {"shared": compiled.metadata.shared} | used | settings))


def check(kernels, dtype, shape):
    try:
        verify_kernels(kernels, torch.device("cpu"), dtype, shape)
    except kvc.KVCError as error:
        if error.__cause__:  # all launches are made before the verdict, which means nothing here
            raise


def run_engine(folder, dtype):
    """Eager steps, and the launches of captured ones."""
    llm = kvc.LLM(folder, dtype, "cpu", backend="triton", cache_tokens=384, say=lambda *_: None, max_sequences=4)
    h2o, continual = tiny.METHODS["h2o"](cache_size=32), kvc.KVCLookahead(cache_size=32, compress_every=1)
    compact, replaying = kvc.KVCCompact(cache_size=16, compress_every=1, window=8), tiny.TODAYS[0](cache_size=32)
    for methods, question in (
        ([None], []),
        ([h2o], [1, 2]),
        ([None, continual], []),
        ([compact, replaying, kvc.KVCReplay(cache_size=16)], []),
    ):
        tiny.answers(llm, [kvc.Request(tiny.prompt(51), methods, 3, question_ids=question)])


def main(architecture):
    compiler = Compiler(architecture)
    graphs.capturer = lambda *_: lambda work: work() and (lambda: None)  # the steps then fall back to eager ones
    with triton_on_a_cpu(Operations()):  # the oracle gives the results
        counted = TritonKernels.run
        TritonKernels.run = lambda self, *launch: counted() or compiler.launch(*launch)
        kernels = TritonKernels()
        for heads, kv_heads, dim, hidden, mlp in MODELS:
            with tempfile.TemporaryDirectory() as folder:
                sizes = {"num_attention_heads": heads, "num_key_value_heads": kv_heads, "head_dim": dim}
                tiny.save(folder, "qwen3", num_hidden_layers=2, hidden_size=64, **sizes)
                for dtype in (torch.float16, torch.bfloat16):
                    compiler.phase = "check"
                    check(kernels, dtype, kvc.ModelShape(2, heads, kv_heads, dim, 0, 64, 80, 0))
                    compiler.phase = "run"
                    # What a run launches is the same on every card, and the oracle is slow over many heads.
                    if architecture == 80 and kv_heads <= 12:
                        run_engine(folder, dtype)
                    compiler.phase = "full size"
                    x = torch.zeros(1, hidden, dtype=dtype)
                    kernels.rms_norm(x, x[0], 1e-5), kernels.gated_silu(torch.zeros(1, 2 * mlp, dtype=dtype))
                    kernels.fp8_product(x, torch.zeros(64, hidden).to(torch.float8_e4m3fn), torch.ones(64))


if __name__ == "__main__":
    main(int(sys.argv[1]))
