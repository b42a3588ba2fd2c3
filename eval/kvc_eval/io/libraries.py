"""Settings that libraries read from the environment."""

import os


def set_library_defaults() -> None:
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    if "PYTORCH_ALLOC_CONF" not in os.environ:  # every prompt has another length, which fragments a full GPU
        os.environ.setdefault("PYTORCH_CUDA_ALLOC_CONF", "expandable_segments:True")
