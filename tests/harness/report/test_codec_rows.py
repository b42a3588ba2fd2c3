"""Evictors, codecs and sparse readers in one table: what is ranked with what, and which bytes are marked."""

import csv

import numpy as np
import pytest

from kvc_eval.report import choosing
from kvc_eval.report.cached import load_runs
from kvc_eval.report.figures.drawing import draw
from kvc_eval.report.page.chapters import run_chapter
from kvc_eval.report.statistics.bootstrap import Bootstrap
from kvc_eval.report.tables.latex import to_latex
from kvc_eval.report.tables.table import to_csv
from kvc_eval.report.tables.terminal import to_terminal

from made_up_runs import cell, store

MIB = 1 << 20
NOISE = np.resize([0.01, -0.01, 0.0], 12)
KIVI, FP8 = cell("kivi"), cell("fp8")
# Each with its score, and the MiB that it holds and reads.
ROWS = {
    "Full Cache": (cell("full"), 0.9, 64, 64),
    "KIVI": (KIVI, 0.6, 12, 12),
    "FP8": (FP8, 0.88, 32, 32),
    "SnapKV C=64": (cell("snapkv", 64), 0.3, 8, 8),
    "KVzip + KIVI C=64": (cell("kvzip", 64, codec=KIVI.settings), 0.7, 8, 8),
    "SnapKV C=128": (cell("snapkv", 128), 0.8, 16, 16),
    "Quest C=64 read": (cell("quest", 64), 0.89, 68, 10),
}


def store_rows(folder, **settings):
    for turn, (info, score, held, read) in enumerate(ROWS.values()):
        sizes = {"kv_bytes": held * MIB, "read_bytes": read * MIB}
        if info.codec:
            sizes |= {f"{name}_16bit": size * 3 // 4 for name, size in sizes.items()}
        fields = sizes | {"counted": info.codec is not None, "sparse": info.method == "quest"}
        store(folder, info, {"lcc": score + NOISE * (turn % 3)}, rows=lambda _, fields=fields: fields, **settings)


def parts_of(folder):
    [results] = load_runs(folder)
    chapter = run_chapter(results, Bootstrap(), with_text=False)
    return {part.name: part for part in chapter.tables + chapter.figures} | {"verdicts": chapter.verdicts}


def column(table, key):
    index = [column.key for column in table.columns].index(key)
    return {f"{row.label} {row.section}".strip(): row.values[index] for row in table.rows}


def points(figure):
    return {line.label: line.x for line in figure.panels[0].lines}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    store_rows(folder := tmp_path_factory.mktemp("families"))
    return folder


@pytest.fixture(scope="module")
def parts(folder):
    return parts_of(folder)


def test_rows_are_ranked_only_with_those_that_had_no_more_bytes(parts):
    beyond, against = "which is beyond noise.", "Against the best row that holds no more bytes,"
    assert parts["verdicts"] == [
        f"At C=64, KVzip + KIVI leads SnapKV in score by 40.00, {beyond}",
        f"{against} KIVI trails KVzip + KIVI C=64 in score by 10.00, {beyond}",
        f"{against} FP8 leads SnapKV C=128 in score by 8.00 in 2.0 times the bytes, {beyond}",
    ]
    assert [name for name, value in column(parts["scores"], "lcc").items() if value.bold] == ["KVzip + KIVI C=64"]
    assert column(parts["differences"], "best_other")["Quest C=64 read"].words is None
    assert column(parts["differences"], "minus_full")["Quest C=64 read"].number == pytest.approx(-1)
    assert "different bytes" not in " ".join(parts["scores"].notes)


def test_counted_bytes_are_marked_in_every_format(parts):
    table, counted = parts["scores"], ["KIVI", "FP8", "KVzip + KIVI"]
    assert list(column(table, "kv_mib")) == list(ROWS)
    assert to_terminal(table).count(".00†") == to_latex(table).count(r".00$^\dagger$") == 2 * len(counted)
    assert "† Counted, not held" in to_terminal(table) and "† Counted" in " ".join(parts["differences"].notes)
    lines = list(csv.DictReader(to_csv(table).splitlines()))
    assert [line["method"] for line in lines if line["kv_mib_counted"] == line["read_mib_counted"] == "True"] == counted
    assert [float(line["read_mib"]) for line in lines] == [row[3] for row in ROWS.values()]


def test_score_is_drawn_against_the_bytes_held_and_against_those_read(parts):
    held = {"KIVI†": [12], "FP8†": [32], "SnapKV": [8, 16], "KVzip + KIVI†": [8], "Quest": [68]}
    assert points(parts["score-by-bytes"]) == held and points(parts["score-by-bytes-read"]) == held | {"Quest": [10]}
    assert [x for x, _ in parts["score-by-bytes-read"].panels[0].frontier] == [8, 10]
    assert "counted" in draw(parts["score-by-bytes"]).legends[0].texts[-1].get_text()


def test_a_float32_run_counts_all_at_16_bits_also_when_cached(tmp_path, kvc_command):
    store_rows(tmp_path / "raw", dtype="float32")
    kvc_command("cache", tmp_path / "raw", "--out", tmp_path / "cached")
    for form in ("raw", "cached"):
        read = {name: value.text for name, value in column(parts_of(tmp_path / form)["scores"], "read_mib").items()}
        assert (read["Full Cache"], read["KIVI"], read["Quest C=64 read"]) == ("32.00", "9.00†", "5.00")


def test_rows_of_an_earlier_release_get_no_bytes_read(tmp_path):
    store(tmp_path, cell("full"), {"lcc": [1, 1]})
    assert "read_mib" not in str(parts_of(tmp_path)["scores"].columns)
    store(tmp_path, cell("tova", 64), {"lcc": [1, 0]}, rows=lambda index: {"read_bytes": MIB} if index else {})
    store(tmp_path, cell("h2o", 64), {"lcc": [1, 0]}, rows=lambda _: {"read_bytes": 2 * MIB})
    parts = parts_of(tmp_path)
    assert [value.text for value in column(parts["scores"], "read_mib").values()] == ["–", "2.00", "–"]
    assert "earlier release" in " ".join(parts["scores"].notes) and "missing score" not in str(parts["scores"].notes)
    assert points(parts["score-by-bytes-read"]) == {"H2O": [2]} and "TOVA C=64" in parts["score-by-bytes-read"].source


def test_a_codec_with_missing_rows_is_compared_on_those_that_it_has(tmp_path):
    def sized(mib):
        return lambda index: {"kv_bytes": mib(index) * MIB}

    store(tmp_path, KIVI, {"lcc": [0.5] * 3}, rows=sized(lambda _: 4))
    store(tmp_path, cell("tova", 64), {"lcc": [0.6] * 3 + [0] * 3}, rows=sized(lambda index: 4 if index < 3 else 40))
    store(tmp_path, cell("h2o", 128), {"lcc": [0.9] * 6}, rows=sized(lambda index: 5 if index < 3 else 1))
    [verdict] = parts_of(tmp_path)["verdicts"]
    assert "KIVI trails TOVA C=64 in score by 10.00 on the records that both have (3)" in verdict


def test_a_codec_alone_stays_under_any_budget_and_a_method_is_named_by_its_codec(folder):
    def shown(*patterns):
        [results] = choosing.only(load_runs(folder), patterns)
        return list(map(results.title, results.order))

    assert shown("128") == ["Full Cache", "KIVI", "FP8", "SnapKV C=128"]
    assert shown("kvzip(codec=kivi)") == shown("kvzip(codec=kivi(bits=2))@64") == ["KVzip + KIVI C=64"]
    with pytest.raises(ValueError, match="is so named"):
        shown("kvzip(codec=kivi(bits=4))")


def test_a_method_with_a_codec_does_not_reproduce_the_papers_row(tmp_path):
    store(tmp_path / "plain", cell("kvc-w8-l2", 128), {"trec": [1] * 200})
    store(tmp_path / "coded", cell("kvc-w8-l2", 128, codec=KIVI.settings), {"trec": [1] * 200})
    assert "minus-table2" in parts_of(tmp_path / "plain") and "minus-table2" not in parts_of(tmp_path / "coded")
