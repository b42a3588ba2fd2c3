"""These tests run beside kvpress, and so on transformers 5.2: make test-kvpress."""

import functools

import pytest


@pytest.fixture(scope="session")
def pipeline():
    """kvpress's own pipeline for a model's folder, in float32."""
    import kvpress  # noqa: F401 - registers the pipeline
    import transformers

    def load(folder):
        return transformers.pipeline("kv-press-text-generation", model=str(folder), device="cpu", dtype="float32")

    return functools.cache(load)
