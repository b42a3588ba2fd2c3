"""The report's text."""

import contextlib
import os
import platform
import re
import subprocess
import textwrap
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from kvc_eval.checkup.findings import Finding, Section, Subject, Verdict
from kvc_eval.checkup.privacy import scrubbed

_PACKAGES = re.compile(r"kv-compress|torch|(pytorch-)?triton|transformers|tokenizers|accelerate|numpy|nvidia-cublas.*")
# No other variable is shown.
_VARIABLES = (
    "CUDA_VISIBLE_DEVICES", "CUDA_LAUNCH_BLOCKING", "PYTORCH_ALLOC_CONF", "PYTORCH_CUDA_ALLOC_CONF", "TRITON_INTERPRET",
    "NVIDIA_TF32_OVERRIDE", "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE", "KVC_CPU_ISA", "OMP_NUM_THREADS",
)  # fmt: skip
_MARGIN = max(map(len, Verdict)) + 2


def heading(subject: Subject) -> str:
    """From the packages' metadata and from the driver, so that it is there even if torch cannot be imported."""
    installed = {(found.name or "").lower().replace("_", "-"): found for found in metadata.distributions()}
    versions = [f"{name} {metadata.version(name)}" for name in sorted(installed) if _PACKAGES.fullmatch(name)]
    variables = [f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ]
    flags = (f"--{name.replace('_', '-')} {v}" for name, v in vars(subject).items() if name != "scratch" and v)
    checkout = Path(__file__).parents[3] / ".git"
    query = "--query-gpu=name,driver_version,memory.used,memory.total,compute_mode"
    facts = {
        "Date": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        "Flags": " ".join(flags),
        "Model": subject.model or "a tiny Llama with random weights",
        "System": f"{platform.platform()}, Python {platform.python_version()}",
        "Versions": ", ".join(versions),
        "Commit": _output_of("git", f"--git-dir={checkout}", "rev-parse", "--short", "HEAD") or "unknown",
        "nvidia-smi": _output_of("nvidia-smi", query, "--format=csv") or "no answer",
        "Variables": " ".join(variables) or "none that matter",
    }
    return "\n".join(_beside(name, scrubbed(fact)) for name, fact in facts.items())


def summary_line(section: Section) -> str:
    return _beside(section.verdict, section.title)


def whole_text(head: str, sections: Sequence[Section]) -> str:
    parts = ["Report of kvc doctor", "\n".join(map(summary_line, sections)), head]
    for section in sections:
        parts.append("\n".join([f"== {section.title}: {section.verdict}", *map(_line, section.findings)]))
    return "\n\n".join(parts) + "\n"


def _line(finding: Finding) -> str:
    return _beside(finding.verdict or "", scrubbed(finding.text))


def _beside(margin: str, text: str) -> str:
    return f"{margin:<{_MARGIN}}{textwrap.indent(text, ' ' * _MARGIN).lstrip()}"


def _output_of(*command: str) -> str:
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        return subprocess.run(command, capture_output=True, errors="replace", timeout=30, check=True).stdout.strip()
    return ""
