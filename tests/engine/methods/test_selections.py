"""What the methods' own code keeps and scores, given a real model's queries and keys."""

import pytest
import torch
from safetensors import safe_open

import kvc
from kvc.kernels.choice import choose_kernels
from kvc_eval.config import CommonConfig, shipped
from kvc_eval.running.cells import build_cells


def configured_method(name, table, cache_size):
    """As the shipped configs make it."""
    overrides = shipped("experiment", "table1")["method"].get(name, {}) if table == "table1" else {}
    settings = shipped("method", name)[name] | overrides | ({"layout": "grouped"} if table == "grouped" else {})
    return build_cells(CommonConfig(method={name: settings}, methods=[name], cache_sizes=[cache_size]))[0][1]


def scores_of(method, file, backend):
    query, key = (file.get_tensor(name).float().transpose(1, 2).contiguous() for name in "qk")
    layers, length, heads, dim = query.shape
    kernels, _ = choose_kernels(backend, torch.device("cpu"), torch.float32, dim)
    wanted = method.statistics()
    sums = torch.stack(
        [kernels.attention_sums(q, k, dim**-0.5, wanted) for q, k in zip(query, key, strict=True)], dim=1
    )
    shape = kvc.ModelShape(layers, heads, key.shape[2], dim, length, 0, 0, 0)
    return method.score(kvc.Prompt(shape, [0] * length, query.device, dict(zip(wanted, sums, strict=True)), None, None))


def entries(shared, prefix):
    found = []
    for path in sorted((shared / "selections").glob("*.safetensors")):
        file = safe_open(path, "pt")
        found += [(file, name, int(file.metadata()["cache_size"])) for name in file.keys() if name.startswith(prefix)]  # noqa: SIM118
    assert found
    return found


@pytest.mark.parametrize("backend", ["torch", "cpu"])
def test_selection_scores_of_kv_compress(shared, backend):
    for file, name, cache_size in entries(shared, "score/"):
        scores = scores_of(configured_method(name.split("/")[1], "table2", cache_size), file, backend)
        torch.testing.assert_close(
            scores, file.get_tensor(name), rtol=1e-3, atol=1e-30, msg=lambda text, n=name: f"{n}: {text}"
        )


@pytest.mark.parametrize("backend", ["torch", "cpu"])
def test_selection_masks_of_the_baselines(shared, backend):
    for file, name, cache_size in entries(shared, "keep/"):
        _, table, method_name = name.split("/")
        method, expected = configured_method(method_name, table, cache_size), file.get_tensor(name)
        scores = scores_of(method, file, backend)
        ranking = kvc.Ranking(scores, method.protected())
        counts = method.allocate(ranking, cache_size).clamp(max=ranking.length)
        assert counts.tolist() == expected.sum(-1).tolist(), name
        kept = ranking.best(ranking.length).argsort(-1) < counts[..., None]
        # Pooling makes ties, which the published code breaks arbitrarily.
        ours, theirs = (scores.masked_fill(~mask, -1).sort(-1).values for mask in (kept, expected))
        torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=0, msg=lambda text, n=name: f"{n}: {text}")
