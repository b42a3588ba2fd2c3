"""On a GPU these tests run the Triton kernels natively; elsewhere, in Triton's interpreter."""

import os

import pytest
import torch

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # read when Triton is first imported
os.environ["TRITON_F32_DEFAULT"] = "ieee"
BEFORE_AMPERE = torch.cuda.is_available() and torch.cuda.get_device_capability() < (8, 0)


@pytest.fixture(autouse=True)
def triton_only_where_the_engine_takes_it(request):
    backend = getattr(request.node, "callspec", None) and request.node.callspec.params.get("backend")
    launches = "triton_model" in request.fixturenames or request.path.name == "test_triton_kernels.py"
    if launches and backend != "torch" and BEFORE_AMPERE:
        pytest.skip("the Triton kernels need compute capability 8.0 or later")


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
