"""The counts of `count_launches.py` beside their budgets."""

import json
import sys
from pathlib import Path

from benchmarks.measuring import run_process

# By phase: a title, and the most launches and waits, without CUDA graphs.
BUDGETS = {
    "decode": ("A step of 37 cells", 400, 2),
    "decode_evicting": ("A step that also evicts", 500, 3),
    "prefill": ("The prefill", 700, 4),
    "selection": ("Scoring, choosing and forking 36 cells", 1000, 10),
}
ELEMENTWISE_GB = 7  # in the prefill


def print_launches() -> bool:
    """Whether every budget holds."""
    counts = json.loads(run_process([sys.executable, str(Path(__file__).with_name("count_launches.py"))])[0])
    print(f"\nCounted on a CPU, for Mistral-7B's layers and a prompt of {counts['prompt_tokens']:,} tokens.\n")
    print("| Phase | Launches | Waits | Launches at most | Waits at most |\n|---|--:|--:|--:|--:|")
    traffic = counts["prefill"]["elementwise_gb"]
    holds = traffic <= ELEMENTWISE_GB
    for phase, (title, launches, waits) in BUDGETS.items():
        found = counts[phase]
        holds &= found["launches"] <= launches and found["waits"] <= waits
        print(f"| {title} | {found['launches']:,} | {found['waits']} | {launches:,} | {waits} |")
    print(f"\nThe prefill's elementwise traffic outside our kernels is {traffic} GB, of at most {ELEMENTWISE_GB}.")
    return holds
