"""Progress bars that suit a terminal and a cluster's log alike."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(description: str, unit: str, **options: Any) -> tqdm:
    interval = 0.5 if sys.stderr.isatty() else 30
    return tqdm(desc=description, unit=f" {unit}", mininterval=interval, smoothing=0, dynamic_ncols=True, **options)
