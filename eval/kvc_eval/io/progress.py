"""Progress bars that suit a terminal, a notebook and a cluster's log alike."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(description: str, unit: str, **options: Any) -> tqdm:
    """It is text in a notebook too: a widget needs an extension, and is blank once the notebook has been saved."""
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    interval = 0.5 if is_watched else 30
    return tqdm(desc=description, unit=f" {unit}", mininterval=interval, smoothing=0, dynamic_ncols=True, **options)
