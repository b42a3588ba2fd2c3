"""On a GPU these tests run the Triton kernels natively; elsewhere, in Triton's interpreter."""

import os

import pytest
import torch

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # read when Triton is first imported
os.environ["TRITON_F32_DEFAULT"] = "ieee"


@pytest.fixture
def device():
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


@pytest.fixture
def triton_model(tiny_model, monkeypatch):
    """Tokens can be equal only in float32, which the engine does not send to Triton on a GPU by itself."""
    monkeypatch.setattr("kvc.kernels.choice._triton_obstacle", lambda *_: None)
    return tiny_model(
        head_dim=64, num_hidden_layers=2, num_attention_heads=4, num_key_value_heads=2, initializer_range=0.15
    )
