"""What sets one cell's stored rows apart from another's: tensors, other objects and files."""

import functools
import os
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytest
import torch

import kvc_baselines as baselines
from kvc import KVCError
from kvc_eval.config import RunConfig, default_settings
from kvc_eval.running.cells import build_cells, require_continual
from kvc_eval.running.fingerprints import as_printed, fingerprint


def table(n):
    return [float(i == 600 + n) for i in range(1200)]


@dataclass(frozen=True, kw_only=True)
class Holding(baselines.KeyDiff):
    held: Any = None


@dataclass(frozen=True, kw_only=True)
class Making(baselines.KeyDiff):
    made: Any = field(default_factory=lambda: torch.tensor(table(int(os.environ.get("MADE_TABLE", 0)))))


def cell(kind=Holding, **settings):
    config = RunConfig(methods=["mine"], method={"mine": {"_target_": f"{__name__}.{kind.__name__}", **settings}})
    return build_cells(config)[0][0]


def linear(n):
    layer = torch.nn.Linear(2, 2, bias=False)
    layer.weight.data.fill_(n)
    return layer


def in_a_cycle(n):
    node = SimpleNamespace(n=n)
    node.itself = node
    return node


OBJECTS = {
    "tensor": lambda n: torch.tensor(table(n)),
    "fifth digit": lambda n: torch.tensor(1 + n * 1e-6),
    "bfloat16 view": lambda n: torch.tensor(table(2 * n), dtype=torch.bfloat16)[::2],
    "shape": lambda n: torch.zeros(1200).view(2 + n, -1),
    "array": lambda n: np.array(table(n)),
    "nested": lambda n: {(0, 1): [Holding(cache_size=8, held=torch.tensor(table(n)))]},
    "module": linear,
    "closure": lambda n: lambda x: x * n,
    "lambda": lambda n: (lambda x: x + x, lambda x: x * x)[n],
    "partial": lambda n: functools.partial(torch.mul, other=n),
    "builtin": lambda n: (torch.amax, torch.amin)[n],
    "generator": np.random.default_rng,
    "cycle": in_a_cycle,
}


@pytest.mark.parametrize("make", OBJECTS.values(), ids=OBJECTS)
def test_a_given_object_has_a_key_of_its_own(make):
    first, same, other = (cell(held=make(n)).key for n in (0, 0, 1))
    assert first == same != other


def test_an_object_that_the_class_makes_is_hashed_beside_the_released_key(monkeypatch):
    first = cell(Making)
    monkeypatch.setenv("MADE_TABLE", "1")
    second = cell(Making)
    assert first.settings["made"] == repr(torch.tensor(table(0))) and first.key == second.key
    assert first.inputs != second.inputs == cell(Making).inputs


def test_a_set_and_a_function_are_stored_alike_in_any_process():
    assert as_printed({"a": {*"zyxwv"}, (1, 2): table}) == {"a": "{v, w, x, y, z}", "[1, 2]": "<function table>"}
    assert fingerprint({1, 9}) == fingerprint({9, 1}) != fingerprint({1, 8})


def test_shipped_methods_keep_their_released_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "repeated").write_text("a setting's value, by chance")
    config = RunConfig(methods=["full", "snapkv"], cache_sizes=[48], method={"snapkv": default_settings("snapkv")})
    found = [(info.key, info.inputs) for info, _ in build_cells(config)]
    assert found == [("full-4f3cee58", {}), ("snapkv-c48-e5bda450", {})]


@pytest.mark.parametrize("held", ["in/w.pt", "~/in/w.pt", "in", ["other", "in/w.pt"], {"keys": "in/w.pt"}])
def test_a_file_or_a_folder_that_a_setting_names_is_hashed(held, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "in").mkdir()
    cells = []
    for content in ("old", "old", "new"):
        (tmp_path / "in/w.pt").write_text(content)
        cells.append(cell(held=held))
    assert cells[0].inputs == cells[1].inputs != cells[2].inputs and len({c.key for c in cells}) == 1


@pytest.mark.parametrize("held", ["", ".", "/", "..", "results", "a\0b", "x" * 5000, "missing.pt"], ids=range(8))
def test_other_texts_name_no_file(held, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "results").mkdir()
    assert cell(held=held).inputs == {}


def test_a_method_that_rewrites_is_not_taken_for_the_full_cache():
    def at_share_0(name):
        return build_cells(RunConfig(methods=[f"outside_methods.{name}"], cache_sizes=[], evicted_shares=[0]))

    require_continual(at_share_0("OneBit"), "maths")
    with pytest.raises(KVCError, match="compresses nothing"):
        require_continual(at_share_0("Keeping"), "maths")


def test_a_calibration_text_enters_the_key_by_its_hash(tmp_path):
    settings, keys = default_settings("triattention") | {"calibration_file": str(tmp_path / "text")}, []
    for content in ("old", "old", "new"):
        (tmp_path / "text").write_text(content)
        keys.append(build_cells(RunConfig(methods=["triattention"], method={"triattention": settings}))[0][0].key)
    assert keys[0] == keys[1] != keys[2]
