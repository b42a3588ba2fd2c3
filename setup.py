"""Builds the CPU kernels: one plain C library for each instruction set, all of them optional."""

import os
import platform
from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("kvc/kernels/cpu/src")
AVX2 = ["-mavx2", "-mfma"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl"]
FLAGS: dict[str, list[str]] = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    FLAGS |= {"avx2": AVX2, "avx512": AVX512, "avx512_bf16": [*AVX512, "-mavx512bf16"]}

COMMON = ["-std=c++17", "-O3", "-g0", "-fopenmp", "-ffp-contract=fast", "-fvisibility=hidden"]

setup(
    ext_modules=[
        Extension(
            f"kvc.kernels.cpu._{name}",
            sources=[str(SOURCES / f"{name}.cpp")],
            depends=sorted(str(header) for header in SOURCES.glob("*.h")),
            extra_compile_args=[*COMMON, "-fno-wrapv", *flags],
            extra_link_args=["-fopenmp"],
            language="c++",
            optional=True,
        )
        for name, flags in FLAGS.items()
    ],
    options={"build_ext": {"parallel": min(os.cpu_count() or 1, len(FLAGS))}},
)
