"""A finished run stays finished only while its keys stay. The literal keys here are those of release 0e65076."""

import dataclasses
import json

import pytest

from kvc import KVCError
from kvc_eval.store.identity import FORMAT_VERSION, CellInfo, RunInfo, read_versioned, walk

SETTINGS = {"_target_": "my.Outer", "window": 8, "inner": {"_target_": "my.Inner"}}
BY_SIZE, BY_RATE = CellInfo("mine", 128, settings=SETTINGS), CellInfo("mine", None, 2.5, SETTINGS)
BY_SHARE = CellInfo("mine", settings=SETTINGS, evicted_share=0.5)
RUN = RunInfo({"model": "m@1", "dtype": "float32"}, "My model")


@pytest.mark.parametrize(
    ("cell", "name", "key"),
    [
        (CellInfo("full"), "full", "full-4f3cee58"),
        (BY_SIZE, "mine@128", "mine-c128-04f53713"),
        (BY_RATE, "mine@2.5x", "mine-2.5x-71514d28"),
        (BY_SHARE, "mine@50%", "mine-50-evicted-94b245e2"),
    ],
)
def test_a_cell_keeps_its_released_key_and_name(cell, name, key):
    assert (cell.key, cell.name) == (key, name) and cell.is_named(key) and cell.is_named(name)
    assert dataclasses.replace(cell, source="other code", typed="mine(window=8)").key == key
    assert dataclasses.replace(cell, settings=SETTINGS | {"inner": {"_target_": "my.Other"}}).key != key


def test_a_run_keeps_its_released_key_and_its_folder_under_another_label(tmp_path):
    assert RUN.key == RunInfo(dict(reversed(RUN.settings.items())), "other").key == "9dd45173dd"
    assert RUN.folders(tmp_path) == [tmp_path / f"My-model-{RUN.key}"] and not RUN.is_stored(tmp_path)
    (tmp_path / f"earlier-{RUN.key}").mkdir()
    assert RUN.folders(tmp_path) == [tmp_path / f"earlier-{RUN.key}"] and RUN.is_stored(tmp_path)


@pytest.mark.parametrize(
    ("cell", "name", "named"),
    [
        (BY_SIZE, "mine(window=8)@128", True),
        (BY_SIZE, "mine(window=9)@128", False),
        (BY_SIZE, "other(window=8)@128", False),
        (BY_SIZE, "mine@64", False),
        (BY_SIZE, "mine", False),
        (BY_SHARE, "mine@0.5", True),
        (BY_SHARE, "mine(window=8)@0.5", True),
        (BY_SHARE, "mine@0.25", False),
        (CellInfo("a@b", settings=SETTINGS, evicted_share=0.5), "a@b@0.5", True),
        (CellInfo("mine", settings=SETTINGS), "mine(window=8)", True),
        (CellInfo("mine", 128, typed="mine(bits=2)"), "mine(bits=2)@128", True),
        (CellInfo("snapkv"), "snapkv (other run)", False),
    ],
)
def test_what_names_a_cell(cell, name, named):
    assert cell.is_named(name) == named


def test_a_cell_knows_its_classes_and_whether_it_is_narrow():
    assert BY_SIZE.classes == ("my.Outer", "my.Inner") and not BY_SIZE.is_narrow
    assert CellInfo("a", settings={"key_bits": 8}).is_narrow and CellInfo("a", settings={"value_bits": 4}).is_narrow


def test_only_known_versions_of_the_format_are_read(tmp_path):
    path = tmp_path / "a.json"
    path.write_text('{"format_version": 1}')
    assert read_versioned(path) == {"format_version": 1}
    for version in (0, FORMAT_VERSION + 1):
        with pytest.raises(KVCError, match=f"a.json has format version {version}"):
            read_versioned(path, json.dumps({"format_version": version}).encode())
    with pytest.raises(KVCError, match=r"a\.json is damaged"):
        read_versioned(path, b"[]")


def test_a_folder_is_walked_once_through_links_and_without_hidden_files(tmp_path):
    for name in ("top/b/2", "top/b/1", "top/b/.3", "top/.hidden/4", "elsewhere/5"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    for link, target in (("top/c", "elsewhere"), ("top/b/loop", "top")):
        (tmp_path / link).symlink_to(tmp_path / target)
    found = [(folder.name, names) for folder, names in walk(tmp_path / "top", tmp_path / "elsewhere")]
    assert found == [("top", []), ("b", ["1", "2"]), ("c", ["5"])]
