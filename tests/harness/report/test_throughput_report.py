"""The points of `kvc bench` in a report: their names, their notes, and how they are picked."""

import csv
import json

import pytest

from kvc import KVCError
from kvc_eval.commands import report as command
from kvc_eval.config import default_settings
from kvc_eval.report.figures.measured_throughput import measured_rows
from kvc_eval.report.looks import Looks
from kvc_eval.report.page.chapters import throughput_chapter
from kvc_eval.report.speeds import benches

from made_up_runs import cell, store
from support import ROOT


def point(method, settings=None, **columns):
    [first, _] = measured_rows(ROOT / "tests/fixtures/format-1/cached")
    stored = {} if method == "full" else default_settings(method) | (settings or {})
    own = {"method": method, "method_settings": json.dumps(stored), "compression_rate": "", "input_tokens": 1000}
    return first | own | columns


def store_points(folder, *points):
    folder.mkdir(exist_ok=True)
    with (folder / "throughput.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(points[0]))
        writer.writeheader()
        writer.writerows(points)


def chapter_of(folder, *points):
    store_points(folder, *points)
    [bench] = benches(measured_rows(folder))
    return throughput_chapter([bench], Looks(speed.cell for speed in bench.speeds))


def test_quantised_points_from_before_the_correction_are_marked_and_no_label_shows_a_revision(tmp_path):
    def labels(*points):
        return {row.label for row in chapter_of(tmp_path, *points).for_print[0].rows}

    old, new = (point("snapkv", {"key_bits": 8} | extra, cache_size=64) for extra in ({}, {"revision": 1}))
    assert labels(old) == {"SnapKV (key_bits=8) (uncorrected)"}
    assert labels(old | {"dtype": "float16"}) == {"SnapKV (key_bits=8)"}
    assert labels(old, new, point("snapkv", cache_size=64)) >= {"SnapKV (key_bits=8)", *labels(old)}
    assert "Uncorrected rows" in " ".join(chapter_of(tmp_path, old).for_print[0].notes)


def test_a_table_says_where_a_budget_is_not_what_it_seems(tmp_path):
    def notes(*points):
        return " ".join(chapter_of(tmp_path, *points).for_print[1].notes)

    assert notes(point("snapkv", compression_rate=4), point("snapkv", compression_rate=1, input_tokens=1000)) == ""
    assert notes(point("snapkv", compression_rate=1, input_tokens=100)) == ""
    assert "A rate keeps at least 128 entries" in notes(point("snapkv", compression_rate=8))
    assert notes(point("quest", cache_size=64)) == (
        "C is the budget in entries per head. Quest's budget is on the entries read; none are evicted."
    )


def test_a_cache_size_that_holds_the_whole_input_stands_at_rate_one(tmp_path):
    sizes = (point("snapkv", cache_size=size) for size in (250, 4000))
    [panel] = chapter_of(tmp_path, *sizes, point("h2o", compression_rate=2)).figures[0].panels
    assert {line.label: line.x for line in panel.lines} == {"SnapKV by size": [1, 4], "H2O by rate": [2]}


@pytest.fixture
def report(tmp_path, monkeypatch):
    """The chapters, by source or name, of a run and of throughput."""
    store(tmp_path, cell("snapkv", 64), {"lcc": [1]})
    points = [point("full"), point("full", system="vllm-0.32"), point("h2o", cache_size=64)]
    for length in (500, 1000):
        points += [point("snapkv", {"window": w}, compression_rate=2, input_tokens=length) for w in (8, 16)]
    store_points(tmp_path, *points)

    def chapters(**options):
        written = []
        monkeypatch.setattr(command, "_write", lambda chapters, _: written.extend(chapters))
        command.report(tmp_path, tmp_path / "out", no_published=True, **options)
        return {"throughput" if chapter.name == "throughput" else "run": chapter for chapter in written}

    return chapters


@pytest.mark.parametrize(
    ("patterns", "has_run", "labels"),
    [
        (["full", "h2o"], False, {"Full Cache", "H2O"}),
        (["64"], True, {"Full Cache", "vLLM 0.32", "H2O"}),
        (["vllm", "snapkv(window=8)", "2x"], False, {"vLLM 0.32", "SnapKV (window=8)"}),
        (["throughput", "snapkv"], False, {"SnapKV (window=8)", "SnapKV (window=16)"}),
        (["lcc"], True, set()),
        (["made-up"], True, set()),
        (["full", "snapkv", "64"], True, set()),
    ],
)
def test_only_picks_among_the_points(patterns, has_run, labels, report):
    chapters = report(only=patterns)
    rows = chapters["throughput"].tables[0].rows if "throughput" in chapters else []
    assert ("run" in chapters, {row.label for row in rows}) == (has_run, labels)


def test_labels_reach_every_table_and_figure_of_throughput(report):
    chapter = report(label=["snapkv=S", "full=Dense", "tiny=M"], math_label=["h2o=H$_2$O"])["throughput"]
    labels = {row.label for row in chapter.for_print[0].rows}
    assert labels > {"Dense", "vLLM 0.32", "S (window=8)", "S (window=16)"} and "H2O" not in labels
    assert not any(old in repr(chapter) for old in ("SnapKV", "Full Cache", "tiny (folder)"))
    assert [figure.name for figure in chapter.figures] == [figure.name for figure in report()["throughput"].figures]
    with pytest.raises(KVCError, match="two rows the name X"):
        report(label=["full=X", "vllm=X"])
